"""Stream a tall stack through memory, a slab of slices at a time."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import archive
from ..solvers.result import History, Result, Status, combined
from .job import Job

Slab = Callable[[range], tuple[Tensor, Callable[[dict[str, Any]], Result]]]
"""For some detector rows: their data, and a function that solves for them, given options."""

_OVERLAP = 3  # Slices solved and dropped at each side, since the regularizer joins slices.


def solve_in_slabs(slab: Slab, rows: range, thickness: int, settings: str, job: Job) -> Result:
    """The image is mapped to a file; the history is that of the slab that took longest."""
    volume, done = None, []
    for first in range(0, len(rows), thickness):
        before = min(first, _OVERLAP)
        data, solve = slab(rows[first - before : first + thickness + _OVERLAP])
        identity = hashlib.sha256(settings.encode() + data.numpy().tobytes()).hexdigest()
        path = job.checkpoints / f"slab-{first}.npz"
        if path.exists():
            saved = archive.load(path, "slab", 1)
            if saved["identity"] != identity:
                raise ValueError(
                    f"{path} is from a different problem: pass --overwrite to start afresh"
                )
        else:
            options = job.options(f"run-{first}.npz")
            result = solve(options)
            saved = {
                "identity": identity,
                "x": result.x[before : before + thickness].cpu(),
                "status": result.status.value,
                "objective": result.objective.cpu(),
                "history": vars(result.history),
            }
            if not result.status._resumable:
                archive.save(path, "slab", 1, saved)
                options["checkpoint"].unlink(missing_ok=True)
        x = saved.pop("x").numpy()
        if volume is None:
            job.checkpoints.mkdir(exist_ok=True)
            volume = np.lib.format.open_memmap(
                job.checkpoints / "volume.npy", "w+", x.dtype, (len(rows), *x.shape[1:])
            )
        volume[first : first + thickness] = x
        status = Status(saved["status"])
        done.append(
            Result(torch.empty(0), saved["objective"], (status,), History(**saved["history"]))
        )
        if status == Status.INTERRUPTED:
            break
    return combined(torch.from_numpy(np.asarray(volume)), done)
