"""The whole way from a scan to a volume."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..archive import digest
from ..io.reports.folder import OutputFolder
from ..io.reports.job import Job, Outcome
from ..io.scans.file import ScanFile, checksum
from ..io.volumes.formats import file_names
from ..kernels.runtime.memory import capped, room
from ..kernels.runtime.ranks import ALONE
from ..naming import named
from ..objectives.learnt import Prior
from ..progress import reporting, tracked
from ..solvers.result import Status
from ..tensors import takes_arrays
from ..tomography.preparation import Prepared
from ..tomography.presets import PRESETS
from ..tomography.scan import Scan
from ..tomography.strength import Strength
from .backprojecting import require_fbp
from .channel import solve_channel
from .likeness import for_channel, taken_over
from .opening import Input, OpenScan
from .repeating import repeating_call
from .report import Reconstructed, report
from .series import solve_series
from .settings import Settings
from .survey import shared_findings

_MAPPED = 1 << 28  # Bytes. A smaller result is read back, so that its file may be removed.
# The survey's sample holds all of so few rows, so a quick look at a large file reads it only once.
_SAMPLED_ROWS = 16


def run(given: Input, settings: Settings, job: Job | None) -> Outcome | None:
    """Open, solve each channel, report. Channels share the geometry that their mean shows.

    If several ranks share the run, only the first gets the outcome.
    """
    name = Path(given).name if isinstance(given, str | Path) else "Reconstruction"
    settings, doubts = taken_over(settings, given)
    if isinstance(given, str | Path):
        given = ScanFile(given, **settings.reading)
        settings = dataclasses.replace(settings, reading={})
    if not settings.iterative and not isinstance(given, Prepared):
        # Padding takes the place of the coarse solve, unless that is asked for.
        exterior = {"exterior": bool(settings.steps.get("exterior"))}
        settings = dataclasses.replace(settings, steps=settings.steps | exterior)
    scan, ranks = OpenScan(given, settings), job.ranks if job else ALONE
    scan.warn(doubts)
    if not settings.iterative:
        require_fbp(scan.outline())
    if settings.frames and scan.channels > 1:
        raise ValueError(f"{named('frames')} takes one channel: choose it with {named('channel')}")
    if job is not None:
        job.output.inputs += given.files if isinstance(given, ScanFile) else []
        job.begin(
            _file_names(scan, settings),
            checksum=lambda: _checksum(given, scan.rows, bool(settings.frames)),
        )
    if scan.channels == 1:
        one = scan.channel(0, alone := for_channel(settings, 0, 1))
        solved = (
            solve_series(one, alone, job) if alone.frames else solve_channel(one, alone, job, {})
        )
        return None if solved is None else report([solved], name, settings, job, 1, doubts)
    findings, channels = shared_findings(scan, settings) if ranks.is_first else {}, []
    for number in tracked("channels", range(scan.channels)):
        own = job and dataclasses.replace(job, part=f"channel-{number}")
        alone = for_channel(settings, number, scan.channels)
        if solved := solve_channel(scan.channel(number, alone), alone, own, dict(findings)):
            solved.preview.whole = None if job else solved.preview.whole
            channels.append(solved)
        if any(ranks.gather(solved is not None and solved.result.status == Status.INTERRUPTED)):
            break
    return report(channels, name, settings, job, scan.channels, doubts) if channels else None


def _file_names(scan: OpenScan, settings: Settings) -> list[str]:
    """The files that the run may write. The default formats depend on a size not yet known."""
    widest = 2 * scan.bins  # The image of a detector that is offset as far as can be.
    most = (settings.frames or scan.channels) * len(scan.rows) * widest**2 * settings.dtype.itemsize
    names = file_names(kind for size in (0, most) for kind in settings.formats_of(size))
    names += ["noise.npy"] * settings.uncertainty
    return [*names, "report.html", *["segmentation.png"] * bool(PRESETS[settings.preset].segmenter)]


def _checksum(scan: ScanFile | Scan | Prepared, rows: range, is_series: bool) -> str:
    """Identify all the measurements. The plan identifies the geometry, the options and a sample."""
    if isinstance(scan, ScanFile):
        return checksum(scan, rows) if len(rows) > _SAMPLED_ROWS or is_series else "in the plan"
    if isinstance(scan, Prepared):
        return digest([*scan.sinogram, *scan.weights])
    return digest([*scan.projections, scan.flat, scan.dark])


@takes_arrays("support")
def reconstruct(
    scan: Input,
    output: str | Path | None = None,
    *,
    preset: str = "edges",
    prior: Prior | None = None,
    strength: float = 1.0,
    like: str | Path | Reconstructed | None = None,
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
        preset: `"edges"`, `"learnt"`, `"sharp"` or `"robust"`, as in `Strength.objective`;
            `"disc"`; or `"fbp"`, for filtered backprojection with the window that `filter` names.
        prior: For `"learnt"`, in place of the shipped one.
        strength: A multiplier for taste: above one is smoother.
        like: An earlier result or its folder, whose weight, preset, physics, grid and window are
            used, so that the two can be compared.
        chosen: What `choose_strength` gave, to use instead of choosing anew.
        support: True where the object may be. The image is zero elsewhere.
        overwrite: Whether to replace what an earlier run wrote in `output`. No other file is ever
            replaced, and no input.
        resume: Whether to continue the unfinished run in `output`.
        progress: Whether to print each finding as it is made, and show how far each phase is.
        memory: A cap on the process's resident size, as `"8GB"`; by default most of what is free.
        **options: Those of `ScanFile`, of `prepare` and of `solve`, where `bounds` is by default
            `(0, None)` unless the data are far below zero, and `stop` is when the image no longer
            changes for the eye. Also `slices` and `views`, each a `slice` of what to use; `scale`,
            a factor on line integrals; `storage`, where a cone's solver keeps its vectors:
            `"device"`, `"host"` or `"disk"`; `slab`, how many slices of a stack to solve at a time;
            `region`, a `slice` for each axis of the image, to solve only that part; `formats`,
            some of `"npy"`, `"tif"`, `"h5"`, `"zarr"`, `"tif16"`, `"nrrd"`, `"nifti"`, `"raw"` and
            `"dicom"`; `window`, the two values that the ends of `"tif16"` stand for; `frames`, how
            many equal runs of views make a time series; `uncertainty`, for a map of the noise; and
            `quality`, for its figures, which by default only a report gets. A result that is not
            in memory is also written as `"npy"`, for its `x`.

    Warns:
        UserWarning: For each of the result's `warnings`, as soon as it is known.
    """
    choices = {
        "preset": preset,
        "strength": strength,
        "like": like,
        "chosen": chosen,
        "support": support,
        "prior": prior,
    }
    settings = Settings.of(**choices, **options)
    if output is None and resume:
        raise ValueError("`resume` continues the run in a folder: give that as `output`")
    if output is not None and options.get("checkpoint") is not None:
        raise ValueError("a run with an `output` keeps its checkpoints there: drop `checkpoint`")
    with reporting(progress), capped(memory):
        if output is None:
            outcome = run(scan, settings, None)
        else:
            tables = options.get("angles"), options.get("vectors")
            listed = [Path(each).expanduser() for each in tables if isinstance(each, str | Path)]
            command = repeating_call(scan, output, choices | options | {"memory": memory})
            folder = OutputFolder(Path(output), listed)
            job = Job(folder, overwrite, resume, ["result.npy"], command=command)
            with job.claimed():
                outcome = run(scan, settings, job)
                assert outcome is not None
                _write(outcome, job)
    assert outcome is not None and isinstance(outcome.result, Reconstructed)
    return outcome.result


def _write(outcome: Outcome, job: Job) -> None:
    """Write the files. The result gets its noise, and an `x` that is not in memory, from them."""
    stored = {"noise": "noise.npy"} if "noise.npy" in outcome.files else {}
    if not isinstance(outcome.result.x, Tensor):
        stored["x"] = "result.npy"
        if (unasked := outcome.omitted.pop("result.npy", None)) is not None:
            outcome.files = {"result.npy": unasked, **outcome.files}
    job.write(outcome)
    arrays: Any = {field: _loaded(job.output.paths[name]) for field, name in stored.items()}
    outcome.result = dataclasses.replace(outcome.result, **arrays)


def _loaded(path: Path) -> Tensor:
    mapped = path.stat().st_size > min(_MAPPED, room())
    return torch.from_numpy(np.asarray(np.load(path, mmap_mode="c" if mapped else None)))
