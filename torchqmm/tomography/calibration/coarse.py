"""A quick reconstruction of a small copy of a scan, which shows how well a geometry explains it."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from ...objectives.potentials.catalogue import SmoothedIdentity
from ...objectives.terms import Term
from ...operators.function import FunctionOperator
from ...operators.gradient import Gradient
from ...progress import reporting
from ...solvers.selection import estimate_broad_noise
from ...solvers.solve import solve
from ...solvers.stopping import StepSize
from ..corrections.stripes import find_stripes
from ..fbp import fbp
from ..filtering import OFFSET
from ..projector import Model, Projector
from ..scan_geometry import ScanGeometry
from ..sinograms import GAUSSIAN_WINDOW, is_truncated, resampled
from ..step import Block
from .centre import NARROW_WEDGE, find_axis, sinusoids
from .profiles import rectified

FEWEST_VIEWS, _FEWEST_BINS = 12, 24  # Any geometry explains fewer than these.
SIZE, VIEWS = 80, 100  # So many bins and views are enough to tell geometries apart.
_BLUR = 0.8  # The views are blurred by so many coarse pixels, so that the grid can follow them.
_ITERATIONS = {2.0: 60, 2.7: 24, 2.9: 16}  # By the span, in radians: a wedge converges slowly.
_SMOOTHING = 0.01  # The contrast that total variation removes, over the mean attenuation.
_BEYOND = 2.2  # A truncated object is taken to be this much wider than the detector.
_MOSTLY_NOISE = 0.6  # A misfit under this share of the whole residual says little.
_ALIKE = 7  # A view's neighbour is unlike it if so many others, itself included, are far closer.
_SHUFFLED = 0.08  # If a larger share of neighbouring views are unlike, they are out of order.


class Fit(NamedTuple):
    """How well an image in some geometry explains the views.

    Attributes:
        misfit: The rms of what neither the image nor the noise explains, over that of the data.
        rms: The same with the noise included.
        moves: How much further each view is displaced, in the scan's bins, if that was fitted.
        error: The typical standard error of a move.
    """

    misfit: float
    rms: float
    moves: np.ndarray
    error: float

    @property
    def is_mostly_noise(self) -> bool:
        return self.misfit < _MOSTLY_NOISE * self.rms

    def beats(self, other: "Fit", share: float, freer: bool = True) -> bool:
        """Whether this fit leaves less than that share of the other's misfit.

        A `freer` geometry also absorbs some noise, so the whole residual must fall clearly too.
        """
        whole = 0.2 + 0.8 * share if freer else 0.9
        return self.misfit < share * other.misfit and self.rms < whole * other.rms


class CoarseReconstruction:
    """A small copy of a scan, which `fit` reconstructs in any geometry. The method is our own.

    The level of each view is always left free, so that air that drifts causes no misfit.

    Args:
        sinogram: Line integrals, `(views, rows, bins)`.
        weights: Their weights.
        size: The most bins that the copy has.
        views: The most views that are reconstructed from.
        striped: Whether the level of each bin is left free too, so that stripes cause no misfit.

    Attributes:
        factor: How many of the scan's bins make a coarse pixel.
        smooth: The sinogram, blurred to match that.
        is_whole: Whether the whole object is in view.
    """

    def __init__(
        self,
        sinogram: Tensor,
        weights: Tensor,
        size: int = SIZE,
        views: int = VIEWS,
        striped: bool = False,
    ) -> None:
        self._striped = striped
        sinogram, weights = sinogram.detach().cpu().float(), weights.detach().cpu().float()
        count, rows, bins = sinogram.shape
        self.factor, self._some = max(1, bins / size), slice(None, None, math.ceil(count / views))
        self._live = weights.flatten(1).any(1).float()
        self.is_whole = not is_truncated(sinogram)
        noise = estimate_broad_noise(sinogram, weights)
        variance = noise**2 * float(weights[weights > 0].reciprocal().mean())
        if rows == 1:
            sinogram = sinogram - find_stripes(sinogram)
        widths = [0, _BLUR * self.factor * (rows > 1), _BLUR * self.factor]
        self.smooth = torch.from_numpy(
            scipy.ndimage.gaussian_filter(sinogram.numpy(), widths, mode="nearest")
        )
        self._scale = float(self.smooth.std()) or 1.0
        averaged = math.prod(GAUSSIAN_WINDOW * width for width in widths if width)
        self._noise = variance / averaged / self._scale**2

    @staticmethod
    def is_possible(block: Block) -> bool:
        """Whether the block is large enough, and shows something.

        No few rows can stand for a helix, nor for laminography that is corrected in bands.
        """
        geometry = block.geometry
        if geometry.climbs or (geometry.laminography and block.detector.banded):
            return False
        if len(block.sinogram) < FEWEST_VIEWS or geometry.bins < _FEWEST_BINS:
            return False
        sinogram, weights = block.middle()
        return bool(weights.any() and sinogram.std(1).any())

    @classmethod
    def of(cls, block: Block, size: int = SIZE, views: int = VIEWS, striped: bool = False) -> Self:
        """Copy the block's middle rows; for laminography, whose rays cross slices, every row."""
        if block.geometry.laminography:
            return cls(block.sinogram, block.weights, min(size, 32), min(views, 40), striped)
        sinogram, weights = block.middle()
        # With few views, fine detail can be made to fit any geometry.
        size = min(size, max(40, 2 * len(sinogram)))
        return cls(sinogram[:, None], weights[:, None], size, views, striped)

    def is_shuffled(self, geometry: ScanGeometry) -> bool:
        """Whether views of neighbouring angles are often far less alike than many others.

        Jitter does that too, so those of a whole object must be so even once they are centred.
        """

        def is_jumpy(geometry: ScanGeometry) -> bool:
            views = self._sampled(geometry)[1].flatten(1).double()
            views = views[np.argsort(geometry.angles % (2 * math.pi))]
            some = slice(None, len(views) - 1, len(views) // 128 + 1)
            # A symmetric object has several views alike, and a plate changes fast only edge-on.
            nearest = torch.cdist(views[some], views).kthvalue(_ALIKE).values
            steps = views.diff(dim=0).norm(dim=1)[some]
            return bool((steps > 2 * nearest).float().mean() > _SHUFFLED)

        return is_jumpy(geometry) and (not self.is_whole or is_jumpy(self.centred(geometry)))

    def centred(self, geometry: ScanGeometry) -> ScanGeometry:
        """The geometry with the axis and the shifts that the views' centres of mass show.

        A truncated object has no such centre, so then only the axis is found.
        """
        if geometry.laminography:
            return geometry
        lines = self.smooth[:, 0]
        if not self.is_whole:
            step = int(self.factor)
            focal = geometry.focal_length and geometry.focal_length / step
            square = torch.from_numpy(rectified(lines.double().numpy(), geometry))
            axis = find_axis(square[:, ::step], torch.from_numpy(geometry.angles), focal)
            return geometry if axis is None else geometry.but(axis=axis * step)
        mass = (lines - 0.05 * self._scale).clamp(min=0).double().numpy() + 1e-30
        centres, seen = mass @ np.arange(geometry.bins) / mass.sum(1), self._live.numpy() > 0
        waves = sinusoids(geometry.angles)
        if np.ptp(geometry.angles) < NARROW_WEDGE:
            waves, centres = waves * [0, 1, 1], centres - geometry.axis
        fit = np.linalg.lstsq(waves[seen], centres[seen], rcond=None)[0]
        axis = float(np.clip(fit[0], 0, geometry.bins - 1)) if waves[0, 0] else geometry.axis
        return geometry.but(axis=axis, shifts=(centres - waves @ fit) * seen)

    def fit(self, geometry: ScanGeometry, moving: bool = False, every_view: bool = False) -> Fit:
        """Reconstruct in that geometry, with total variation, and measure what is left.

        If `moving`, each view may also slide a little, which to first order adds a multiple of its
        slope. With `every_view`, moves are also found for the views that the copy leaves out.
        """
        small, data, mask = self._sampled(geometry)
        slopes = torch.gradient(data, dim=2)[0] * mask
        level = mask / mask.sum((1, 2), keepdim=True).clamp(min=1).sqrt()
        slopes -= level * _dot(slopes, level)
        steepness = _dot(slopes, slopes).sqrt().clamp(min=1e-9)
        slopes /= steepness

        def without_levels(y: Tensor) -> Tensor:
            """Project out each view's level and, if it may move, its slope."""
            y = y * mask[self._some]
            for free in (level[self._some], slopes[self._some])[: 1 + moving]:
                y = y - free * _dot(y, free)
            return y

        def without_stripes(y: Tensor) -> Tensor:
            if not self._striped:
                return y
            seen = mask[self._some]
            return seen * (y - (y * seen).sum(-3, keepdim=True) / seen.sum(0).clamp(min=1))

        def unexplained(y: Tensor) -> Tensor:
            return without_levels(without_stripes(y))

        def projector(views: slice, **options: Any) -> Projector:
            shape = (data.shape[1],) * bool(small.laminography) + (self._side(small),) * 2
            beam = small.but(angles=small.angles[views]).beam(data.shape[1])
            model: Model = "linear" if small.source_origin or small.laminography else "fourier"
            return Projector(beam, shape, 1.0, model, **options)

        A, own = projector(self._some), data[self._some]
        fit = FunctionOperator(
            lambda x: unexplained(A(x).view(len(x), *own.shape)),
            A.in_shape,
            own.shape,
            lambda y: A.adjoint(without_stripes(without_levels(y)).view(len(y), *A.out_shape)),
            traits=dataclasses.replace(A.traits(), inverse=None),
        )
        contrast = _SMOOTHING * float(own.abs().mean()) / small.bins + 1e-12
        f = Term(fit, unexplained(own)) + Term(
            Gradient(A.in_shape), None, SmoothedIdentity(3 * contrast), contrast * len(own)
        )
        with torch.no_grad(), reporting(False):
            # What stands for the outside of a wide object fits far sooner if it may be negative.
            start = fbp(A, own.view(A.out_shape), "hann", pad=not self.is_whole)
            bounds = (0, None) if self.is_whole or small.laminography else None
            count = int(np.interp(np.ptp(small.angles), [*_ITERATIONS], [*_ITERATIONS.values()]))
            image = solve(f, start, bounds=bounds, stop=StepSize(1e-12), max_iter=count).x
            residual = A(image).view_as(own) - own
            power = float(unexplained(residual).square().sum() / mask[self._some].sum())
            moves = np.zeros(len(data))
            if moving and (every_view or len(own) == len(data)):
                if len(own) < len(data):
                    all_views = projector(slice(None), storage="matrix-free")
                    residual = all_views(image).view_as(data) - data
                moves = (_dot(residual, slopes) / steepness).flatten().clamp(-2, 2).double().numpy()
        error = math.sqrt(GAUSSIAN_WINDOW * _BLUR * power) / float(steepness.median())
        # The image absorbs some of the noise, and the noise's size is only an estimate.
        misfit = math.sqrt(max(power - 0.8 * self._noise, 0.1 * power))
        return Fit(misfit, math.sqrt(power), moves * self.factor, error * self.factor)

    def _sampled(self, geometry: ScanGeometry) -> tuple[ScanGeometry, Tensor, Tensor]:
        """The geometry, the views less their shifts, and their mask, all in coarse pixels."""

        def centres(size: int) -> Tensor:
            count = max(1, int(size / self.factor))
            return (torch.arange(count) - (count - 1) / 2) * self.factor + (size - 1) / 2

        rows, bins = map(centres, self.smooth.shape[1:])
        places = bins + torch.tensor(geometry.shifts).view(-1, 1, 1)
        data = resampled(self.smooth, rows[None, :, None], places) / self._scale
        reach = geometry.bins / 2 - (1 + 2 * _BLUR) * self.factor / 2
        inside = (places - (geometry.bins - 1) / 2).abs() <= reach
        mask = ((inside | self.is_whole) * self._live[:, None, None]).expand_as(data)
        unit = self.factor * geometry.bin_size / geometry.magnification
        small = geometry.but(
            bins=len(bins),
            axis=(geometry.axis - float(bins[0])) / self.factor,
            shifts=0.0,
            vectors=None,
            source_origin=geometry.source_origin and geometry.source_origin / unit,
            source_detector=geometry.source_detector and geometry.source_detector / unit,
            row_offset=geometry.row_offset / unit,
            bin_size=geometry.magnification,
            row_size=geometry.magnification * geometry.row_size / geometry.bin_size,
        )
        return small, data, mask

    def _side(self, small: ScanGeometry) -> int:
        """The side of an image that holds the object, but whose corners miss the source."""
        short, long = small.sides
        offset = small.is_full_turn and short < OFFSET * long
        cut = not self.is_whole and (
            not offset or is_truncated(self.smooth, [small.axis < small.bins / 2])
        )
        side = 2 * long * (_BEYOND if cut else 1)
        return max(4, int(min(side, 1.35 * (small.source_origin or math.inf))))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product over each view."""
    return (a * b).sum((-2, -1), keepdim=True)
