"""From a scan to a projector, line integrals and weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import torch
from torch import Tensor

from ..operators.base import LinearOperator
from ..operators.sparse import SparseMatrix
from ..progress import say, tracked
from .calibration.angles import Angles
from .calibration.axis import Axis
from .calibration.grid import Grid
from .corrections.exterior import Exterior
from .corrections.hardening import BeamHardening
from .corrections.normalization import Kind, Normalization
from .corrections.outliers import Outliers
from .corrections.rings import Rings
from .fbp import fbp
from .projector import Model, Projector
from .scan import Scan
from .sinograms import fill_gaps
from .step import Block, Step

STEPS: list[type[Step]] = [
    Angles,
    Normalization,
    Outliers,
    Axis,
    Grid,
    Rings,
    BeamHardening,
    Exterior,
]


@dataclass
class Prepared:
    """A scan that is ready for `choose_strength` and `solve`.

    Attributes:
        operator: The projector.
        sinogram: Corrected line integrals, in order of their angles.
        weights: Their inverse variances, up to a factor.
        axis: The bin that the rotation axis falls on.
        notes: Everything that was detected or assumed.
        rings: `ring_level` of the middle slice before and after, if rings were removed.
    """

    operator: LinearOperator
    sinogram: Tensor
    weights: Tensor
    axis: float | None = None
    notes: list[str] = field(default_factory=list)
    rings: tuple[float, float] | None = None
    _rough: Tensor | None = field(default=None, repr=False)  # A coarse image, if one was made.

    def fbp(self) -> Tensor:
        """Filtered backprojection of the corrected data."""
        if not isinstance(self.operator, Projector):
            raise ValueError("this scan brings a matrix, not a geometry, so it has no FBP")
        return fbp(self.operator, fill_gaps(self.sinogram, self.weights))


def prepare(
    scan: Scan,
    *,
    kind: Kind = "auto",
    air_bins: int | None = None,
    outliers: bool = True,
    rings: bool = True,
    exterior: bool | None = None,
    beam_hardening: Sequence[float] = (),
    shape: Sequence[int] | None = None,
    pixel_size: float | None = None,
    model: Model | Literal["auto"] = "auto",
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
    **options: Any,
) -> Prepared:
    """Correct a scan, find its axis, and build its projector.

    One detector row gives an image. Several give a stack of slices for parallel rays, and a
    cone-beam volume if the source's distances are known.

    Args:
        scan: As measured.
        kind: See `line_integrals`.
        air_bins: See `line_integrals`.
        outliers: Whether to give zingers and faulty pixels weight zero.
        rings: Whether to look for stripes, and subtract them.
        exterior: Whether to subtract what lies outside the image; by default, if anything does.
        beam_hardening: The coefficients for `correct_beam_hardening`.
        shape: Of the image; by default a pixel for each bin, and a slice for each row.
        pixel_size: By default the size of a bin at the axis.
        model: See `Projector`; by default the fastest for this scan.
        dtype: Of the sinogram, and so of the reconstruction.
        device: Likewise.
        **options: Those of any further step.
    """
    options |= {"kind": kind, "air_bins": air_bins, "outliers": outliers, "rings": rings}
    options |= {"exterior": exterior, "beam_hardening": beam_hardening}
    options |= {"shape": shape, "pixel_size": pixel_size, "model": model}
    return run_steps(scan, {}, dtype=dtype, device=device, **options)


def run_steps(
    scan: Scan, findings: dict[str, Any], *, dtype: torch.dtype = torch.float32, **options: Any
) -> Prepared:
    """Take a scan through `STEPS`. What `findings` lacks is estimated from it, and added."""
    if unknown := options.keys() - step_options():
        raise TypeError(f"no step of a scan's preparation takes {', '.join(sorted(unknown))}")
    projections = scan.projections.to(dtype)
    block = Block(
        scan, projections[:, None] if projections.ndim == 2 else projections, [*scan.notes]
    )
    sample = not findings
    for kind in tracked("correcting", STEPS):
        if scan.matrix is None or not kind.needs_geometry:
            step = kind(**{f.name: options[f.name] for f in fields(kind) if f.name in options})
            if kind.__name__ not in findings:
                findings[kind.__name__] = step.estimate(block)
            step.apply(block, findings[kind.__name__])
            say(block.notes if sample else ())

    operator: LinearOperator = (
        block.projector
        if scan.matrix is None
        else SparseMatrix(scan.matrix, scan.image_shape, block.sinogram[:, 0].shape)
    )
    device = options.get("device", "cpu")
    data = [v.reshape(operator.out_shape).to(device) for v in (block.sinogram, block.weights)]
    return Prepared(
        operator.to(device, dtype),
        data[0],
        data[1],
        block.axis,
        block.notes,
        block.rings,
        block.rough,
    )


def step_options() -> set[str]:
    return {"dtype"} | {option.name for kind in STEPS for option in fields(kind)}
