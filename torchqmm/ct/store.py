"""Where blocks go once solved, and what a resumed run finds of them."""

import dataclasses
import functools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ..atomic import remove_folder
from ..io.reports.job import Job
from ..io.reports.volume import Volume
from ..kernels.runtime import memory
from ..kernels.runtime.team import ALONE
from ..solvers import finished
from ..solvers.checkpoint import OtherProblemError
from ..solvers.result import Result, combined
from ..spans import as_slice, common
from ..tomography.preparation import Prepared
from . import unplanned
from .plan import Plan, Slab
from .preview import as_volume
from .review import Review


class Store:
    """With a job, slabs are files among its checkpoints; else they fill a volume in memory."""

    def __init__(self, job: Job | None) -> None:
        self.job, self.team = job, job.team if job else ALONE
        self._volume: Tensor | None = None
        self._solved: dict[Slab, tuple[Result, Review]] = {}

    @functools.cached_property
    def folder(self) -> Path:
        """Without a job it is temporary, and lasts as long as the store."""
        if self.job is not None:
            return self.job.checkpoints
        self._temporary = tempfile.TemporaryDirectory(prefix="torchqmm-")
        return Path(self._temporary.name)

    @property
    def staged(self) -> Path:
        """Where a scan's plain copy goes. Each run makes its own, in case the scan has changed."""
        return self.folder / "staged"

    def drop_staged(self) -> None:
        if self.team.leads and (self.job is not None or "folder" in vars(self)):
            remove_folder(self.staged)

    def saved_plan(self) -> Plan | None:
        return Plan.load(self.folder / "plan.json") if self._holds("plan.json") else None

    def keep(self, plan: Plan) -> None:
        self._plan = plan
        if self.job is not None and self.team.leads:
            if not self._holds("plan.json"):
                unplanned.set_aside(self.folder)
            for path in self.folder.glob("unfinished-*.npz"):
                path.unlink()
            plan.save(self.folder / "plan.json")

    def solved(self, slab: Slab, identity: str) -> tuple[Result | None, Review | None]:
        """The slab's own slices, if an earlier run has solved them. Format 2 has no review."""
        if not self._holds(name := f"slab-{slab.kept.start}.npz"):
            return None, None
        result, saved = finished.load(self.folder / name, identity)
        return result, Review(**saved["review"]) if "review" in saved else None

    def checkpointed(self, solve: Callable[..., Result], slab: Slab, block: Prepared) -> Result:
        """Call `solve` with the options that save it, and continue it if it was begun."""
        if self.job is None:
            return solve()
        options = self.job.options(self._run_file(slab))
        if (start := unplanned.start(self.folder, slab.solved, block)) is not None:
            solve = partial(solve, x0=start)
            try:
                return solve(**options)
            except OtherProblemError:
                options["checkpoint"].unlink()
        return solve(**options)

    def write(self, slab: Slab, result: Result, review: Review, identity: str) -> None:
        """Take a result for the slab's own slices."""
        if self._plan.thickness is None and not (self.job and self.job.part):
            self._solved[slab] = result, review
            return
        x, objective = result.x.detach().cpu(), result.objective.detach().cpu()
        self._solved[slab] = (
            dataclasses.replace(result, x=torch.empty(0), objective=objective),
            review,
        )
        if self.job is None:
            if self._volume is None:
                shape = len(range(*self._plan.rows)), *x.shape[1:]
                memory.require(shape[0] * x[0].nbytes, "cpu", "the volume", "give an `output`")
                self._volume = x.new_zeros(shape)
            self._volume[as_slice(slab.kept)] = x
            return
        unfinished = result.status._resumable
        path = self.folder / f"{'unfinished' if unfinished else 'slab'}-{slab.kept.start}.npz"
        finished.save(path, identity, result, review=vars(review))
        if not unfinished:
            (self.folder / self._run_file(slab)).unlink(missing_ok=True)

    def gathered(self) -> tuple[Result, Volume, list[tuple[Result, Review]]]:
        """Of the whole team, up to the first slab that an interruption left out.

        For slabs, the history is that of the one that took longest, and x is there only if the
        volume is in memory.
        """
        solved = {}
        for slab in self._plan.slabs():
            if slab in self._solved:
                solved[slab] = self._solved[slab]
            elif self.job is not None and (path := self._file(slab)).exists():
                result, saved = finished.load(path)
                solved[slab] = (
                    dataclasses.replace(result, x=torch.empty(0)),
                    Review(**saved["review"]),
                )
            else:
                break
        results, parts = [result for result, _ in solved.values()], [*solved.values()]
        if results[0].x.numel():
            return results[0], Volume.of(results[0].x), parts
        if self._volume is not None:
            return combined(self._volume, results), Volume.of(self._volume), parts
        return combined(torch.empty(0), results), self._on_disk([*solved]), parts

    def _on_disk(self, slabs: list[Slab]) -> Volume:
        like, whole = finished.load(self._file(slabs[0]))[0].x, self._plan.thickness is None
        shape, dtype = (
            like.shape if whole else (len(range(*self._plan.rows)), *like.shape[1:]),
            like.dtype,
        )
        spans = {slab: range(len(as_volume(like))) if whole else slab.kept for slab in slabs}
        values = functools.lru_cache(1)(
            lambda slab: as_volume(finished.load(self._file(slab))[0].x)
        )

        def read(_: int, span: range) -> Tensor:
            out = torch.zeros(len(span), *shape[-2:], dtype=dtype)
            for slab, held in spans.items():
                if own := common(span, held):
                    out[as_slice(own, span.start)] = values(slab)[as_slice(own, held.start)]
            if span.stop >= held.stop:
                values.cache_clear()
            return out

        return Volume(tuple(shape), dtype, read)

    def _file(self, slab: Slab) -> Path:
        name = f"slab-{slab.kept.start}.npz"
        return self.folder / (name if self._holds(name) else f"unfinished-{slab.kept.start}.npz")

    def _run_file(self, slab: Slab) -> str:
        return "run.npz" if self._plan.thickness is None else f"run-{slab.kept.start}.npz"

    def _holds(self, name: str) -> bool:
        return self.job is not None and (self.folder / name).exists()
