"""Survey: decide everything once, from a sample of the scan."""

from typing import Any

from ..kernels.runtime import memory
from ..naming import named
from ..progress import say
from ..solvers.checkpoint import OtherProblemError
from ..solvers.streamed.passes import Passes
from ..spans import common
from ..tomography.counts import FEW
from ..tomography.fbp import fbp
from ..tomography.preparation import Prepared, facts_of, shared_by_channels
from ..tomography.projector import Projector
from ..tomography.scan import Scan
from ..tomography.strength import Strength, choose_strength, guessed
from ..tomography.thinning import Lines, middle, thin_part
from ..tomography.windows import Windows
from .blocks import Blocks, Sizes
from .opening import OpenScan
from .plan import Plan
from .preview import Preview
from .settings import Settings
from .store import Store

_FILLED, _PROBES = 1.5, 32
_CONE_ROWS = 16


def survey(
    scan: OpenScan, settings: Settings, store: Store, findings: dict[str, Any]
) -> tuple[Plan, Prepared, Preview]:
    """The plan, and the corrected sample. A resumed run keeps the plan that it began with.

    The strength of a streamed volume has to wait until all of it is corrected.
    """
    saved, room = store.saved_plan(), memory.room(settings.device)
    store.drop_staged()
    blocks = Blocks(saved.thickness, saved.streamed) if saved else Blocks()
    if (outline := scan.outline()) is not None and store.team.leads:
        sizes = Sizes(scan, outline, settings, store.job)
        sizes.require(blocks := blocks if saved else sizes.choose(room), room)
    rows = _opened(scan, blocks, store)
    identity = scan.identity(rows, "stop") if store.job else ""
    if saved is not None and saved.identity != identity:
        raise OtherProblemError(
            f"{store.folder} is from a different problem: undo what was changed in the scan or "
            f"the options, or pass {named('overwrite', True)} to start afresh"
        )
    findings = saved.findings if saved else findings
    sample = scan.corrected(rows, findings)
    if not saved and outline is not None and sample.operator.in_shape[-1] != outline.in_shape[-1]:
        sizes = Sizes(scan, sample.operator, settings, store.job)  # The field has been widened.
        sizes.require(wider := sizes.choose(room), room)
        if wider.are_several > blocks.are_several:
            del sample
            findings = shared_by_channels(findings)
            scan.forget()
            rows = _opened(scan, wider, store)
            identity = scan.identity(rows, "stop") if store.job else ""
            sample = scan.corrected(rows, findings)
        blocks = wider
    span = scan.rows.start, scan.rows.stop
    plan = saved or Plan(identity, span, blocks.thickness, findings, streamed=blocks.streamed)
    say(sample.notes)
    scan.warn(sample.warnings)
    preview = _previewed(sample, rows, scan, plan, store)
    if not plan.streamed:
        settle_strength(plan, sample, settings)
    store.keep(plan)
    return plan, sample, preview


def shared_findings(scan: OpenScan, settings: Settings) -> dict[str, Any]:
    """What holds for all the channels of a scan, from their mean."""
    findings: dict[str, Any] = {}
    blocks, room = Blocks(), memory.room(settings.device)
    if (outline := scan.outline()) is not None:
        blocks = Sizes(scan, outline, settings, None).choose(room)
    scan.banded = blocks.streamed > 0
    scan.corrected(_sample(scan, blocks), findings)
    scan.forget()
    return shared_by_channels(findings)


def _opened(scan: OpenScan, blocks: Blocks, store: Store) -> range:
    """Make the scan ready to be read in those blocks. Returns the rows of its sample."""
    scan.banded = blocks.streamed > 0 and not scan.prepared
    if blocks.are_several and not (store.folder / "passes" / "data").exists():
        scan.stage(Passes(store.staged))
    return _sample(scan, blocks)


def _previewed(sample: Prepared, rows: range, scan: OpenScan, plan: Plan, store: Store) -> Preview:
    preview = Preview(store.job, A := sample.operator)
    if not (preview.title and store.team.leads):
        return preview
    if not plan.streamed:
        preview.first(image := sample.fbp().detach().cpu())
        preview.whole = image if plan.thickness is None else None
    elif isinstance(A, Projector) and sample.sinogram.shape[1] == len(rows):
        windows, lines = (
            Windows(A),
            range(rows.start - scan.rows.start, rows.stop - scan.rows.start),
        )
        one = range(A.in_shape[0])[middle(A.in_shape[0], 1)]
        if common(needed := windows.lines_of(one), lines) == needed:
            preview.first(fbp(windows.window(one, lines), sample.sinogram)[0])
    return preview


def _sample(scan: OpenScan, blocks: Blocks) -> range:
    """The middle rows; of a stack, unless they are nearly empty and others are not."""
    if blocks.thickness is None:
        return scan.rows[middle(len(scan.rows), _CONE_ROWS)] if blocks.streamed else scan.rows
    rows = scan.rows[middle(len(scan.rows))]
    if _shadow(scan.read(rows)) > _FILLED:
        return rows
    spread = scan.rows[len(rows) // 2 : -len(rows) // 2 : len(scan.rows) // _PROBES + 1]
    if not spread:
        return rows
    shadows = {row: _shadow(scan.read(range(row, row + 1))) for row in spread}
    best = max(shadows, key=shadows.__getitem__)
    first = best - len(rows) // 2
    return range(first, first + len(rows)) if shadows[best] > 2 * _FILLED else rows


def _shadow(scan: Scan) -> float:
    """How much its views vary across the detector, over how much noise alone would make them."""
    views = scan.projections[:: len(scan.projections) // 32 + 1].float()
    if scan.flat is not None:
        views = views / scan.flat
    views = views.nan_to_num(0, 0, 0)
    return float(views.std(-1).mean() / (views.diff().std(-1).mean() / 2**0.5 + 1e-30))


def settle_strength(
    plan: Plan, sample: Prepared, settings: Settings, read: Lines | None = None
) -> None:
    if settings.chooses_strength:
        found = plan.strength or _strength(
            thin_part(sample, read), settings, facts_of(sample).weights_are_counts
        )
        plan.strength = found
        if found.counted:
            few = f"many rays have under {FEW} photons, where the logarithm is biased"
            if plan.streamed:
                sample.warnings.append(
                    f"{few}, and a volume on disk is fitted to it all the same: use "
                    f"{named('binning')} or more {named('memory')}"
                )
            else:
                sample.notes.append(f"{few}: the counts are fitted by their Poisson likelihood")
        how = "predicts held-out views best"
        if plan.streamed and found == guessed(found.noise, found.stiffness):
            how = "follows from that alone, since no trial fits the memory"
        sample.notes.append(
            f"the noise is about {found.noise:.3g}; a weight of {found.weight:.3g} on total "
            f"variation {how}" + ", and sets the learnt prior's" * (settings.preset == "learnt")
        )
    say(sample.notes)


def _strength(part: Prepared, settings: Settings, counted: bool) -> Strength:
    assert settings.preset != "disc"
    bounds = settings.solver.get("bounds", (0, None))
    if bounds and any(getattr(bound, "ndim", 0) > 2 for bound in bounds):
        bounds = float(bounds[0].min()) if hasattr(bounds[0], "min") else bounds[0], None
    return choose_strength(
        part.operator,
        part.sinogram,
        part.weights,
        preset=settings.preset,
        bounds=bounds,
        counted=counted,
    )
