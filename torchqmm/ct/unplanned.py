"""Resume a run whose folder has no plan, as with slabs of format 1.

What it decided is not known, and may not be what the survey decides now. So its slices are not
taken as they are: each block starts from them, and is solved again.
"""

import shutil
from pathlib import Path

import torch
from torch import Tensor

from .. import archive
from ..solvers.checkpoint import saved_run
from ..tomography.preparation import Prepared

_OVERLAP = 3  # The slices that a run of such a slab holds before its own.


def set_aside(folder: Path) -> None:
    for path in [*folder.glob("slab-*.npz"), *folder.glob("run-*.npz")]:
        path.replace(folder / f"earlier-{path.name}")
    if (whole := folder / "run.npz").exists():  # This one also stays, in case it fits exactly.
        shutil.copy(whole, folder / "earlier-run-0.npz")


def start(folder: Path, slices: range, block: Prepared) -> Tensor | None:
    """What was set aside of these slices, and zero for the others; `None` if nothing was."""
    found, shape = None, block.operator.in_shape
    for path in sorted(folder.glob("earlier-*.npz")):  # A finished slab comes last, and counts.
        _, kind, number = path.stem.split("-")
        first = int(number) if kind == "slab" else max(0, int(number) - _OVERLAP)
        if first >= slices.stop:
            continue
        saved = archive.load(path, "slab", 1) if kind == "slab" else saved_run(path)
        x = saved["x"].reshape(-1, *saved["x"].shape[-2:])[max(0, slices.start - first) :]
        if len(x) and x.shape[1:] == shape[-2:]:
            found = torch.zeros(shape).to(block.sinogram) if found is None else found
            target = found.view(-1, *shape[-2:])[max(0, first - slices.start) :][: len(x)]
            target.copy_(x[: len(target)])
    return found
