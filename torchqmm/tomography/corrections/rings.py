"""Remove rings, which come from detector pixels that read too high or too low in every view."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ...objectives.potentials.catalogue import GemanMcClure
from ...objectives.terms import Term
from ...operators.function import FunctionOperator
from ...operators.gradient import Gradient
from ...operators.identity import Identity
from ...solvers.solve import solve
from ...tensors import takes_arrays
from ..fbp import fbp
from ..geometry import FanBeam, ParallelBeam
from ..options import option
from ..projector import Projector
from ..step import Block, Step

_SECTORS = 8  # An offset must show in most of so many runs of views.
_FALL = 0.9  # Stripes are removed only if the ring level falls below this share.
_SMALL = 160  # Broad rings show in an image from about so many bins and views.
_FLATTER = 0.95  # They are removed only if that image's roughness falls below this share.
_MAD = 1.48  # A normal variable's standard deviation, over its median absolute deviation.


@dataclass(frozen=True)
class Rings(Step):
    """Subtract each detector pixel's offset, so each block finds its own.

    An offset is what smoothing takes out of the mean view, as in Boin and Haibel (2006),
    "Compensation of ring artefacts in synchrotron tomographic images". The test that sectors of the
    scan agree on it, and the fit of broad rings, are our own.
    """

    rings: bool = option(True, "remove the stripes that make rings", flag="keep-rings")

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        if not (self.rings and sample.detector.banded):
            return None
        sizes = _stripes(sample.data_of(sample.spread_rows())[0])[1]
        levels = _fall(sample.projector, sample.sinogram, _stripes(sample.sinogram, sizes)[0])
        return levels and {"sizes": sizes, "levels": levels}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if not self.rings or (block.detector.banded and found is None):
            return
        projector = block.projector
        stripes = _stripes(block.sinogram, found["sizes"] if found else None)[0]
        if not (levels := found["levels"] if found else _fall(projector, block.sinogram, stripes)):
            return
        corrected, (before, after) = block.sinogram - stripes, levels
        block.sinogram, block.facts.ring_levels = corrected, (before, after)
        block.notes.append(f"removed stripes; the ring level fell from {before:.2%} to {after:.2%}")
        planar = not block.geometry.couples_slices(len(block.detector.whole))
        if planar and (bands := find_bands(projector, corrected)).any():
            block.sinogram = corrected - bands
            block.notes.append("removed broad rings too")


def _fall(projector: Projector, sinogram: Tensor, stripes: Tensor) -> tuple[float, float] | None:
    """The ring level with and without the stripes, or `None` if they seem the object's own."""
    if not stripes.any():
        return None
    row, bins = sinogram.shape[1] // 2, sinogram.shape[2]
    geometry = projector.geometry
    if len(geometry.detector_shape) == 2:
        flat = FanBeam if geometry.divergent else ParallelBeam
        geometry = flat.from_vectors(geometry.view_vectors()[:, :3, :2].flatten(1), bins)
    middle = Projector(
        geometry, projector.in_shape[-2:], projector.pixel_size[-2:], projector.model
    )
    both = torch.stack([sinogram[:, row], sinogram[:, row] - stripes[row]])
    before, after = map(ring_level, fbp(middle, both))
    return (before, after) if after < _FALL * before else None


@takes_arrays("sinogram")
def find_stripes(sinogram: Tensor) -> Tensor:
    """Each detector pixel's offset, to subtract from every view; zero where none stands out.

    The scan is cut into sectors of consecutive views. An offset counts as far as the sectors agree
    on it, which the object's own detail makes them do only if it is a thin ring about the axis.
    """
    return _stripes(sinogram)[0]


def _stripes(
    sinogram: Tensor, sizes: Sequence[Tensor] | None = None
) -> tuple[Tensor, Sequence[Tensor]]:
    """The stripes, and their typical `sizes` in a sector and in the whole scan.

    The sizes are found here, unless they are given so that all bands share them.
    """
    sectors = torch.stack(
        [views.mean(0) for views in sinogram.tensor_split(min(_SECTORS, len(sinogram)))]
    )
    width = 2 * max(4, sinogram.shape[-1] // 80) + 1
    # A median filter keeps edges, but misses offsets on a slope; so take the slope out first.
    slope = _median(sectors.diff(prepend=sectors[..., :1]), width)
    level = sectors - slope.cumsum(-1)
    found = level - _median(level, width)
    # A median is as rough as a third of the offsets. Smooth it, but no further than that explains.
    limit = sizes[0] if sizes else 1.5 * found.abs().mean()
    rough = level - found
    smooth = scipy.ndimage.gaussian_filter1d(rough.cpu().numpy(), 1.5)
    rough = rough - torch.from_numpy(smooth).to(rough)
    found = found + torch.where(rough.abs() < limit, rough, 0)
    stripes = found.quantile(0.5, 0)
    doubt = ((found - stripes).abs().quantile(0.5, 0) * _MAD) ** 2 * (1.6 / len(found))
    doubt = torch.maximum(doubt, _median(doubt, width))
    usual = sizes[1] if sizes else (stripes.abs().median() * _MAD) ** 2
    evidence = torch.maximum(usual, stripes**2 / 8)
    trust = (1 - doubt / evidence).nan_to_num(0).clamp(min=0) * (evidence > 2 * doubt)
    return stripes * trust, (limit, usual)


def find_bands(projector: Projector, sinogram: Tensor) -> Tensor:
    """Offsets too broad for `find_stripes`, for `(views, rows, bins)` of a 2D geometry.

    They are the waves across the detector, 6 to 40 of them, whose rings leave a small FBP image
    flattest. Real edges are outliers to that fit, even if they are circles about the axis. A row
    that the fit does not flatten by a clear margin gets zero.
    """
    geometry, (views, _, bins) = projector.geometry, sinogram.shape
    factor, stride = max(1, bins // _SMALL), max(1, views // _SMALL)
    if bins // factor < 26:  # Too few for the longest wave.
        return torch.zeros_like(sinogram[0])
    count, small = bins // factor, geometry[::stride].binned_by([factor])
    pixel = projector.pixel_size[-1] * min(projector.in_shape[-2:]) / count
    side = round(0.7 * count)  # Well inside the field of view.
    grid, gradient = Projector(small, (side, side), pixel), Gradient((side, side))

    def slopes(data: Tensor) -> Tensor:
        return gradient(fbp(grid, avg_pool1d(data, factor), "hann")).flatten(1)

    cycles = torch.arange(12, min(80, count // 2))[:, None] / 2
    across = (torch.arange(bins) + 0.5) / bins
    taper = ((torch.minimum(across, 1 - across) / 0.1).clamp(max=1) * torch.pi / 2).sin() ** 2
    waves = ((2 * torch.pi * cycles * across).cos() * taper).to(sinogram)
    basis = slopes(waves[:, None].expand(-1, small.n_views, -1))
    # A wide object would glow at the rim, so first bring both ends of each view to zero.
    some, end = sinogram[::stride].transpose(0, 1), max(1, bins // 50)
    first, last = some[..., :end].mean(2, keepdim=True), some[..., -end:].mean(2, keepdim=True)
    observed = slopes(some - first.lerp(last, across.to(some)))
    usual = observed.abs().median(1, keepdim=True).values
    if not usual.all():
        return torch.zeros_like(sinogram[0])
    rings = FunctionOperator(
        lambda c: c @ basis, (len(waves),), basis.shape[1:], lambda r: r @ basis.T
    )
    ridge = 0.003 * basis.square().sum(1).mean() / (2 * usual) ** 2  # For waves that hardly show.
    f = Term(rings, observed, GemanMcClure(2 * usual)) + Term(Identity((len(waves),)), weight=ridge)
    fit = solve(f, max_iter=30)
    clear = fit.objective < _FLATTER * fit.history.objective[0]
    return fit.x @ waves * clear[:, None]


@takes_arrays("image")
def ring_level(image: Tensor) -> float:
    """The rms of the fine detail in an image's mean over circles, relative to the image's rms."""
    image = image.detach().cpu().double()
    y, x = (torch.arange(size) - (size - 1) / 2 for size in image.shape)
    radius = y[:, None].hypot(x).round().long()
    inside = radius < 0.45 * min(image.shape)
    counts = radius[inside].bincount()
    profile = radius[inside].bincount(image[inside]) / counts.clamp(min=1)
    detail = profile - _median(profile, 15)
    return float(((detail**2 * counts).sum() / (image[inside] ** 2).sum()).sqrt())


def _median(values: Tensor, width: int) -> Tensor:
    """A running median along the last axis."""
    size = (1,) * (values.ndim - 1) + (width,)
    return torch.from_numpy(
        scipy.ndimage.median_filter(values.cpu().numpy(), size, mode="mirror")
    ).to(values)
