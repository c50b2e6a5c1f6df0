"""Survey: decide everything once, from a sample of the scan."""

from typing import Any

from ..kernels.runtime import memory
from ..naming import named
from ..progress import say
from ..solvers.checkpoint import OtherProblemError
from ..spans import common
from ..storage.disk import Disk
from ..tomography.fbp import fbp
from ..tomography.preparation import Prepared, shared_by_channels
from ..tomography.projector import Projector
from ..tomography.scan import Scan
from ..tomography.thinning import middle
from ..tomography.windows import Windows
from .blocks import Blocks, Sizes
from .choosing import settle_strength
from .corrected import Corrected
from .likeness import differences, require_same_unit
from .opening import OpenScan
from .plan import OVERLAP, Plan
from .preview import Preview
from .settings import Settings
from .starts import level_fbp
from .store import Store
from .uncorrected import uncorrected_fbp

_FILLED = 1.5  # Rows whose views vary so many times more than noise would have an object in them.
_PROBES = 32  # If the middle of a stack is empty, so many other rows are looked at.
_CONE_ROWS = 16  # The sample of a cone that is corrected in bands.


def survey(
    scan: OpenScan, settings: Settings, store: Store, findings: dict[str, Any]
) -> tuple[Plan, Prepared, range, Preview]:
    """The plan, and the corrected sample with its rows. A resumed run keeps its earlier plan.

    The strength of a cone that is corrected in bands has to wait until all of those are done.
    """
    saved, room = store.saved_plan(), memory.room(settings.device)
    store.drop_staged()
    blocks = Blocks.of(saved) if saved else Blocks()
    if (outline := scan.outline()) is not None and store.ranks.is_first:
        sizes = Sizes(scan, outline, settings, store.job)
        sizes.require(blocks := blocks if saved else sizes.choose(room), room)
    rows = _opened(scan, blocks, store)
    identity = scan.identity(rows, "stop") if store.job else ""
    require_same_problem(saved, identity, store)
    findings = saved.findings if saved else findings
    measured, sample = _read_and_corrected(scan, rows, findings)
    scan.region(sample.operator.in_shape)  # Only now is it known how wide the image is.
    if not saved and outline is not None and sample.operator.in_shape[-1] != outline.in_shape[-1]:
        sizes = Sizes(scan, sample.operator, settings, store.job)  # The field has been widened.
        sizes.require(wider := sizes.choose(room), room)
        if wider.are_several > blocks.are_several:
            del measured, sample
            findings = shared_by_channels(findings)
            scan.forget()
            rows = _opened(scan, wider, store)
            identity = scan.identity(rows, "stop") if store.job else ""
            measured, sample = _read_and_corrected(scan, rows, findings)
        blocks = wider
    span = scan.rows.start, scan.rows.stop
    overlap = OVERLAP if settings.iterative else 0
    plan = saved or Plan(identity, span, findings=findings, overlap=overlap, **blocks._asdict())
    announce(scan, sample, settings)
    preview = Preview(store.job, sample, 2 + settings.uncertainty)
    if preview.title and store.ranks.is_first and measured is not None:
        assert isinstance(sample.operator, Projector)
        preview.uncorrected = uncorrected_fbp(
            scan, measured, rows, sample.operator, findings, settings.filter, preview.layers
        )
    del measured
    if settings.iterative or blocks.are_several:  # Otherwise the result itself comes next.
        _show_first(preview, sample, rows, scan, plan, store)
    if plan.storage == "device":
        settle_strength(Corrected.of(sample), scan, sample, plan, settings, store)
    store.keep(plan)
    return plan, sample, rows, preview


def require_same_problem(saved: Plan | None, identity: str, store: Store) -> None:
    if saved is not None and saved.identity != identity:
        raise OtherProblemError(
            f"{store.folder} is from a different problem: undo what was changed in the scan or "
            f"the options, or pass {named('overwrite', True)} to start afresh"
        )


def announce(scan: OpenScan, sample: Prepared, settings: Settings) -> None:
    """Say what the sample has shown, and how it differs from a result that it is to be like."""
    if settings.like is not None:
        require_same_unit(settings.like, scan.unit)
        sample.warnings += differences(settings.like, sample)
    say(sample.notes)
    scan.warn(sample.warnings)


def shared_findings(scan: OpenScan, settings: Settings) -> dict[str, Any]:
    """What holds for all the channels of a scan, from their mean."""
    findings: dict[str, Any] = {}
    blocks, room = Blocks(), memory.room(settings.device)
    if (outline := scan.outline()) is not None:
        blocks = Sizes(scan, outline, settings, None).choose(room)
    scan.banded = blocks.storage != "device"
    scan.corrected(_sample(scan, blocks), findings)
    scan.forget()
    return shared_by_channels(findings)


def _opened(scan: OpenScan, blocks: Blocks, store: Store) -> range:
    """Make the scan ready to be read in those blocks. Returns the rows of its sample."""
    scan.banded = blocks.storage != "device" and not scan.prepared
    if blocks.are_several and not (store.folder / "passes" / "data").exists():  # Not yet corrected.
        scan.stage(Disk(store.staged))
    return _sample(scan, blocks)


def _read_and_corrected(
    scan: OpenScan, rows: range, findings: dict[str, Any]
) -> tuple[Scan | None, Prepared]:
    """The rows as they were measured, unless the scan came prepared, and as they are corrected."""
    return None if scan.prepared else scan.read(rows), scan.corrected(rows, findings)


def _show_first(
    preview: Preview, sample: Prepared, rows: range, scan: OpenScan, plan: Plan, store: Store
) -> None:
    A = sample.operator
    if not (preview.title and store.ranks.is_first):
        return
    if plan.storage == "device":
        preview.first(image := level_fbp(Corrected.of(sample)).detach().cpu())
        preview.whole = image if plan.thickness is None else None
    elif isinstance(A, Projector) and sample.sinogram.shape[1] == len(rows):
        windows, lines = (
            Windows(A),
            range(rows.start - scan.rows.start, rows.stop - scan.rows.start),
        )
        one = range(A.in_shape[0])[middle(A.in_shape[0], 1)]
        if common(needed := windows.lines_of(one), lines) == needed:
            preview.first(fbp(windows.window(one, lines), sample.sinogram, pad=True)[0])


def _sample(scan: OpenScan, blocks: Blocks) -> range:
    """The rows to survey: the middle ones, unless those of a stack are empty and others are not."""
    if blocks.thickness is None:
        whole = blocks.storage == "device"
        return scan.rows if whole else scan.rows[middle(len(scan.rows), _CONE_ROWS)]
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
