"""Reconstruct many scans: each gets a folder of its own, and one page shows them all."""

import argparse
import contextlib
import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..atomic import replacing
from ..ct.settings import Settings
from ..io.files import without_outputs
from ..io.reports.folder import OutputFolder
from ..io.reports.overview import Entry, save_overview
from ..io.scans.samples import Sample, names_of, samples_in
from ..io.volumes.formats import chosen_formats, file_names
from ..kernels.runtime.memory import capped
from ..kernels.runtime.ranks import Ranks
from ..naming import named
from ..progress import say
from ..tomography.options import options_of
from . import config
from .ct_config import CTConfig
from .launch import joined
from .messages import EXIT_CODES, EXPECTED, counted, tell, verdict
from .worker import Answer, Worker

_INTERRUPTED = EXIT_CODES["interrupted"]
# These keys say where the input is and how a run goes, and not what it gives.
_INCIDENTAL: Any = {"input": True, "memory": True, "storage": True, "solver": {"device"}}


class _Run(NamedTuple):
    """A scan, its output folder, and whether it is only a part of a tall sample."""

    scan: Path
    folder: Path
    is_part: bool


def samples_of(arguments: argparse.Namespace) -> list[Sample]:
    """What the command's paths stand for."""
    beside = [vars(arguments).get(f".scan.{name}") for name in ("flats", "darks")]
    beside += [vars(arguments).get(f".geometry.{name}") for name in ("angles", "vectors")]
    skipped = [Path(each) for each in (*beside, arguments.output or "results") if each]
    samples = samples_in(arguments.scans, skipped)
    if arguments.join:
        if len(scans := [scan for sample in samples for scan in sample.scans]) < 2:
            raise ValueError(f"{named('join')} needs two scans or more")
        folder = arguments.scans[0] if len(arguments.scans) == 1 else None
        samples = [Sample(folder.name if folder else f"{samples[0].name}-joined", scans)]
    if arguments.overlap is not None and all(len(sample.scans) == 1 for sample in samples):
        raise ValueError(f"{named('overlap')} is for {named('join', True)}: add that")
    if arguments.alike and vars(arguments).get(".like") is not None:
        raise ValueError(f"{named('like')} already makes all scans alike: drop --alike")
    return samples


def run(samples: list[Sample], arguments: argparse.Namespace) -> int:
    """Go on past a failure, and return the worst exit code."""
    settings = _settings(vars(arguments))  # A wrong option is refused once, and at once.
    is_one, (first, *others) = len(samples) == 1, arguments.scans
    root = arguments.output or Path(
        "results", samples[0].name if is_one else first.name * (not others)
    )
    folders = [root.expanduser() / (sample.name * (not is_one)) for sample in samples]
    with joined("ct", settings.solver.device) as ranks, contextlib.closing(Worker()) as worker:
        runs = [run for pair in zip(samples, folders, strict=True) for run in _runs(*pair)]
        batch = _Batch(runs, arguments, settings, ranks, worker)
        batch.reconstruct_all()
        worker.close()
        if arguments.dry_run:
            return batch.worst
        ranks.gather()
        for sample, folder in ranks.mine([*zip(samples, folders, strict=True)]):
            if len(sample.scans) > 1:
                batch.join(sample, folder)
        worst = int(max(ranks.gather(batch.worst)))
    if not ranks.is_first:
        return 0  # Otherwise torchrun would end the first rank before it has reported.
    _report(samples, folders, None if is_one else root, arguments.quiet)
    return worst


def _runs(sample: Sample, folder: Path) -> list[_Run]:
    if len(sample.scans) == 1:
        return [_Run(sample.scans[0], folder, False)]
    parts = zip(sample.scans, names_of(sample.scans), strict=True)
    return [_Run(scan, folder / "parts" / name, True) for scan, name in parts]


@dataclass
class _Batch:
    """One rank's share of the work.

    Attributes:
        worst: The highest exit code so far.
    """

    runs: list[_Run]
    arguments: argparse.Namespace
    settings: CTConfig
    ranks: Ranks
    worker: Worker
    worst: int = 0

    def reconstruct_all(self) -> None:
        """Take this rank's share of the scans. With `--alike`, the first rank does one first."""
        like, rest = None, [*self.runs]
        if self.arguments.alike and not self.arguments.dry_run:
            rest.insert(0, rest.pop(int(self.ranks.gather(self._earlier_model())[0])))
            while rest and like is None:
                model = rest.pop(0)
                if self.ranks.gather(self.ranks.is_first and self._reconstruct(model))[0]:
                    like = model.folder.absolute()
        for run in self.ranks.mine(rest):
            self._reconstruct(run, like)

    def _earlier_model(self) -> int:
        """A batch that is run again follows the same scan, even if one before it works by now."""
        return next((k for k, run in enumerate(self.runs) if _status_if_done(self._own(run))), 0)

    def _own(self, run: _Run, like: Path | None = None) -> dict[str, Any]:
        """The arguments of the command for that scan alone."""
        given = self.arguments
        own: dict[str, Any] = vars(given) | {".input": run.scan, "output": run.folder}
        own["scans"] = None
        if like:  # The model has the strength already, and another would multiply it.
            own |= {".like": like, ".strength": None}
            own["set"] = [each for each in given.set if config.parse_setting(each)[0] != "strength"]
        if run.is_part:  # The formats are for the joined volume.
            own["set"] = [each for each in own["set"] if not each.startswith(("formats", "window"))]
            own |= {".formats": "npy", ".window": None}
        own |= {"resume": given.resume or not given.overwrite, "sharers": self.ranks.local}
        if self.settings.solver.device == "cuda" and self.ranks.count > 1:
            own["set"] = [*own["set"], f"solver.device=cuda:{torch.cuda.current_device()}"]
        return own

    def _reconstruct(self, run: _Run, like: Path | None = None) -> bool:
        """Skip a scan that is done, and resume one that is not. Returns whether it has a result."""
        say([f"\n[{self.runs.index(run) + 1}/{len(self.runs)}] {run.scan}"])
        own, folder = self._own(run, like), run.folder
        if status := _status_if_done(own):
            say([f"{folder} is done already"])
            if _changed_since(run.scan, folder / "report.json"):
                tell("warning", f"{run.scan} is newer than its result: delete {folder} to redo it")
            answer = Answer(EXIT_CODES.get(status, 0))
        elif (answer := self.worker.run(folder.name, own)).code < 0:
            tell("warning", f"{folder.name}: {answer.error}; it is resumed once")
            answer = self.worker.run(folder.name, own | {"resume": True})
        if self.arguments.dry_run and answer.error:
            tell("error", f"{folder.name}: {answer.error}")
        if self._keep(answer, folder) == _INTERRUPTED:
            raise KeyboardInterrupt
        return answer.error is None

    def join(self, sample: Sample, folder: Path) -> None:
        from ..ct.joining import join

        given, parts = self.arguments, [run.folder for run in _runs(sample, folder)]
        options, answer = self.settings.arguments(options_of(Settings)), Answer(0)
        formats, window = options["formats"], options["window"]
        try:
            if failed := [part for part in parts if _error_file(part).exists()]:
                raise ValueError(f"its part {failed[0].name} failed: {_error_of(failed[0])}")
            is_done = not given.overwrite and _is_joined(folder, parts, formats, window)
            if not is_done or given.overlap is not None:
                say([f"\njoining {len(parts)} parts in {folder}"])
                with capped(getattr(self.settings, "memory", None), self.ranks.local):
                    join(parts, folder, formats, window, given.overlap, given.typed)
        except EXPECTED as error:
            answer = Answer(2, str(error))
        self._keep(answer, folder)

    def _keep(self, answer: Answer, folder: Path) -> int:
        """Save a failure where the first rank and the user find it."""
        code = 1 if answer.code < 0 else answer.code
        self.worst = max(self.worst, code)
        if self.arguments.dry_run:
            return code
        if answer.error is None:
            _error_file(folder).unlink(missing_ok=True)
            return code
        say([f"{folder.name} has failed; the cause follows at the end"])
        with replacing(_error_file(folder)) as temporary:
            text = f"{' '.join(answer.error.split())}\n{answer.details}"
            temporary.write_text(text, encoding="utf-8", errors="replace")
        return code


def _settings(arguments: dict[str, Any]) -> CTConfig:
    settings = config.validate(CTConfig, config.tree_of(arguments), Path.cwd())
    settings.solver.placement()
    Settings(**settings.arguments(options_of(Settings)))
    return settings


def _status_if_done(arguments: dict[str, Any]) -> str | None:
    """How that command's run ended, if it is to be kept and was of that scan with those options."""
    if not arguments["resume"]:
        return None
    folder, settings = arguments["output"], _settings(arguments)
    try:
        status = _report_in(folder)["status"]
        saved = config.validate(CTConfig, config.read(folder / "config.toml"), folder)
    except (OSError, ValueError, KeyError):
        return None
    is_same = saved.model_dump(exclude=_INCIDENTAL) == settings.model_dump(exclude=_INCIDENTAL)
    if saved.input and settings.input:  # The scans may have been moved since.
        is_same &= saved.input.samefile(settings.input) if saved.input.exists() else True
    return status if is_same and status != "interrupted" else None


def _changed_since(scan: Path, report: Path) -> bool:
    """Whether a file of the scan was written after the report. Results within it do not count."""
    files = without_outputs([*scan.iterdir()]) if scan.is_dir() else [scan]
    return any(each.stat().st_mtime > report.stat().st_mtime for each in files if each.is_file())


def _is_joined(folder: Path, parts: list[Path], formats: Any, window: Any) -> bool:
    """Whether the folder has the parts as they are now, in those formats."""
    try:
        report, made = _report_in(folder), (folder / "report.json").stat().st_mtime
    except (OSError, ValueError):
        return False
    if "parts" not in report:
        raise FileExistsError(
            f"{folder} already holds a result: pass {named('overwrite', True)}, or another "
            f"{named('output')}"
        )
    names = file_names(chosen_formats(formats, 0)) if formats else []
    return (
        [*report["parts"]] == [part.name for part in parts]
        and all((part / "report.json").stat().st_mtime <= made for part in parts)
        and all((folder / name).exists() for name in names)
        and (window is None or report.get("window") == [*window])
    )


def _report_in(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "report.json").read_bytes())


def _error_file(folder: Path) -> Path:
    return folder.absolute().with_name(f"{folder.absolute().name}.error.txt")


def _error_of(folder: Path) -> str:
    return _error_file(folder).read_text(encoding="utf-8").partition("\n")[0]


def _report(samples: list[Sample], folders: list[Path], root: Path | None, quiet: bool) -> None:
    """Name each failure once. Several samples also get their page in `root`."""
    entries = []
    for sample, folder in zip(samples, folders, strict=True):
        if _error_file(folder).exists():
            entries.append(Entry(sample.name, error=_error_of(folder)))
            tell("error", f"{sample.name}: {entries[-1].error}")
        else:
            report = _report_in(folder)
            size = " × ".join(map(str, report.get("grid", {}).get("shape", ())))
            entries.append(Entry(sample.name, verdict(report, size), report["warnings"]))
    if root is None:
        _error_file(folders[0]).unlink(missing_ok=True)
        say(
            [f"wrote the joined volume in {folders[0]}", entries[0].verdict]
            * (not entries[0].error)
        )
        return
    failed, warned = (
        sum(e.error is not None for e in entries),
        sum(bool(e.warnings) for e in entries),
    )
    summary = f"{counted(len(entries) - failed, 'result')} of {len(entries)} scans"
    summary += f", {warned} with warnings" * bool(warned) + f"; {failed} failed" * bool(failed)
    with (output := OutputFolder(root)).held():
        output.write({"index.html": partial(save_overview, entries, summary)})
    if not quiet:
        print(f"\n{summary}: see {output.paths['index.html']}")
