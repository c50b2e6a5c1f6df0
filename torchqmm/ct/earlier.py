"""Take up the unfinished runs of earlier releases, whose folders are laid out in other ways."""

import shutil
from pathlib import Path

import torch
from torch import Tensor

from .. import archive
from ..atomic import remove_folder
from ..solvers.checkpoint import save_iterate, saved_run
from .corrected import Corrected

_OTHER_PASSES = "fbp", "thin", "whole", "whole-rough", "around", "chords", "inside", "region"
_OVERLAP = 3  # The slices that a run of such a slab holds before its own.


def take_up_passes(folder: Path) -> None:
    """With a plan of format 3, a cone on disk had a solver of its own. Its corrected data serve
    as they are. Its last iterate and its history become a checkpoint, and the rest is dropped."""
    passes = folder / "passes"
    if (passes / "region").exists():  # It has deleted the data, so they must be corrected again.
        remove_folder(passes / "corrected")
        remove_folder(passes / "data")
    for name in _OTHER_PASSES:
        remove_folder(passes / name)
    if (record := passes / "run.npz").exists():
        saved = archive.load(record, "streamed run", 1)
        x = {"slabs": (last := saved["state"]["x"]), "axis": 0}
        save_iterate(folder / "run.npz", x, saved["monitor"])
        for path in passes.glob("step-*"):
            if path.name != last.rpartition(".")[0]:
                remove_folder(path)
        record.unlink()


def set_aside(folder: Path) -> None:
    """A run with no plan, as with slabs of format 1, may have decided otherwise than the survey
    does now. So its slices are not taken as they are: each block starts from them."""
    for path in [*folder.glob("slab-[0-9]*.npz"), *folder.glob("run-[0-9]*.npz")]:
        path.replace(folder / f"earlier-{path.name}")
    if (whole := folder / "run.npz").exists():  # This one also stays, in case it fits exactly.
        shutil.copy(whole, folder / "earlier-run-0.npz")


def start(folder: Path, slices: range, block: Corrected) -> Tensor | None:
    """What was set aside of these slices, and zero for the others; `None` if nothing was."""
    found, shape = None, block.operator.in_shape
    # A finished slab comes last, and counts.
    for path in sorted(folder.glob("earlier-*-[0-9]*.npz")):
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
