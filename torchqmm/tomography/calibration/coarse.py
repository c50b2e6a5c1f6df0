"""A small copy of a scan, reconstructed in a moment, to see how well a geometry explains it."""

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
from ...solvers.selection import estimate_noise
from ...solvers.solve import solve
from ...solvers.stopping import StepSize
from ..corrections.rings import find_stripes
from ..fbp import fbp
from ..filtering import OFFSET
from ..projector import Model, Projector
from ..scan_geometry import ScanGeometry
from ..sinograms import is_truncated, resampled
from ..step import Block
from .axis import find_axis

FEWEST_VIEWS = 12
_BLUR = 0.8  # In the trial's pixels: enough that its coarse grid can follow the data.
_ITERATIONS = {2.0: 60, 2.7: 24, 2.9: 16}  # By the span, in radians: a wedge converges slowly.
_SMOOTHING = 0.01  # The contrast that total variation removes, over the mean attenuation.
_BEYOND = 1.5  # How much wider than the detector a truncated object is taken to be.


class Fit(NamedTuple):
    """
    Attributes:
        misfit: The rms of what neither the image nor the noise explains, over that of the data.
        rms: Likewise, with the noise.
        moves: How much further each view is displaced, in the scan's bins, if that was fitted.
        error: The usual standard error of one of those.
    """

    misfit: float
    rms: float
    moves: np.ndarray
    error: float

    @property
    def is_mostly_noise(self) -> bool:
        return self.misfit < 0.6 * self.rms

    def beats(self, other: "Fit", share: float, freer: bool = True) -> bool:
        """Whether it leaves under that share of the other's misfit. A `freer` geometry also takes
        up some noise, so the whole must fall clearly too."""
        whole = 0.2 + 0.8 * share if freer else 0.9
        return self.misfit < share * other.misfit and self.rms < whole * other.rms


class CoarseReconstruction:
    """At most `size` bins across and `views` views, of `(views, rows, bins)` in the scan's pixels.

    The level of each view is always left free, so that air that drifts is no misfit. So is that of
    each bin, if `striped`.
    """

    def __init__(
        self, sinogram: Tensor, weights: Tensor, size: int, views: int, striped: bool = False
    ) -> None:
        self._striped = striped
        sinogram, weights = sinogram.detach().cpu().float(), weights.detach().cpu().float()
        count, rows, bins = sinogram.shape
        self.factor, self._some = max(1, bins / size), slice(None, None, math.ceil(count / views))
        self._live = weights.flatten(1).any(1).float()
        self.is_whole = not is_truncated(sinogram)
        variance = estimate_noise(sinogram - sinogram.mean(0), weights) ** 2 * float(
            weights[weights > 0].reciprocal().mean()
        )
        if rows == 1:
            sinogram = sinogram - find_stripes(sinogram)
        widths = [0, _BLUR * self.factor * (rows > 1), _BLUR * self.factor]
        self.smooth = torch.from_numpy(
            scipy.ndimage.gaussian_filter(sinogram.numpy(), widths, mode="nearest")
        )
        self._scale = float(self.smooth.std()) or 1.0
        self._noise = (
            variance / math.prod(3.545 * width for width in widths if width) / self._scale**2
        )

    @staticmethod
    def is_possible(block: Block) -> bool:
        """Not with a handful of views or bins, which any geometry explains, nor of nothing. Nor
        of a helix, or of laminography in bands, for which no few rows stand."""
        if block.geometry.pitch or (block.geometry.laminography and block.banded):
            return False
        if len(block.sinogram) < FEWEST_VIEWS or block.geometry.bins < 24:
            return False
        sinogram, weights = block.middle()
        return bool(weights.any() and sinogram.std(1).any())

    @classmethod
    def of(cls, block: Block, size: int, views: int, striped: bool = False) -> Self:
        """Of the middle rows; for laminography, whose rays all cross slices, of every row."""
        if block.geometry.laminography:
            return cls(block.sinogram, block.weights, min(size, 32), min(views, 40), striped)
        sinogram, weights = block.middle()
        # With few views, fine detail can be made to fit any geometry.
        return cls(
            sinogram[:, None],
            weights[:, None],
            min(size, max(40, 2 * len(sinogram))),
            views,
            striped,
        )

    def is_shuffled(self, geometry: ScanGeometry) -> bool:
        """Whether views of neighbouring angles are often far less alike than the likest ones."""
        views = self._sampled(self.centred(geometry) if self.is_whole else geometry)[1].flatten(1)
        views = views[np.argsort(geometry.angles % (2 * math.pi))]
        steps = views.diff(dim=0).norm(dim=1)
        some = views[:: len(views) // 128 + 1]
        nearest = torch.cdist(some.double(), views.double()).kthvalue(3).values
        return bool((steps > 3 * nearest.median()).float().mean() > 0.08)

    def centred(self, geometry: ScanGeometry) -> ScanGeometry:
        """With the axis and the shifts that the views' centres of mass show, or else the axis."""
        if geometry.laminography:
            return geometry
        lines = self.smooth[:, 0]
        if not self.is_whole:
            step = int(self.factor)
            focal = geometry.focal_length and geometry.focal_length / step
            axis = find_axis(lines[:, ::step], torch.from_numpy(geometry.angles), focal)
            return geometry if axis is None else geometry.but(axis=axis * step)
        mass = (lines - 0.05 * self._scale).clamp(min=0).double().numpy() + 1e-30
        centres, seen = mass @ np.arange(geometry.bins) / mass.sum(1), self._live.numpy() > 0
        waves = sinusoids(geometry.angles)
        if np.ptp(geometry.angles) < 2:  # The axis cannot be told from the object's place.
            waves, centres = waves * [0, 1, 1], centres - geometry.axis
        fit = np.linalg.lstsq(waves[seen], centres[seen], rcond=None)[0]
        axis = float(np.clip(fit[0], 0, geometry.bins - 1)) if waves[0, 0] else geometry.axis
        return geometry.but(axis=axis, shifts=(centres - waves @ fit) * seen)

    def fit(self, geometry: ScanGeometry, moving: bool = False, every_view: bool = False) -> Fit:
        """If `moving`, each view may also slide a little. Its move is linear in its slope."""
        small, data, mask = self._sampled(geometry)
        slopes = torch.gradient(data, dim=2)[0] * mask
        level = mask / mask.sum((1, 2), keepdim=True).clamp(min=1).sqrt()
        slopes -= level * _dot(slopes, level)
        steepness = _dot(slopes, slopes).sqrt().clamp(min=1e-9)
        slopes /= steepness

        def across(y: Tensor) -> Tensor:
            y = y * mask[self._some]
            for free in (level[self._some], slopes[self._some])[: 1 + moving]:
                y = y - free * _dot(y, free)
            return y

        def down(y: Tensor) -> Tensor:
            if not self._striped:
                return y
            seen = mask[self._some]
            return seen * (y - (y * seen).sum(-3, keepdim=True) / seen.sum(0).clamp(min=1))

        def unexplained(y: Tensor) -> Tensor:
            return across(down(y))

        def projector(views: slice, **options: Any) -> Projector:
            shape = (data.shape[1],) * bool(geometry.laminography) + (self._side(small),) * 2
            beam = small.but(angles=small.angles[views]).beam(data.shape[1])
            model: Model = (
                "linear" if geometry.source_origin or geometry.laminography else "fourier"
            )
            return Projector(beam, shape, 1.0, model, **options)

        A, own = projector(self._some), data[self._some]
        fit = FunctionOperator(
            lambda x: unexplained(A(x).view(len(x), *own.shape)),
            A.in_shape,
            own.shape,
            lambda y: A.adjoint(down(across(y)).view(len(y), *A.out_shape)),
            traits=dataclasses.replace(A.traits(), inverse=None),
        )
        contrast = _SMOOTHING * float(own.abs().mean()) / small.bins + 1e-12
        f = Term(fit, unexplained(own)) + Term(
            Gradient(A.in_shape), None, SmoothedIdentity(3 * contrast), contrast * len(own)
        )
        with torch.no_grad(), reporting(False):
            start = fbp(A, own.view(A.out_shape), "hann").clamp_(min=0) * self.is_whole
            count = int(np.interp(np.ptp(geometry.angles), [*_ITERATIONS], [*_ITERATIONS.values()]))
            image = solve(f, start, bounds=(0, None), stop=StepSize(1e-12), max_iter=count).x
            residual = A(image).view_as(own) - own
            power = float(unexplained(residual).square().sum() / mask[self._some].sum())
            moves = np.zeros(len(data))
            if moving and (every_view or len(own) == len(data)):
                if len(own) < len(data):
                    residual = (
                        projector(slice(None), storage="matrix-free")(image).view_as(data) - data
                    )
                moves = (_dot(residual, slopes) / steepness).flatten().clamp(-2, 2).double().numpy()
        error = math.sqrt(3.545 * _BLUR * power) / float(steepness.median())
        misfit = math.sqrt(max(power - 0.8 * self._noise, 0.1 * power))
        return Fit(misfit, math.sqrt(power), moves * self.factor, error * self.factor)

    def _sampled(self, geometry: ScanGeometry) -> tuple[ScanGeometry, Tensor, Tensor]:
        """The geometry, the views less their shifts, and their mask, all in coarse pixels."""
        rows, bins = (
            (torch.arange(max(1, int(n / self.factor))) - (max(1, int(n / self.factor)) - 1) / 2)
            * self.factor
            + (n - 1) / 2
            for n in self.smooth.shape[1:]
        )
        places = bins + torch.tensor(geometry.shifts).view(-1, 1, 1)
        data = resampled(self.smooth, rows[None, :, None], places) / self._scale
        inside = (places - (geometry.bins - 1) / 2).abs() <= geometry.bins / 2 - (
            1 + 2 * _BLUR
        ) * self.factor / 2
        mask = ((inside | self.is_whole) * self._live[:, None, None]).expand_as(data)
        unit = self.factor * geometry.bin_size / geometry.magnification
        lengths = {
            name: (v := getattr(geometry, name)) and v / unit
            for name in ("source_origin", "source_detector", "row_offset")
        }
        sizes = {
            "bin_size": geometry.magnification,
            "row_size": geometry.magnification * geometry.row_size / geometry.bin_size,
        }
        axis = (geometry.axis - float(bins[0])) / self.factor
        return geometry.but(bins=len(bins), axis=axis, shifts=0.0, **lengths, **sizes), data, mask

    def _side(self, small: ScanGeometry) -> int:
        offset = small.is_full_turn and small.reaches[0] < OFFSET * small.reaches[1]
        cut = not self.is_whole and (
            not offset or is_truncated(self.smooth, [small.axis < small.bins / 2])
        )
        side = 2 * small.reaches[1] * (_BEYOND if cut else 1)
        return max(4, int(min(side, 1.35 * (small.source_origin or math.inf))))


def sinusoids(angles: np.ndarray) -> np.ndarray:
    """Shifts of these forms only move the axis, or the object."""
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)
