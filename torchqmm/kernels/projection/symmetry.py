"""Find views that are turned or mirrored copies of each other, and can share matrix rows."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .rays import Rays

_SAME, _HALF_TURN = np.eye(2, dtype=np.int64), -np.eye(2, dtype=np.int64)
_QUARTER, _MIRROR = np.array([[0, -1], [1, 0]]), np.array([[1, 0], [0, -1]])
_TURNS = [_SAME, _QUARTER, _HALF_TURN, -_QUARTER]
_CANDIDATES = [
    [_SAME],
    [_SAME, _HALF_TURN],
    [_SAME, _MIRROR],
    [_SAME, _QUARTER],
    _TURNS,
    [_SAME, _MIRROR, _HALF_TURN, -_MIRROR],
    [_SAME, _QUARTER, _MIRROR, _QUARTER @ _MIRROR],
    _TURNS + [turn @ _MIRROR for turn in _TURNS],
]
# Views are the same to within this share of the scene's size. That is only rounding, so sharing
# never changes a result.
_TOLERANCE = 1e-14


class Symmetry(NamedTuple):
    """Base view `b` applied to the image read through `maps[g]` gives view `targets[b, g]`."""

    base: np.ndarray  # (base views,)
    maps: np.ndarray  # (copies, 3): pixel (i, j) is read at maps[g] @ (1, i, j)
    targets: np.ndarray  # (base views, copies); -1 where the copy is not needed
    reversed: np.ndarray  # (base views, copies): whether the bins run backwards


def find_symmetry(rays: Rays) -> Symmetry:
    """Find the cheapest way to cover all the views."""
    square = rays.shape[0] == rays.shape[1] and rays.pixel_size[0] == rays.pixel_size[1]
    options = [
        _cover(rays, moves) for moves in _CANDIDATES if square or all(m[0, 0] for m in moves)
    ]
    # A copy is one more SIMD lane: cheap, but not free.
    return min(options, key=lambda option: len(option.base) * (4 + len(option.maps)))


def _cover(rays: Rays, moves: list[np.ndarray]) -> Symmetry:
    middle = (np.array(rays.shape) - 1) / 2
    source, first, step = rays.views.transpose(1, 0, 2)
    ends = np.stack([first, first + step * (rays.n_bins - 1), step * rays.n_bins], 1)
    ends[:, :2] -= middle
    if rays.divergent:
        heading = source - middle
    else:
        heading = source / np.hypot(*source.T)[:, None] * max(rays.shape)
    views = np.concatenate([heading[:, None], ends], 1)

    # Each view may be met with its bins reversed, and a parallel one with its rays reversed.
    backwards = views[:, [0, 2, 1, 3]] * np.array([1, 1, 1, -1])[:, None]
    forms = [views, backwards]
    if not rays.divergent:
        forms += [form * np.array([-1, 1, 1, 1])[:, None] for form in forms]
    tree = KDTree(np.concatenate(forms).reshape(-1, 8))
    reach, count = _TOLERANCE * np.abs(views).max(), len(views)
    found = [tree.query((views @ m.T).reshape(-1, 8), distance_upper_bound=reach)[1] for m in moves]
    found[0] = np.arange(count)

    covered = np.zeros(count, bool)
    base, targets, flipped = [], [], []
    for view in range(count):
        if covered[view]:
            continue
        base.append(view)
        for matches in found:
            form, target = divmod(matches[view], count)
            needed = form < len(forms) and not covered[target]
            covered[target] |= needed
            targets.append(target if needed else -1)
            flipped.append(form % 2 == 1)

    strides = np.array([rays.shape[1], 1])
    maps = [[round(strides @ (middle - m @ middle)), *(strides @ m)] for m in moves]
    table = (-1, len(moves))
    return Symmetry(
        np.array(base), np.array(maps), np.reshape(targets, table), np.reshape(flipped, table)
    )
