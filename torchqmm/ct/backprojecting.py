"""The preset `fbp`: filtered backprojection in place of the solve."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..io.volumes.volume import Volume
from ..naming import named
from ..operators.base import LinearOperator
from ..solvers.result import History, Result, Status
from ..spans import as_slice
from ..storage.vectors import SlabVector
from ..tomography.physics.blurring import BlurredProjector
from ..tomography.preparation import Prepared
from ..tomography.projector import Projector, has_fbp
from ..tomography.sinograms import is_truncated
from ..tomography.windows import Windows, couples_slices
from .corrected import Corrected
from .plan import Slab
from .preview import volume_of
from .region import Region
from .settings import Settings
from .starts import level_fbp


def require_fbp(A: LinearOperator | None) -> None:
    """Refuse a scan that has no FBP. `None` stands for one that brings its own matrix."""
    if A is not None and has_fbp(A):
        return
    cause = "this scan brings a matrix in place of a geometry"
    if isinstance(A, Projector):
        cause = "this scan's orbit is a helix, or another path that is no circle"
    raise ValueError(
        f"{cause}, so it has no FBP: drop {named('preset', 'fbp')}, and it is solved iteratively"
    )


def fbp_notes(sample: Prepared, settings: Settings) -> list[str]:
    """What the user should know of the image, and of the options that have no effect on it."""
    notes = [
        f"the image is the FBP of the corrected data, with the {settings.filter} filter; "
        f"{named('filter')} chooses another"
    ]
    if is_truncated(sample.sinogram):
        notes.append(
            "the object reaches past the detector, so each view is continued by its end values; "
            "unless a full turn has seen all of it, the image's absolute level is uncertain"
        )
    unused = [named("strength")] * (settings.strength != 1)
    unused += [named(name) for name in ("support", "chosen") if getattr(settings, name) is not None]
    unused += ["the blur in the projector"] * isinstance(sample.operator, BlurredProjector)
    unused += ["the regularizers"] * (settings.regularizer is not None)
    return notes + [f"FBP makes no use of {' or '.join(unused)}"] * bool(unused)


def backproject_block(
    block: Corrected, slab: Slab, region: Region | None, window: str
) -> Result[Tensor | Volume]:
    """The FBP of the block's own slices, or of their part in the region, as a finished run."""
    A = block.operator
    kept = [*(region.kept if region else map(range, A.in_shape))]
    if len(slab.kept) < len(slab.solved):
        kept[0] = kept[0][slab.crop()]
    if len(kept) == 3 and len(kept[0]) < A.in_shape[0] and block.coarse_image is None:
        block, kept[0] = _only(block, kept[0]), range(len(kept[0]))
    x, inside = level_fbp(block, window), tuple(map(as_slice, kept))
    image = volume_of(x, inside) if isinstance(x, SlabVector) else x[inside].contiguous()
    return without_iterations(image)


def without_iterations(image: Tensor | Volume) -> Result[Any]:
    """The image as the result of a finished run."""
    zero, no_objective = torch.zeros(1, device="cpu"), torch.tensor(math.nan, device="cpu")
    history = History(no_objective[None], zero, zero, zero.long(), zero)
    return Result(image, no_objective, (Status.CONVERGED,), history, remaining=zero[0])


def _only(block: Corrected, slices: range) -> Corrected:
    """The block that gives just those slices. They stay whole, as FBP's weights need the axis."""
    assert isinstance(block.operator, Projector)
    part = block.operator.cropped([slices])
    if couples_slices(part):
        return replace(block, A=Windows(part, block.A.axis))
    sinogram, weights = (data[:, as_slice(slices)] for data in (block.sinogram, block.weights))
    return replace(block, A=Windows(part), sinogram=sinogram, weights=weights)
