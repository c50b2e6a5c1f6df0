"""Where blocks go once solved, and what a resumed run finds of them."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import archive
from ..io.reports.job import Job
from ..naming import named
from ..solvers.checkpoint import OtherProblemError
from ..solvers.result import History, Result, Status, combined
from ..tomography.preparation import Prepared
from . import unplanned
from .plan import Plan, Slab

_KIND, _FORMAT = "slab", 2


class Store:
    """With a job, the volume is mapped to a file among its checkpoints; else it is in memory."""

    def __init__(self, job: Job | None) -> None:
        self.job = job
        self._volume: Tensor | None = None
        self._results: list[Result] = []

    @property
    def folder(self) -> Path:
        assert self.job is not None
        return self.job.checkpoints

    @property
    def resumable(self) -> bool:
        """One block's failure must not cost the others their checkpoints."""
        return any(result.status._resumable for result in self._results)

    def saved_plan(self) -> Plan | None:
        return Plan.load(self.folder / "plan.json") if self._holds("plan.json") else None

    def begin(self, plan: Plan) -> None:
        self._plan = plan
        if self.job is not None and not self._holds("plan.json"):
            unplanned.set_aside(self.folder)
            plan.save(self.folder / "plan.json")

    def finished(self, slab: Slab, identity: str) -> Result | None:
        """The slab's own slices, if an earlier run has solved them."""
        if not self._holds(name := f"slab-{slab.kept.start}.npz"):
            return None
        saved = archive.load(self.folder / name, _KIND, _FORMAT)
        if saved["identity"] != identity:
            raise OtherProblemError(
                f"{self.folder / name} is from a different problem: "
                f"pass {named('overwrite', True)} to start afresh"
            )
        status, history = Status(saved["status"]), History(**saved["history"])
        return Result(
            saved["x"], saved["objective"], (status,), history, remaining=saved["remaining"]
        )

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

    def write(self, slab: Slab, result: Result, identity: str) -> None:
        """Take a result for the slab's slices: those that were solved, or only its own."""
        if self._plan.thickness is None:
            self._results.append(result)
            return
        x = result.x.detach().cpu()
        x = x[slab.crop()] if len(x) > len(slab.kept) else x
        name = f"slab-{slab.kept.start}.npz"
        if self.job is not None and not (result.status._resumable or self._holds(name)):
            content: dict[str, Any] = {
                "identity": identity,
                "x": x,
                "status": result.status.value,
            }
            content |= {"objective": result.objective, "history": vars(result.history)}
            content["remaining"] = result.remaining
            archive.save(self.folder / name, _KIND, _FORMAT, content)
            (self.folder / self._run_file(slab)).unlink(missing_ok=True)
        if self._volume is None:
            self._volume = self._blank((len(range(*self._plan.rows)), *x.shape[1:]), x)
        self._volume[slab.kept.start : slab.kept.stop] = x
        objective = result.objective.detach().cpu()
        self._results.append(dataclasses.replace(result, x=torch.empty(0), objective=objective))

    def result(self) -> Result:
        """For slabs, the history is that of the one that took longest."""
        return self._results[0] if self._volume is None else combined(self._volume, self._results)

    def _run_file(self, slab: Slab) -> str:
        return "run.npz" if self._plan.thickness is None else f"run-{slab.kept.start}.npz"

    def _holds(self, name: str) -> bool:
        return self.job is not None and (self.folder / name).exists()

    def _blank(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        if self.job is None:
            return like.new_zeros(shape)
        path = self.folder / "volume.npy"
        path.unlink(missing_ok=True)  # An earlier result may still be mapped to it.
        return torch.from_numpy(
            np.asarray(np.lib.format.open_memmap(path, "w+", like.numpy().dtype, shape))
        )
