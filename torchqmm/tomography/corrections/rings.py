"""Remove rings, which come from detector pixels that read too high or too low in every view."""

import math
from dataclasses import dataclass
from typing import Any

import scipy.ndimage
import torch
from torch import Tensor

from ...naming import named
from ...spans import middle_of
from ...tensors import takes_arrays
from ..fbp import fbp
from ..geometry import FanBeam, ParallelBeam
from ..options import option
from ..projector import Projector
from ..step import Block, Step
from .stripes import find_stripes


@dataclass(frozen=True)
class Rings(Step):
    """Subtract the offsets that `find_stripes` finds. Each detector row has its own.

    An offset is fine detail of the mean view, as in Boin and Haibel (2006), "Compensation of ring
    artefacts in synchrotron tomographic images".
    """

    rings: bool = option(True, "remove the stripes that make rings", flag="keep-rings")

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        """The ring level of the middle slice before and after, which only the report needs."""
        if not self.rings:
            return None
        row = sample.sinogram.shape[1] // 2
        lines = sample.sinogram[:, row]
        if not (stripes := find_stripes(lines, _axes(sample, slice(row, row + 1)))).any():
            return {"levels": None}
        images = fbp(_in_a_plane(sample.projector), torch.stack([lines, lines - stripes]))
        return {"levels": [ring_level(image) for image in images]}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None and block.detector.banded:  # An older plan found none in this cone.
            return
        if not (self.rings and (stripes := find_stripes(block.sinogram, _axes(block))).any()):
            return
        block.sinogram = block.sinogram - stripes
        block.facts.ring_levels = tuple(found["levels"]) if found and found["levels"] else None
        block.notes.append(
            "removed the detector's stripes, but kept what is mirrored about the axis, as real "
            f"rings are; {named('rings', False)} keeps them all"
        )


def _axes(block: Block, some: slice = slice(None)) -> Tensor | None:
    """The bin that the axis falls on in those of the block's rows, if it can be relied on."""
    geometry, facts, detector = block.geometry, block.facts, block.detector
    is_doubted = block.scan.axis is not None and not facts.geometry_is_trusted
    if is_doubted or not facts.axis_is_known:
        return None
    heights = torch.tensor(detector.rows[some], device="cpu") - middle_of(detector.whole)
    slope = math.tan(geometry.tilt) * geometry.row_size / geometry.bin_size
    return geometry.axis + slope * heights.double()


def _in_a_plane(projector: Projector) -> Projector:
    """The projector of one slice. A cone counts as a fan."""
    geometry = projector.geometry
    if len(geometry.detector_shape) == 2:
        kind = FanBeam if geometry.divergent else ParallelBeam
        geometry = kind.from_vectors(geometry.view_vectors()[:, :3, :2].flatten(1), geometry.n_bins)
    return Projector(geometry, projector.in_shape[-2:], projector.pixel_size[-2:], projector.model)


@takes_arrays("image")
def ring_level(image: Tensor) -> float:
    """The rms of the fine detail in an image's mean over circles, relative to the image's rms."""
    image = image.detach().cpu().double()
    y, x = (torch.arange(size) - (size - 1) / 2 for size in image.shape)
    radius = y[:, None].hypot(x).round().long()
    inside = radius < 0.45 * min(image.shape)
    counts = radius[inside].bincount()
    profile = radius[inside].bincount(image[inside]) / counts.clamp(min=1)
    smooth = scipy.ndimage.median_filter(profile.numpy(), 15, mode="mirror")
    detail = profile - torch.from_numpy(smooth)
    return float(((detail**2 * counts).sum() / (image[inside] ** 2).sum()).sqrt())
