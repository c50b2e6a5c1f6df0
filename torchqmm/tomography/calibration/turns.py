"""Tell whether a sample changed between the turns of a scan that has several.

The first views and the last each give a coarse image. Their difference is held against that of
every other view, which has the same noise and streaks but hardly any change. The test is our own.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..fbp import fbp
from ..projector import Projector
from ..scan_geometry import gaps_between
from ..sinograms import quantile
from ..step import Block

_SIZE, _MOST_VIEWS, _FEWEST_VIEWS = 40, 240, 12  # Of the coarse images.
_HEIGHTS, _ROWS = 5, 4  # They are made at so many heights, from so many rows.
_WIDEST_GAP = math.radians(25)  # Views with a wider gap do not go all round.
# Turns repeat if this share of the views has an earlier one's angle. Those agree if their squared
# difference is under so many times that of neighbours.
_REPEATED, _AS_ALIKE = 0.3, 1.2
_CLEARLY = 2.0  # A change is so many times larger than anything that every other view differs in,
_VISIBLE = 0.08  # and has this share of the object's contrast.


def changed_turns(block: Block) -> int | None:
    """How many turns the scan has, if the sample changed between the first and the last.

    Half turns count as turns, if the rays are parallel.
    """
    geometry = block.geometry
    taken, period = np.argsort(block.order), (2 if geometry.source_origin else 1) * math.pi
    if not geometry.has_plane or geometry.bins < _SIZE / 2:
        return None
    for share in (3, 2):
        count = len(taken) // share
        first, last = taken[:count], taken[len(taken) - count :]
        if count >= _FEWEST_VIEWS and _see_alike(
            geometry.angles[first], geometry.angles[last], period
        ):
            break
    else:
        return None
    wanted = block.detector.wanted or block.detector.whole
    starts = {len(wanted) * (2 * k + 1) // (2 * _HEIGHTS) for k in range(_HEIGHTS)}
    stride = math.ceil(count / _MOST_VIEWS)
    rows = [wanted[start : start + _ROWS] for start in (starts if len(wanted) > _ROWS else [0])]
    if not _differ(block, rows, first[::stride], last[::stride]):
        return None
    steps = np.abs(np.diff(np.unwrap(geometry.angles[taken])))
    return max(2, round(len(taken) * float(np.median(steps)) / period))


def repeats_as_stated(block: Block, angles: np.ndarray) -> bool:
    """Whether most angles are taken twice or more, by views that agree as well as neighbours do.

    No other span would bring those views together.
    """
    tenths, taken = _in_tenths(angles), np.argsort(block.order)
    order = np.argsort(tenths)
    is_repeat = np.diff(tenths[order]) == 0
    # Very fine steps also fall into one tenth, but they join views that follow each other.
    is_repeat &= np.abs(np.diff(block.order[order])) > _FEWEST_VIEWS / 2
    if is_repeat.mean() < _REPEATED:
        return False
    lines = block.middle()[0].detach().cpu().numpy()
    lines = lines - lines.mean(1, keepdims=True)  # The beam's brightness may have changed.
    repeated, next_ones = np.diff(lines[order], axis=0)[is_repeat], np.diff(lines[taken], axis=0)
    return bool(np.square(repeated).mean() < _AS_ALIKE * np.square(next_ones).mean())


def _in_tenths(angles: np.ndarray) -> np.ndarray:
    """The directions in whole tenths of a degree."""
    return np.round(10 * np.degrees(angles)) % 3600


def _see_alike(first: np.ndarray, last: np.ndarray, period: float) -> bool:
    """Whether both sets of angles go all round, and look from the same sides.

    Views from opposite sides would differ by any error of the axis.
    """
    if any(gaps_between(angles, period).max() > _WIDEST_GAP for angles in (first, last)):
        return False
    return bool(abs(np.exp(1j * first).mean() - np.exp(1j * last).mean()) < 0.5)


def _compared(first: np.ndarray, last: np.ndarray, angles: np.ndarray) -> list[np.ndarray]:
    """The first views, the last, and two sets that each have half of either.

    If the turns repeat their angles, all four get the same ones, and so the same streaks.
    """
    tenths = _in_tenths(angles)
    shared, early, late = np.intersect1d(tenths[first], tenths[last], return_indices=True)
    if len(shared) < max(_FEWEST_VIEWS, len(np.unique(tenths[first]))):
        both = np.r_[first, last]
        return [first, last, both[::2], both[1::2]]
    first, last, is_odd = first[early], last[late], np.arange(len(shared)) % 2
    return [first, last, np.where(is_odd, first, last), np.where(is_odd, last, first)]


def _differ(block: Block, heights: list[range], first: np.ndarray, last: np.ndarray) -> bool:
    geometry = block.geometry
    factor = math.ceil(geometry.bins / _SIZE)
    lines = torch.stack([block.filled(rows)[0].mean(1).detach().cpu().float() for rows in heights])
    lines, beam = avg_pool1d(lines, factor), geometry.beam().binned_by([factor])
    pixel = factor * geometry.bin_size / geometry.magnification
    side = int(min(beam.n_bins, 1.4 * (geometry.source_origin or math.inf) / pixel))
    places = torch.arange(side, device="cpu") - (side - 1) / 2
    inside = places[:, None].hypot(places) < 0.45 * side
    is_live = block.weights.flatten(1).any(1).cpu().numpy()

    def image(views: np.ndarray) -> Tensor:
        views = views[is_live[views]] if is_live[views].sum() > 2 else views
        A = Projector(beam[views], (side, side), pixel, "linear", storage="matrix-free")
        own = lines[:, views]
        # Padded, a view gives the same image whatever the beam's brightness has added to it.
        return fbp(A, own - own.mean(-1, keepdim=True), "hann", pad=True)[:, inside]

    early, late, some, others = map(image, _compared(first, last, geometry.angles))
    change, chance = late - early, some - others
    contrast = quantile(early, 0.95) - quantile(early, 0.02)
    return bool(change.abs().max() > max(_CLEARLY * chance.abs().max(), _VISIBLE * contrast))
