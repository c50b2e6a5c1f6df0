"""From a scan to a projector, line integrals and weights."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..operators.base import LinearOperator
from ..operators.sparse import SparseMatrix
from ..progress import say, tracked
from ..tensors import require_supported
from .calibration.angles import Angles
from .calibration.axis import Axis
from .calibration.consistency import Consistency
from .calibration.curvature import Curvature
from .calibration.grid import Grid
from .calibration.heights import Heights
from .calibration.orbit import Orbit
from .calibration.shifts import Shifts
from .calibration.tilt import Tilt
from .corrections.air import Air
from .corrections.exterior import Exterior
from .corrections.hardening import BeamHardening
from .corrections.normalization import Kind, Normalization
from .corrections.outliers import Outliers
from .corrections.phase import PhaseRetrieval
from .corrections.rings import Rings
from .fbp import fbp
from .projector import Model, Projector
from .scan import Scan, detector_rows
from .sinograms import fill_gaps
from .step import Block, Facts, Step

STEPS: list[type[Step]] = [
    Angles,
    Normalization,
    Outliers,
    Air,
    Curvature,
    Tilt,
    Heights,
    Orbit,
    Axis,
    Shifts,
    Consistency,
    PhaseRetrieval,
    Grid,
    Rings,
    BeamHardening,
    Exterior,
]


class Detector(NamedTuple):
    """The whole of which a scan is some rows, since steps may need to look at others.

    Attributes:
        whole: All the rows of the problem, if these are only a band of it.
    """

    rows: range
    height: int
    read: Callable[[range], Scan]
    whole: range | None = None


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
        warnings: What is in doubt.
    """

    operator: LinearOperator
    sinogram: Tensor
    weights: Tensor
    axis: float | None = None
    notes: list[str] = field(default_factory=list)
    rings: tuple[float, float] | None = None
    warnings: list[str] = field(default_factory=list, kw_only=True)
    _facts: Facts = field(default_factory=Facts, repr=False, kw_only=True)

    def fbp(self) -> Tensor:
        """Filtered backprojection of the corrected data."""
        if not isinstance(self.operator, Projector):
            raise ValueError("this scan brings a matrix, not a geometry, so it has no FBP")
        return fbp(self.operator, fill_gaps(self.sinogram, self.weights))


def facts_of(prepared: Prepared) -> Facts:
    """What the steps found out about the scan. It is no part of the public API."""
    return prepared._facts


def with_facts(prepared: Prepared, **changes: Any) -> Prepared:
    """A copy of the prepared scan in which those of its `Facts` are changed."""
    return replace(prepared, _facts=replace(prepared._facts, **changes))


def prepare(
    scan: Scan,
    *,
    kind: Kind = "auto",
    air_bins: int | None = None,
    outliers: bool = True,
    rings: bool = True,
    exterior: bool | None = None,
    beam_hardening: Sequence[float] | Literal["auto"] = (),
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
        beam_hardening: The coefficients for `correct_beam_hardening`; `"auto"` fits them, for an
            object of one material.
        shape: Of the image; by default a pixel for each bin, and a slice for each row.
        pixel_size: By default the size of a bin at the axis.
        model: See `Projector`; by default the fastest for this scan.
        dtype: Of the sinogram, and so of the reconstruction.
        device: Likewise.
        **options: `direction`: `"given"` or `"reversed"`, for the sense of the angles.
            `check=False` tries no other geometry. `align=False` looks for no shifts of views.
            `wide`: whether the image covers the detector's long side. `delta_beta` turns on phase
            retrieval.

    Warns:
        UserWarning: For each of the result's `warnings` that the scan did not already have.
    """
    options |= {"kind": kind, "air_bins": air_bins, "outliers": outliers, "rings": rings}
    options |= {"exterior": exterior, "beam_hardening": beam_hardening}
    options |= {"shape": shape, "pixel_size": pixel_size, "model": model}
    prepared = run_steps(scan, {}, dtype=dtype, device=device, **options)
    for warning in prepared.warnings[len(scan.warnings) :]:
        warnings.warn(warning, stacklevel=2)
    return prepared


def run_steps(
    scan: Scan,
    findings: dict[str, Any],
    detector: Detector | None = None,
    *,
    dtype: torch.dtype = torch.float32,
    **options: Any,
) -> Prepared:
    """Take a scan through `STEPS`. What `findings` lacks is estimated from it, and added."""
    if unknown := options.keys() - step_options():
        raise TypeError(f"no step of a scan's preparation takes {', '.join(sorted(unknown))}")
    steps = [_step(k, options) for k in STEPS if scan.matrix is None or not k.needs_geometry]
    own = range(scan.projections.shape[1] if scan.projections.ndim == 3 else 1)
    require_supported(device := options.get("device", "cpu"))
    rows, height, read, whole = detector or Detector(own, len(own), partial(detector_rows, scan))

    def through(count: int, rows: range, scan: Scan | None = None) -> Block:
        """Those rows after so many steps. Without a `scan` they are read, and nothing is said."""
        aloud, scan = scan is not None, scan or read(rows)
        values = scan.projections.to(dtype)
        values = values[:, None] if values.ndim == 2 else values
        said = [*scan.notes], [*scan.warnings]
        block = Block(scan, values, *said, rows, height, whole or rows, whole is not None)
        for done in tracked("correcting", range(count)):
            block.elsewhere, name = partial(through, done), steps[done].key()
            if fresh := name not in findings:
                findings[name] = steps[done].estimate(block)
            steps[done].apply(block, findings[name])
            say(block.notes if aloud and fresh else ())
        return block

    block = through(len(steps), rows, scan)
    operator: LinearOperator = (
        block.projector
        if scan.matrix is None
        else SparseMatrix(scan.matrix, scan.image_shape, block.sinogram[:, 0].shape)
    )
    data = [block.sinogram, block.weights]
    data = data if block.banded else [v.reshape(operator.out_shape).to(device) for v in data]
    return Prepared(
        operator.to(device, dtype),
        data[0],
        data[1],
        block.geometry.axis - block.padding if scan.matrix is None else None,
        block.notes,
        block.facts.ring_levels,
        warnings=block.warnings,
        _facts=block.facts,
    )


def shared_by_channels(findings: dict[str, Any]) -> dict[str, Any]:
    """Those of the findings that hold for all the channels of a scan."""
    shared = {step.key() for step in STEPS if step.shared}
    return {key: found for key, found in findings.items() if key in shared}


def outline(row: Scan, detector: Detector, **options: Any) -> Projector:
    """The projector of the `whole` as one row describes it, before any values are looked at."""
    values = row.projections.reshape(len(row.projections), 1, -1)
    block = Block(row, values, [], [], *detector[:2], detector.whole or detector.rows, True)
    angles = _step(Angles, options)
    angles.apply(block, angles.estimate(block))
    _step(Grid, options).apply(block, options.get("wide"))
    return block.projector


def _step(kind: type[Step], options: dict[str, Any]) -> Step:
    return kind(**{f.name: options[f.name] for f in fields(kind) if f.name in options})


def step_options() -> set[str]:
    return {"dtype"} | {option.name for kind in STEPS for option in fields(kind)}
