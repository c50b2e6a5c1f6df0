"""Reconstruct many scans: each gets a folder of its own, and one page shows them all."""

import argparse
import contextlib
import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..atomic import replacing
from ..ct.settings import Settings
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
        batch = _Batch(arguments, settings, ranks, worker)
        runs = [run for pair in zip(samples, folders, strict=True) for run in _runs(*pair)]
        for number, (scan, folder, is_part) in ranks.mine([*enumerate(runs, 1)]):
            say([f"\n[{number}/{len(runs)}] {scan}"])
            if batch.reconstruct(scan, folder, is_part) == _INTERRUPTED:
                raise KeyboardInterrupt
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


def _runs(sample: Sample, folder: Path) -> list[tuple[Path, Path, bool]]:
    """Each scan of the sample, its output folder, and whether it is only a part."""
    if len(sample.scans) == 1:
        return [(sample.scans[0], folder, False)]
    names = names_of(sample.scans)
    return [(scan, folder / "parts" / n, True) for scan, n in zip(sample.scans, names, strict=True)]


@dataclass
class _Batch:
    """One rank's share of the work.

    Attributes:
        worst: The highest exit code so far.
    """

    arguments: argparse.Namespace
    settings: CTConfig
    ranks: Ranks
    worker: Worker
    worst: int = 0

    def reconstruct(self, scan: Path, folder: Path, is_part: bool) -> int:
        """Skip a scan that is done, and resume one that is not. Returns its exit code."""
        given = self.arguments
        own: dict[str, Any] = vars(given) | {".input": scan, "scans": None, "output": folder}
        if is_part:  # The formats are for the joined volume.
            own["set"] = [each for each in given.set if not each.startswith(("formats", "window"))]
            own |= {".formats": "npy", ".window": None}
        own |= {"resume": given.resume or not given.overwrite, "sharers": self.ranks.local}
        if self.settings.solver.device == "cuda" and self.ranks.count > 1:
            own["set"] = [*own["set"], f"solver.device=cuda:{torch.cuda.current_device()}"]
        if own["resume"] and (status := _status_if_done(folder, _settings(own))):
            say([f"{folder} is done already"])
            answer = Answer(EXIT_CODES.get(status, 0))
        elif (answer := self.worker.run(folder.name, own)).code < 0:
            tell("warning", f"{folder.name}: {answer.error}; it is resumed once")
            answer = self.worker.run(folder.name, own | {"resume": True})
        if given.dry_run and answer.error:
            tell("error", f"{folder.name}: {answer.error}")
        return self._keep(answer, folder)

    def join(self, sample: Sample, folder: Path) -> None:
        from ..ct.joining import join

        given, parts = self.arguments, [part for _, part, _ in _runs(sample, folder)]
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


def _status_if_done(folder: Path, settings: CTConfig) -> str | None:
    """How the folder's run ended, if it has ended and was of that scan with those options."""
    try:
        status = _report_in(folder)["status"]
        saved = config.validate(CTConfig, config.read(folder / "config.toml"), folder)
    except (OSError, ValueError, KeyError):
        return None
    is_same = saved.model_dump(exclude=_INCIDENTAL) == settings.model_dump(exclude=_INCIDENTAL)
    if saved.input and settings.input:  # The scans may have been moved since.
        is_same &= saved.input.samefile(settings.input) if saved.input.exists() else True
    return status if is_same and status != "interrupted" else None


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
