"""The whole way from a scan to a volume."""

from functools import partial
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

from ..io.reports.job import Job, Outcome
from ..progress import reporting, tracked
from ..solvers.result import Status
from ..tensors import takes_arrays
from ..tomography.strength import Preset, Strength
from .opening import Input, OpenScan
from .preview import Preview
from .report import Reconstructed, report
from .settings import Settings
from .solving import solve_block
from .store import Store
from .survey import survey


def run(given: Input, settings: Settings, job: Job | None) -> Outcome:
    """Open, survey, plan; for each block read, correct, solve and write; report."""
    scan, store, preview = OpenScan(given, settings), Store(job), Preview(job)
    plan, sample = survey(scan, settings, store, preview.first)
    store.begin(plan)
    for slab in tracked("blocks", plan.slabs()):
        identity = scan.identity(slab.rows) if job else ""
        result = store.finished(slab, identity)
        if result is None:
            block = scan.corrected(slab.rows, plan.findings)
            solve = partial(solve_block, block, slab, plan, settings)
            result = store.checkpointed(solve, slab, block)
        store.write(slab, result, identity)
        if result.status == Status.INTERRUPTED:
            break
    return report(store, scan, sample, plan, settings, preview)


@takes_arrays("support")
def reconstruct(
    scan: Input,
    output: str | Path | None = None,
    *,
    preset: Preset | Literal["disc"] = "edges",
    strength: float = 1.0,
    chosen: Strength | None = None,
    support: Tensor | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    **options: Any,
) -> Reconstructed:
    """Read a scan, correct it, choose the regularization from it, and solve.

    It is what `torchqmm reconstruct` does. A parallel-beam stack in a file is streamed in slabs,
    so with an `output` it may be of any height.

    Args:
        scan: A path, a `ScanFile` or a `Scan`; or what `prepare` made of one, whose `notes` then
            also get what is chosen.
        output: A folder for the volume, its preview, a report and, meanwhile, checkpoints.
        preset: `"edges"`, `"sharp"` or `"robust"`, as in `Strength.objective`; or `"disc"`.
        strength: A multiplier for taste: above one is smoother.
        chosen: The choice for a similar scan, to use instead of choosing anew.
        support: True where the object may be. The image is zero elsewhere.
        overwrite: Whether to replace what `output` holds.
        resume: Whether to continue the unfinished run in `output`.
        progress: Whether to print each finding as it is made, and show how far each phase is.
        **options: Those of `ScanFile`, of `prepare` and of `solve`, where `bounds` is by default
            `(0, None)`, and `stop` is when the image no longer changes for the eye. Also `slices`
            and `views`, each a `slice` of what to use; `scale`, a factor on line integrals; and
            `slab`, how many slices to solve at a time.
    """
    choices = {"preset": preset, "strength": strength, "chosen": chosen, "support": support}
    settings, job = Settings.of(**choices, **options), None
    if output is not None:
        job = Job(Path(output).expanduser())
        job.claim(overwrite, resume)
    elif resume:
        raise ValueError("`resume` continues the run in a folder: give that as `output`")
    if job is not None and options.get("checkpoint") is not None:
        raise ValueError("a run with an `output` keeps its checkpoints there: drop `checkpoint`")
    with reporting(progress):
        outcome = run(scan, settings, job)
        if job is not None:
            job.write(outcome)
    assert isinstance(outcome.result, Reconstructed)
    return outcome.result
