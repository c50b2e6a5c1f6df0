"""Survey: decide everything once, from a sample of the scan."""

from torch import Tensor

from ..naming import named
from ..solvers.checkpoint import OtherProblemError
from ..solvers.stopping import require_count
from ..tomography.preparation import Prepared
from ..tomography.projector import Projector
from ..tomography.strength import Strength, choose_strength
from .opening import OpenScan
from .plan import Plan
from .settings import Settings
from .store import Store

_SLAB_VOXELS = 1 << 24
_SAMPLE_SLICES = 4


def survey(scan: OpenScan, settings: Settings, store: Store) -> tuple[Plan, Prepared]:
    """The plan, and the corrected sample. A resumed run keeps the plan that it began with."""
    thickness = _thickness(scan, settings)
    rows = scan.rows if thickness is None else scan.rows[_middle(len(scan.rows))]
    identity = scan.identity(rows, "stop") if store.job else ""
    saved = store.saved_plan()
    if saved is not None and saved.identity != identity:
        raise OtherProblemError(
            f"{store.folder} is from a different problem: undo what was changed in the scan or "
            f"the options, or pass {named('overwrite', True)} to start afresh"
        )
    plan = saved or Plan(identity, (scan.rows.start, scan.rows.stop), thickness, {})
    sample = scan.corrected(rows, plan.findings)
    if settings.chosen is None and settings.regularizer is None and settings.preset != "disc":
        plan.strength = plan.strength or _strength(sample, settings)
        sample.notes.append(
            f"the noise is about {plan.strength.noise:.3g}; a weight of {plan.strength.weight:.3g} "
            "on total variation predicts held-out views best"
        )
    return plan, sample


def _thickness(scan: OpenScan, settings: Settings) -> int | None:
    if settings.slab is not None:
        require_count(settings.slab, named("slab"), 1)
    thickness = settings.slab or max(8, min(64, _SLAB_VOXELS // scan.bins**2))
    if not scan.separable or len(scan.rows) <= thickness:
        return None
    if settings.solver.get("checkpoint") is not None:
        raise ValueError("slabs need a checkpoint each: give an `output` in place of `checkpoint`")
    return thickness


def _middle(count: int) -> slice:
    first = max(0, (count - _SAMPLE_SLICES) // 2)
    return slice(first, first + _SAMPLE_SLICES)


def _strength(sample: Prepared, settings: Settings) -> Strength:
    """Of a stack, only the middle slices are used."""
    assert settings.preset != "disc"
    A, sinogram, weights = sample.operator, sample.sinogram, sample.weights
    bounds = settings.solver.get("bounds", (0, None))
    if isinstance(A, Projector) and len(A.geometry.detector_shape) == 1 and sinogram[0].ndim == 2:
        if (rows := _middle(A.in_shape[0])).start > 0:
            shape = (_SAMPLE_SLICES, *A.in_shape[1:])
            A = Projector(
                A.geometry,
                shape,
                A.pixel_size,
                A.model,
                storage=A.storage,
                memory_budget=A.memory_budget,
            )
            sinogram, weights = sinogram[:, rows], weights[:, rows]
        if bounds and any(isinstance(bound, Tensor) and bound.ndim > 2 for bound in bounds):
            bounds = float(bounds[0].min()) if isinstance(bounds[0], Tensor) else bounds[0], None
    return choose_strength(A, sinogram, weights, preset=settings.preset, bounds=bounds)
