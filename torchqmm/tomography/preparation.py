"""Take a scan through the table of steps, to get a projector, line integrals and weights."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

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
from .calibration.recorded import RecordedShifts
from .calibration.shifts import Shifts
from .calibration.tilt import Tilt
from .changes import Change, Row, change_by
from .corrections.air import Air
from .corrections.blur import Blur
from .corrections.cupping import Cupping
from .corrections.exterior import Exterior
from .corrections.hardening import BeamHardening
from .corrections.materials import Materials
from .corrections.negatives import Negatives
from .corrections.normalization import Normalization
from .corrections.outliers import Outliers
from .corrections.phase import PhaseRetrieval
from .corrections.pixels import DeadPixels
from .corrections.rings import Rings
from .corrections.saturation import Saturation
from .corrections.shading import Shading
from .fbp import fbp
from .options import Option, options_of, takes_options
from .projector import Projector
from .scan import Scan, detector_rows
from .sinograms import fill_gaps
from .step import Block, Detector, Facts, Step

# They run in this order. A new correction or calibration needs only its place here.
STEPS: list[type[Step]] = [
    Angles,
    DeadPixels,
    Shading,
    Normalization,
    Saturation,
    Outliers,
    Air,
    Curvature,
    RecordedShifts,
    Tilt,
    Heights,
    Orbit,
    Axis,
    Shifts,
    Consistency,
    PhaseRetrieval,
    Grid,
    Rings,
    Blur,
    BeamHardening,
    Materials,
    Cupping,
    Negatives,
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
    _changes: list[Change] = field(default_factory=list, repr=False, kw_only=True)

    def fbp(self) -> Tensor:
        """The filtered backprojection of the corrected data."""
        if not isinstance(self.operator, Projector):
            raise ValueError("this scan brings a matrix, not a geometry, so it has no FBP")
        views = -1 - len(self.operator.geometry.detector_shape)
        return fbp(self.operator, fill_gaps(self.sinogram, self.weights, views))


def facts_of(prepared: Prepared) -> Facts:
    """What the steps found out about the scan. It is no part of the public API."""
    return prepared._facts


def changes_of(prepared: Prepared) -> list[Change]:
    """What each step changed in the scan's middle row. It is no part of the public API either."""
    return prepared._changes


def step_options() -> list[Option]:
    """The options that the steps declare."""
    return options_of(*STEPS)


def step_arguments() -> set[str]:
    """The names of all the arguments that `run_steps` takes for the steps."""
    return {"dtype"} | {each.name for kind in STEPS for each in fields(kind)}


@takes_options(step_options())
def prepare(
    scan: Scan,
    *,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
    **options: Any,
) -> Prepared:
    """Correct a scan, find its axis, and build its projector.

    One detector row gives an image. Several give a stack of slices for parallel rays, and a
    cone-beam volume if the source's distances are known.

    Args:
        scan: The scan as it was measured.
        dtype: The type of the sinogram, and so of the reconstruction.
        device: Where both are to lie.
        **options: The options of the corrections and calibrations, such as `kind`, `air_bins`,
            `outliers`, `rings`, `exterior`, `beam_hardening`, `shape`, `pixel_size` and `model`.
            Each has the name of its config key, and `help(tq.ct.prepare)` describes them all.

    Warns:
        UserWarning: For each of the result's `warnings` that the scan did not already have.
    """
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
    uncorrected: bool = False,
    earlier: dict[str, Any] | None = None,
    **options: Any,
) -> Prepared:
    """Take a scan through `STEPS`. What `findings` lacks is estimated from it, and added.

    If the scan is only some rows of a larger one, `detector` says which. The result for a band
    holds the band's data, but the projector of the whole problem. If `uncorrected`, the scan is
    only normalized, and goes through the steps of `calibration/`. Steps adopt what `earlier` has
    for them, in place of an estimate.
    """
    kinds = [kind for kind in STEPS if scan.matrix is None or not kind.needs_geometry]
    kinds = [kind for kind in kinds if scan.vectors is None or not kind.finds_geometry]
    if uncorrected:
        kinds = [k for k in kinds if k is Normalization or ".calibration." in k.__module__]
    steps = _configured(kinds, options)
    changes: list[Change] = []
    adopted = earlier or {}
    require_supported(device := options.get("device", "cpu"))
    height = scan.projections.shape[1] if scan.projections.ndim == 3 else 1
    own = detector or Detector(range(height), height, partial(detector_rows, scan))

    def after(count: int, rows: range, scan: Scan | None = None) -> Block:
        """Those rows after so many steps. Without a `scan` they are read, and nothing is said."""
        aloud, scan = scan is not None, scan or own.read(rows)
        values = scan.projections.to(dtype)
        values = values[:, None] if values.ndim == 2 else values
        block = Block(scan, own._replace(rows=rows), [*scan.notes], [*scan.warnings], values)
        row = Row.of(block) if aloud and not uncorrected else None
        for done in tracked("correcting", range(count), even=False):
            step, block.other_rows = steps[done], partial(after, done)
            if is_new := (key := step.key()) not in findings:
                findings[key] = (
                    step.adopt(block, adopted[key]) if key in adopted else step.estimate(block)
                )
            step.apply(block, findings[key])
            say(block.notes if aloud and is_new else ())
            if row is not None:
                changes.extend(change_by(step, row, row := Row.of(block)))
        return block

    block = after(len(steps), own.rows, scan)
    operator: LinearOperator
    if scan.matrix is None:
        operator, axis = block.projector, block.geometry.measured_axis
    else:
        shape = block.sinogram[:, 0].shape
        operator, axis = SparseMatrix(scan.matrix, scan.image_shape, shape), None
    sinogram, weights = (
        data if own.banded else data.reshape(operator.out_shape).to(device)
        for data in (block.sinogram, block.weights)
    )
    return Prepared(
        operator.to(device, dtype),
        sinogram,
        weights,
        axis,
        block.notes,
        block.facts.ring_levels,
        warnings=block.warnings,
        _facts=block.facts,
        _changes=changes,
    )


def shared_by_channels(findings: dict[str, Any]) -> dict[str, Any]:
    """Those of the findings that hold for all the channels of a scan."""
    shared = {step.key() for step in STEPS if step.shared}
    return {key: found for key, found in findings.items() if key in shared}


def lasting_findings(findings: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """What another scan can adopt of the findings of the steps with those keys."""
    steps = (step for step in STEPS if step.key() in keys and step.key() in findings)
    return {step.key(): step.lasting(findings[step.key()]) for step in steps}


def outline(row: Scan, detector: Detector, **options: Any) -> Projector:
    """The projector of the whole problem as one row describes it, before any value is looked at."""
    values = row.projections.reshape(len(row.projections), 1, -1)
    block = Block(row, detector, [], [], values)
    angles, grid = _configured([Angles, Grid], options)
    angles.apply(block, angles.estimate(block))
    grid.apply(block, options.get("wide"))
    return block.projector


def _configured(kinds: list[type[Step]], options: dict[str, Any]) -> list[Step]:
    """Those steps, each with the options that it has fields for."""
    if unknown := options.keys() - step_arguments():
        raise TypeError(f"no step of a scan's preparation takes {', '.join(sorted(unknown))}")
    values = dict(options)
    for each in step_options():
        each.check(values.setdefault(each.name, each.default))
    return [
        kind(**{each.name: values[each.name] for each in fields(kind) if each.name in values})
        for kind in kinds
    ]
