"""Survey: decide everything once, from a sample of the scan."""

from collections.abc import Callable

from ..naming import named
from ..progress import say
from ..solvers.checkpoint import OtherProblemError
from ..solvers.stopping import require_count
from ..tomography.preparation import Prepared
from ..tomography.strength import Strength, choose_strength
from ..tomography.thinning import middle, thin_part
from .opening import OpenScan
from .plan import Plan
from .settings import Settings
from .store import Store

_SLAB_VOXELS = 1 << 24


def survey(
    scan: OpenScan, settings: Settings, store: Store, preview: Callable[[Prepared], None]
) -> tuple[Plan, Prepared]:
    """The plan, and the corrected sample. A resumed run keeps the plan that it began with."""
    thickness = _thickness(scan, settings)
    rows = scan.rows if thickness is None else scan.rows[middle(len(scan.rows))]
    identity = scan.identity(rows, "stop") if store.job else ""
    saved = store.saved_plan()
    if saved is not None and saved.identity != identity:
        raise OtherProblemError(
            f"{store.folder} is from a different problem: undo what was changed in the scan or "
            f"the options, or pass {named('overwrite', True)} to start afresh"
        )
    plan = saved or Plan(identity, (scan.rows.start, scan.rows.stop), thickness, {})
    sample = scan.corrected(rows, plan.findings)
    say(sample.notes)
    preview(sample)
    if settings.chosen is None and settings.regularizer is None and settings.preset != "disc":
        plan.strength = plan.strength or _strength(sample, settings)
        sample.notes.append(
            f"the noise is about {plan.strength.noise:.3g}; a weight of {plan.strength.weight:.3g} "
            "on total variation predicts held-out views best"
        )
    say(sample.notes)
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


def _strength(sample: Prepared, settings: Settings) -> Strength:
    assert settings.preset != "disc"
    part, bounds = thin_part(sample), settings.solver.get("bounds", (0, None))
    if bounds and any(getattr(bound, "ndim", 0) > 2 for bound in bounds):
        bounds = float(bounds[0].min()) if hasattr(bounds[0], "min") else bounds[0], None
    return choose_strength(
        part.operator, part.sinogram, part.weights, preset=settings.preset, bounds=bounds
    )
