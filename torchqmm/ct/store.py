"""Where blocks go once solved, and what a resumed run finds of them."""

import dataclasses
import functools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import archive
from ..atomic import remove_folder
from ..io.reports.job import Job
from ..io.volumes.volume import Volume
from ..kernels.runtime import memory
from ..kernels.runtime.ranks import ALONE
from ..solvers import finished
from ..solvers.checkpoint import OtherProblemError, save_iterate, saved_run
from ..solvers.result import RESUMABLE, Result, combined, with_x
from ..spans import as_slice, common
from ..storage.base import Storage
from ..storage.disk import Disk
from ..storage.host import Host
from . import earlier
from .corrected import Corrected
from .plan import Plan, Slab
from .preview import as_volume
from .review import Review

_DURABLE = 1 << 28  # Voxels. A smaller run is soon done again, and flushing would slow it.


class Store:
    """With a job, slabs are files among its checkpoints; else they fill a volume in memory."""

    def __init__(self, job: Job | None) -> None:
        self.job, self.ranks = job, job.ranks if job else ALONE
        self._volumes: dict[str, Tensor | Volume] = {}  # The image "x", and any "noise".
        self._solved: dict[Slab, tuple[Result[Any], Review]] = {}  # With no x if it is elsewhere.

    @functools.cached_property
    def folder(self) -> Path:
        """The checkpoints' folder. Without a job it is temporary, and goes with the store."""
        if self.job is not None:
            return self.job.checkpoints
        self._temporary = tempfile.TemporaryDirectory(prefix="torchqmm-")
        return Path(self._temporary.name)

    @property
    def staged(self) -> Path:
        """Where a scan's plain copy goes. Each run makes its own, in case the scan has changed."""
        return self.folder / "staged"

    def drop_staged(self) -> None:
        if self.ranks.is_first and (self.job is not None or "folder" in vars(self)):
            remove_folder(self.staged)

    def storage(self, device: torch.device, voxels: int) -> Storage:
        """The one that the plan names, for a volume of that size."""
        if self._plan.storage == "host":
            return Host(device)
        return Disk(self.folder / "passes", device, self.ranks, durable=voxels > _DURABLE)

    def scratch(self, device: torch.device) -> Storage:
        """Another of that kind, for work that a resumed run begins anew."""
        if self._plan.storage == "host":
            return Host(device)
        with self.ranks.first_goes_ahead():
            if self.ranks.is_first:
                remove_folder(self.folder / "passes" / "scratch")
        return Disk(self.folder / "passes" / "scratch", device, self.ranks)

    def once(self, name: str, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """What the function makes. The other ranks and a resumed run read it from a file."""
        path = self.folder / "passes" / f"{name}.npz"
        with self.ranks.first_goes_ahead():
            if not path.exists():
                archive.save(path, name, 1, {"content": make()})
        return archive.load(path, name, 1)["content"]

    def saved_plan(self) -> Plan | None:
        return Plan.load(self.folder / "plan.json") if self._holds("plan.json") else None

    def keep(self, plan: Plan) -> None:
        self._plan = plan
        if self.job is not None and self.ranks.is_first:
            if not self._holds("plan.json"):
                earlier.set_aside(self.folder)
            earlier.take_up_passes(self.folder)
            for path in self.folder.glob("unfinished-[0-9]*.npz"):
                path.unlink()
            plan.save(self.folder / "plan.json")

    def solved(self, slab: Slab, identity: str) -> tuple[Result | None, Review | None]:
        """The slab's own slices, if an earlier run has solved them. Format 2 has no review."""
        if not self._holds(name := f"slab-{slab.kept.start}.npz"):
            return None, None
        result, saved = finished.load(self.folder / name, identity)
        return result, Review(**saved["review"]) if "review" in saved else None

    def checkpointed(
        self, solve: Callable[..., Result[Any]], slab: Slab, block: Corrected
    ) -> Result[Any]:
        """Call `solve` with the options that save it, and continue it if it was begun."""
        if self.job is None:
            return solve()
        options = self.job.options(self._run_file(slab))
        if (start := earlier.start(self.folder, slab.solved, block)) is not None:
            solve = partial(solve, x0=start)
        try:
            return solve(**options)
        except OtherProblemError:
            # The plan has shown that the scan and the options are the same. So the corrections
            # were rounded otherwise, by another release or machine, and the iterate is still good.
            path = options["checkpoint"]
            if start is not None:
                path.unlink()
            elif self._plan.storage != "disk" or self._plan.region_fits:
                run = saved_run(path)
                save_iterate(path, run["x"], run["monitor"])
                del run
            else:
                raise
        return solve(**options)

    def write(
        self,
        slab: Slab,
        result: Result[Any],
        review: Review,
        identity: str,
        noise: Tensor | Volume | None = None,
    ) -> None:
        """Take a result for the slab's own slices. Its x is a tensor, or a volume on disk, and so
        is any map of its noise."""
        more = {} if noise is None else {"noise": noise}
        alone = self._plan.thickness is None and not (self.job and self.job.part)
        if alone or isinstance(result.x, Volume):
            self._solved[slab], self._volumes = (result, review), more
            return
        objective = result.objective.detach().cpu()
        self._solved[slab] = dataclasses.replace(result, x=None, objective=objective), review
        if self.job is None:
            for name, values in {"x": result.x, **more}.items():
                self._fill(name, slab, values)
            return
        unfinished = result.status in RESUMABLE
        path = self.folder / f"{'unfinished' if unfinished else 'slab'}-{slab.kept.start}.npz"
        finished.save(path, identity, result, review=vars(review), **more)
        if not unfinished:
            (self.folder / self._run_file(slab)).unlink(missing_ok=True)

    def _fill(self, name: str, slab: Slab, values: Any) -> None:
        """Put a slab's slices into the volume of that name, which is in memory."""
        if not isinstance(whole := self._volumes.get(name), Tensor):
            shape = len(range(*self._plan.rows)), *values.shape[1:]
            memory.require(shape[0] * values[0].nbytes, "cpu", "the volume", "give an `output`")
            whole = self._volumes[name] = values.new_zeros(shape, device="cpu")
        whole[as_slice(slab.kept)] = values.detach().cpu()

    def noise(self, slabs: int) -> Tensor | Volume:
        """The noise map of the first so many slabs."""
        if "noise" in self._volumes:
            return self._volumes["noise"]
        return self._on_disk(self._plan.slabs()[:slabs], lambda _, saved: saved["noise"])

    def gathered(self) -> tuple[Result[Tensor | Volume], list[tuple[Result[Any], Review]]]:
        """The result of all the ranks' slabs, up to the first that an interruption left out; and
        each slab's own. The history is that of the slab that took longest."""
        solved = {}
        for slab in self._plan.slabs():
            if slab in self._solved:
                solved[slab] = self._solved[slab]
            elif self.job is not None and (path := self._file(slab)).exists():
                result, saved = finished.load(path)
                solved[slab] = with_x(result, None), Review(**saved["review"])
            else:
                break
        results, parts = [result for result, _ in solved.values()], [*solved.values()]
        if results[0].x is not None:
            return results[0], parts
        whole = self._volumes.get("x")
        whole = self._on_disk([*solved], lambda result, _: result.x) if whole is None else whole
        return combined(whole, results), parts

    def _on_disk(self, slabs: list[Slab], pick: Callable[..., Tensor]) -> Volume:
        """The volume of what the function picks from all that each slab's file holds."""
        like, whole = pick(*finished.load(self._file(slabs[0]))), self._plan.thickness is None
        shape, dtype = (
            like.shape if whole else (len(range(*self._plan.rows)), *like.shape[1:]),
            like.dtype,
        )
        spans = {slab: range(len(as_volume(like))) if whole else slab.kept for slab in slabs}
        values = functools.lru_cache(1)(
            lambda slab: as_volume(pick(*finished.load(self._file(slab))))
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
