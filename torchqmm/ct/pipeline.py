"""The whole way from a scan to a volume."""

import dataclasses
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..io.reports.job import Job, Outcome
from ..kernels.runtime.memory import capped, room
from ..kernels.runtime.team import ALONE
from ..objectives.learnt import Prior
from ..progress import reporting, tracked
from ..solvers.result import Status
from ..tensors import takes_arrays
from ..tomography.strength import Preset, Strength
from .channel import solve_channel
from .opening import Input, OpenScan
from .report import Reconstructed, report
from .settings import Settings
from .survey import shared_findings

_MAPPED = 1 << 28  # Bytes. A smaller result is read back, so that its file may be removed.


def run(given: Input, settings: Settings, job: Job | None) -> Outcome | None:
    """Open, solve each channel, report. Channels share the geometry that their mean shows.

    Of a team, only the leader gets the outcome.
    """
    scan, team = OpenScan(given, settings), job.team if job else ALONE
    if scan.channels == 1:
        solved = solve_channel(scan, settings, job, {})
        return None if solved is None else report([solved], scan.name, settings, job)
    findings, channels = shared_findings(scan, settings) if team.leads else {}, []
    for number in tracked("channels", range(scan.channels)):
        own = job and dataclasses.replace(job, part=f"channel-{number}")
        if solved := solve_channel(scan.channel(number), settings, own, dict(findings)):
            solved.preview.whole = None if job else solved.preview.whole
            channels.append(solved)
        if any(team.gather(solved is not None and solved.result.status == Status.INTERRUPTED)):
            break
    return report(channels, scan.name, settings, job, scan.channels) if channels else None


@takes_arrays("support")
def reconstruct(
    scan: Input,
    output: str | Path | None = None,
    *,
    preset: Preset | Literal["disc"] = "edges",
    prior: Prior | None = None,
    strength: float = 1.0,
    chosen: Strength | None = None,
    support: Tensor | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    memory: str | float | None = None,
    **options: Any,
) -> Reconstructed:
    """Read a scan, correct it, choose the regularization from it, and solve.

    It is what `torchqmm reconstruct` does. What does not fit the memory is solved in slabs, so
    with an `output` a scan may be of any size that the disk holds.

    Args:
        scan: A path, a `ScanFile` or a `Scan`; or what `prepare` made of one, whose `notes` then
            also get what is chosen.
        output: A folder for the volume, its preview, a report and, meanwhile, checkpoints.
        preset: `"edges"`, `"learnt"`, `"sharp"` or `"robust"`, as in `Strength.objective`; or
            `"disc"`.
        prior: For `"learnt"`, in place of the shipped one.
        strength: A multiplier for taste: above one is smoother.
        chosen: The choice for a similar scan, to use instead of choosing anew.
        support: True where the object may be. The image is zero elsewhere.
        overwrite: Whether to replace what `output` holds.
        resume: Whether to continue the unfinished run in `output`.
        progress: Whether to print each finding as it is made, and show how far each phase is.
        memory: A cap on the process's resident size, as `"8GB"`; by default most of what is free.
        **options: Those of `ScanFile`, of `prepare` and of `solve`, where `bounds` is by default
            `(0, None)`, and `stop` is when the image no longer changes for the eye. Also `slices`
            and `views`, each a `slice` of what to use; `scale`, a factor on line integrals;
            `slab`, how many slices of a stack to solve at a time; `region`, a `slice` for each axis
            of the image, to solve only that part; and `formats`, some of `"npy"`, `"tif"`, `"h5"`
            and `"zarr"`. A result that is not in memory is also written as `"npy"`, for its `x`.

    Warns:
        UserWarning: For each of the result's `warnings`, as soon as it is known.
    """
    choices = {
        "preset": preset,
        "strength": strength,
        "chosen": chosen,
        "support": support,
        "prior": prior,
    }
    settings, job = Settings.of(**choices, **options), None
    if output is not None:
        job = Job(
            Path(output).expanduser(),
            command=_call(scan, output, choices | options | {"memory": memory}),
        )
        job.claim(overwrite, resume)
    elif resume:
        raise ValueError("`resume` continues the run in a folder: give that as `output`")
    if job is not None and options.get("checkpoint") is not None:
        raise ValueError("a run with an `output` keeps its checkpoints there: drop `checkpoint`")
    with reporting(progress), capped(memory):
        if job is None:
            outcome = run(scan, settings, None)
        else:
            with job.keeping_its_work():
                outcome = run(scan, settings, job)
                assert outcome is not None
                _write(outcome, job)
    assert outcome is not None and isinstance(outcome.result, Reconstructed)
    return outcome.result


def _write(outcome: Outcome, job: Job) -> None:
    """A result that is on disk gets its x from `result.npy`."""
    if outcome.result.x.numel():
        job.write(outcome)
        return
    if (unasked := outcome.omitted.pop("result.npy", None)) is not None:
        outcome.files = {"result.npy": unasked, **outcome.files}
    job.write(outcome)
    path = job.folder / "result.npy"
    mapped = path.stat().st_size > min(_MAPPED, room())
    x = torch.from_numpy(np.asarray(np.load(path, mmap_mode="c" if mapped else None)))
    outcome.result = dataclasses.replace(outcome.result, x=x)


def _call(scan: Input, output: str | Path, options: dict[str, Any]) -> str:
    """As it would be typed. What has no literal goes by its argument's name."""

    def typed(name: str, value: object) -> str:
        value = str(value) if isinstance(value, Path) else value
        literal = isinstance(value, str | int | float | slice | tuple | list | Strength)
        return repr(value) if literal and len(repr(value)) < 500 else name

    given = [f"{name}={typed(name, value)}" for name, value in options.items() if value is not None]
    return f"tq.ct.reconstruct({', '.join([typed('scan', scan), repr(str(output)), *given])})"
