"""How good an image is: its noise, its resolution, and the contrast that faint features keep.

Each figure comes from solving a small patch again, so its cost does not grow with the scan. FBP's
figures are found beside them. `scripts/reproductions/measuring.py` holds them against the truth.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from ..progress import Phase, reporting
from ..storage.vectors import Vector, layers_of
from ..tomography import planting
from ..tomography.estimation.widths import blur_of_noise
from ..tomography.fbp import fbp
from ..tomography.physics.blurring import BlurredProjector, detector_filter, gaussian_taps
from ..tomography.projector import Projector, has_fbp
from ..tomography.ring_correlation import resolution
from ..tomography.sinograms import fill_gaps
from ..tomography.smoothing import smoothed
from ..tomography.strength import Strength
from ..tomography.thinning import around
from ..tomography.windows import Windows, couples_slices
from .corrected import Corrected
from .patches import Patch, voxels_of
from .preview import as_volume
from .repeats import Repeats

FAINT = 0.1  # A faint feature differs from the main material by this share of its value.
# The patches in a volume and in an image: one where the object is even, and one where it has edges.
_EVEN, _EDGES = {3: (22, 48, 48), 2: (96, 96)}, {3: (4, 64, 64), 2: (96, 96)}
_FEWEST = 24, 8  # Fewer pixels across, or fewer views, give no figures.
_WHOLE = 1 << 17  # A scan that brings its own matrix has no patches, and may have so many voxels.
_CLEAR = 3  # The noise is measured so many voxels from any edge, if there is room.
_HEIGHTS = 5  # If the middle slice is nearly empty, so many are looked at.

Solve = Callable[[Corrected, Tensor], Tensor]
"""Gives the images of a block whose data are a batch, from those starts."""


@torch.no_grad()
def measure(
    block: Corrected,
    solution: tuple[Vector, Vector, Solve] | None,
    strength: Strength | None,
    window: str,
    is_sharpened: bool,
) -> dict[str, Any] | None:
    """The entry `quality` of a report, or `None` if the scan is too small or empty.

    Args:
        block: The corrected data.
        solution: Its image, the line integrals of that, and how it was solved; or `None` if the
            result is the FBP.
        strength: What it was solved with.
        window: FBP's filter.
        is_sharpened: Whether the detector's blur has been undone, or is in the model.
    """
    A = block.operator
    if len(A.in_shape) not in _EVEN or min(A.in_shape[-2:]) < _FEWEST[0]:
        return None
    if A.out_shape[0] < _FEWEST[1] or not (isinstance(A, Projector) or _is_small(A.in_shape)):
        return None
    with Phase("measuring the quality", 1), reporting(False):
        height = _height(block)
        one = _Slice.of(block, height, solution and solution[1], window) if has_fbp(A) else None
        if solution is not None:
            image = _numpy(voxels_of(solution[0], _slice_of(A.in_shape, height)))
        elif one is not None:
            image = _numpy(one.smooth)
        image = image.reshape(A.in_shape[-2:])
        if not (np.isfinite(image).all() and (level := planting.main_level(image)) > 0):
            return None
        blur = 0.0 if is_sharpened or one is None else _detector_blur(one, solution is not None)
        probe = _Probe(block, height, image, level, blur, strength)
        found: dict[str, Any] = {"level": level, "feature_contrast": FAINT * level}
        if solution is not None and (own := probe.of_solution(*solution)):
            found["result"] = own
        if one is not None:
            found["fbp"] = probe.of_fbp(one, window)
        if solution is None:
            found["result"] = found["fbp"]
    return found if "result" in found else None


@dataclass
class _Slice:
    """What the FBP of one whole slice is made from.

    Attributes:
        block: Its projector, which has only that slice, and the data that it sees.
        prediction: The line integrals of an image with little noise.
        smooth: That slice of such an image, unless a solve gave the prediction.
    """

    block: Corrected
    prediction: Tensor
    smooth: Tensor

    @classmethod
    def of(cls, block: Corrected, height: int, fitted: Vector | None, window: str) -> "_Slice":
        A, one = block.operator, range(height, height + 1)
        assert isinstance(A, Projector)
        sinogram, weights, slices = block.sinogram, block.weights, one
        thick = thin = A
        if couples_slices(A):
            windows = Windows(A, 1)
            slices = windows.slices_of(rows := windows.lines_of(one))
            thin, thick = windows.window(one, rows), windows.window(slices, rows)
        elif len(A.in_shape) == 3:
            thick = thin = A.cropped([rows := one])
        if len(A.in_shape) == 3:
            sinogram, weights = (layers_of(each, rows, 1) for each in (sinogram, weights))
            fitted = None if fitted is None else layers_of(fitted, rows, 1)
        smooth = sinogram.new_zeros(())
        if fitted is None:
            rough = fbp(thick, fill_gaps(sinogram, weights, 0), window, pad=True)
            planes = [smoothed(each, math.inf, None) for each in as_volume(rough)]
            fitted = thick(torch.stack(planes).view_as(rough))
            smooth = planes[height - slices.start]
        return cls(Corrected(Windows(thin), sinogram.detach(), weights.detach()), fitted, smooth)

    def fbp(self, sinogram: Tensor, window: str, views: slice | Tensor = slice(None)) -> np.ndarray:
        """The slice that those views of such a sinogram give."""
        A, weights = self.block.operator, self.block.weights[views]
        assert isinstance(A, Projector)
        grid = A.geometry[views], A.in_shape, A.pixel_size, A.model
        some = A if isinstance(views, slice) else Projector(*grid)
        image = fbp(some, fill_gaps(sinogram[views], weights, 0), window, pad=True)
        return _numpy(image).reshape(A.in_shape[-2:])


class _Probe:
    """Where the figures are measured, in the slice at that height which has that image."""

    def __init__(
        self,
        block: Corrected,
        height: int,
        image: np.ndarray,
        level: float,
        blur: float,
        strength: Strength | None,
    ) -> None:
        self._block, self._level, self._blur, self._strength = block, level, blur, strength
        shape, is_cut = block.operator.in_shape, isinstance(block.operator, Projector)
        self._even_slice = planting.is_even(image, level)
        smooth = scipy.ndimage.gaussian_filter(image, 1).clip(0, 2 * level)
        edges = np.hypot(*np.gradient(smooth))
        self._even, self._edges = (
            _best_box(score, sizes[len(shape)] if is_cut else shape, shape, height)
            for score, sizes in ((self._even_slice, _EVEN), (edges, _EDGES))
        )
        self._features: list[planting.Feature] = []

    def of_solution(self, x: Vector, prediction: Vector, solve: Solve) -> dict[str, Any] | None:
        even, edges = (
            Patch.of(self._block, x, prediction, box) for box in (self._even, self._edges)
        )
        if even is None or edges is None:
            return None
        room = planting.clearance(planting.is_even(_numpy(even.x), self._level))
        features = self._features = planting.features_in(room)
        repeats = Repeats(even.block, even.prediction, self._strength)
        change = torch.from_numpy(planting.planted(features, even.x.shape)).to(even.x)
        with_features = even.block.sinogram + self._lines_of(features, even)
        counted = self._strength is not None and self._strength.counted
        dimmed = even.block.weights * (
            (even.block.sinogram - with_features).exp() if counted else 1
        )
        batch = [even.block, replace(even.block, sinogram=with_features, weights=dimmed)]
        batch += [repeats.draw(seed) for seed in range(2)]
        starts = torch.stack([even.x, even.x + FAINT * self._level * change / 2, even.x, even.x])
        without, changed, first, second = _numpy(solve(_batched(batch), starts))

        halves = [replace(edges.block, weights=w) for w in _halves(edges.block.weights)]
        blurred = _numpy(edges.x), (0,) * (edges.x.ndim - 2) + (2, 2)
        # The start must not hold the detail that the halves are to agree on.
        start = torch.from_numpy(scipy.ndimage.gaussian_filter(*blurred)).to(edges.x)
        return {
            "noise": _rms_inside(first - second, room) / math.sqrt(2),
            "resolution": resolution(
                *_numpy(solve(_batched(halves), start.expand(2, *start.shape)))
            ),
            "contrast": planting.kept(features, (changed - without) / (FAINT * self._level)),
        }

    def of_fbp(self, one: _Slice, window: str) -> dict[str, Any]:
        drawn = Repeats(one.block, one.prediction, self._strength).draw(0)
        noise = torch.where(drawn.weights > 0, drawn.sinogram - one.prediction, 0)
        even, edges = (
            tuple(slice(s.start, s.stop) for s in b[-2:]) for b in (self._even, self._edges)
        )
        live = one.block.weights.flatten(1).any(1).nonzero()[:, 0].cpu()
        halves = (one.fbp(one.block.sinogram, window, live[first::2])[edges] for first in (0, 1))
        room = planting.clearance(self._even_slice[even])
        return {
            "noise": _rms_inside(one.fbp(noise, window)[even], room),
            "resolution": resolution(*halves),
            "contrast": self._kept_by_fbp(room, window),
        }

    def _kept_by_fbp(self, room: np.ndarray, window: str) -> dict[str, float | None]:
        """FBP is linear, so it needs only the features' own line integrals."""
        block, shape = self._block, tuple(map(len, self._even))
        features = self._features or planting.features_in(np.broadcast_to(room, shape))
        zero = torch.zeros((), dtype=block.sinogram.dtype, device=block.device)
        patch = Patch.of(block, zero.expand(block.operator.in_shape), block.sinogram, self._even)
        if patch is None or not has_fbp(A := patch.block.operator):
            return planting.kept([], room)
        assert isinstance(A, Projector)
        lines = self._lines_of(features, patch)
        return planting.kept(features, _numpy(fbp(A, lines, window)) / (FAINT * self._level))

    def _lines_of(self, features: list[planting.Feature], patch: Patch) -> Tensor:
        """What the features add to the patch's line integrals, with the detector's blur."""
        A, contrast = patch.block.operator, FAINT * self._level
        if not isinstance(A, Projector):
            return A(
                contrast * torch.from_numpy(planting.planted(features, A.in_shape)).to(patch.x)
            )
        lines = contrast * torch.from_numpy(planting.line_integrals(features, A)).to(patch.x)
        taps = A.taps if isinstance(A, BlurredProjector) else [gaussian_taps(self._blur)] * 2
        return detector_filter(A.out_shape[1:], taps[0], taps[1]).to(lines)(lines)


def _is_small(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= _WHOLE


def _height(block: Corrected) -> int:
    """The middle slice, unless the views show far more of the object at another height."""
    A = block.operator
    if len(A.in_shape) < 3 or not has_fbp(A):
        return A.in_shape[0] // 2 if len(A.in_shape) == 3 else 0

    def mass(height: int) -> float:
        rows = Windows(A, 1).lines_of(range(height, height + 1)) if couples_slices(A) else None
        row = height if rows is None else (rows.start + rows.stop) // 2
        if rows is not None and not rows:
            return -math.inf
        return float(layers_of(block.sinogram, range(row, row + 1), 1).nan_to_num(0, 0, 0).mean())

    count = A.in_shape[0]
    masses = {h: mass(h) for h in (count * (2 * k + 1) // (2 * _HEIGHTS) for k in range(_HEIGHTS))}
    return (
        count // 2
        if masses[count // 2] > max(masses.values()) / 2
        else max(masses, key=masses.__getitem__)
    )


def _slice_of(shape: Sequence[int], height: int) -> list[range]:
    return (
        [range(height, height + 1), *map(range, shape[1:])]
        if len(shape) == 3
        else [*map(range, shape)]
    )


def _best_box(
    score: np.ndarray, sizes: Sequence[int], shape: Sequence[int], height: int
) -> list[range]:
    """The voxels of the box about that height whose slice has the highest mean score.

    Of boxes that are about as good, it is the one whose middle is best.
    """
    sizes = [min(each) for each in zip(sizes, shape, strict=True)]
    rows, columns = sizes[-2:]
    means = scipy.ndimage.uniform_filter(score * 1.0, (rows, columns))
    means += scipy.ndimage.uniform_filter(score * 1.0, (rows // 2, columns // 2))
    by_corner = means[rows // 2 :, columns // 2 :][
        : shape[-2] - rows + 1, : shape[-1] - columns + 1
    ]
    corner = np.unravel_index(by_corner.argmax(), by_corner.shape)
    box = [range(int(first), int(first) + n) for first, n in zip(corner, sizes[-2:], strict=True)]
    return [range(shape[0])[around(height, shape[0], sizes[0])], *box] if len(shape) == 3 else box


def _detector_blur(one: _Slice, is_solved: bool) -> float:
    """The width of the blur that the noise's correlation shows, in pixels."""
    # The line integrals of a smoothed FBP change more from view to view than the object's do.
    data = one.block.sinogram - one.prediction * is_solved, one.block.weights
    found = blur_of_noise(*(each.reshape(len(each), -1, each.shape[-1]) for each in data))
    return found[0] if found else 0.0


def _halves(weights: Tensor) -> list[Tensor]:
    """Weights for every other view, doubled so that the regularizer counts as much as before."""
    is_odd = weights.flatten(1).any(1).cumsum(0).view(-1, *[1] * (weights.ndim - 1)) % 2
    return [2 * weights * is_odd, 2 * weights * (1 - is_odd)]


def _batched(blocks: list[Corrected]) -> Corrected:
    data = ([each.sinogram for each in blocks], [each.weights for each in blocks])
    return replace(blocks[0], sinogram=torch.stack(data[0]), weights=torch.stack(data[1]))


def _rms_inside(values: np.ndarray, room: np.ndarray) -> float:
    return math.sqrt(np.square(values[room >= min(_CLEAR, room.max())], dtype=float).mean())


def _numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()
