"""Recognize a run's files by their content, where no record lists them.

The first two releases kept no record. A file of theirs counts as ours only if it begins as ours of
that name do, and if the file that such a run writes last is there too.
"""

import contextlib
import re
from pathlib import Path

_HEAD = 1 << 20  # The bytes of a file that are searched.
_PLOT, _PNG, _ARCHIVE = rb"Matplotlib", rb"\A\x89PNG", rb"\APK.*tree\.npy"
_REPORT = rb'"format_version": 1,\s+"status":.*"diagnosis":'
_PREVIEWS = {"preview.png": _PLOT, "preview-first.png": _PLOT}
_ANY_RUN = _PREVIEWS | {
    "report.json": _REPORT,
    "result.npy": rb"\A\x93NUMPY",
    "convergence.png": _PLOT,
    "config.toml": rb"\Aformat_version = 1\s+task = .*\ncontraction = ",
}
_SCAN = {
    "result.tif": rb"ImageJ=.*\nspacing=.*tifffile\.py",
    "result.h5": rb"pixel_size_units",
    "result.zarr": rb'"name": "result",\s+"type": "mean"',
    "report.html": rb"<title>torchqmm</title>",
    "segmentation.png": _PNG,
}
_PICTURE = {"result.tif": rb"tifffile\.py", "result.png": _PNG}
_DRAWING = {"positions.csv": rb"\A.{0,3}name,x", "layout.svg": _PLOT}
# A file, a pattern in it that shows what kind of run wrote it, and what such a run leaves.
_KINDS = [
    ("report.json", _REPORT, _ANY_RUN),
    ("report.json", _REPORT + rb'.*"pixel_size":', _SCAN),
    ("report.json", _REPORT + rb'(?!.*"pixel_size":).*"(weight|ssim)":', _PICTURE),
    ("report.json", _REPORT + rb'.*"nodes":', _DRAWING),
    ("transform.npz", _ARCHIVE, {"transform.npz": _ARCHIVE, "transform.png": _PLOT}),
    ("prior.npz", _ARCHIVE, {"prior.npz": _ARCHIVE}),
]


def unrecorded_outputs(folder: Path) -> list[str]:
    """The names of the files in the folder that a run without a record has written."""
    kinds = [files for last, pattern, files in _KINDS if _matches(folder / last, pattern)]
    if holds_checkpoints(folder / "checkpoint"):
        kinds.append(_PREVIEWS)
    return [name for files in kinds for name in files if _matches(folder / name, files[name])]


def could_be_output(path: Path) -> bool:
    """Whether the file is of the type that a run writes under its name."""
    if path.suffix == ".png":
        return _matches(path, _PNG)
    patterns = [files[path.name] for _, _, files in _KINDS if path.name in files]
    return not patterns or any(_matches(path, pattern) for pattern in patterns)


def holds_checkpoints(folder: Path) -> bool:
    """Whether the folder has a plan, a saved run or a staged copy of a scan that is ours."""
    patterns = {
        "plan.json": rb'\A\{"format_version": \d+, "identity":',
        "run.npz": _ARCHIVE,
        "run-*.npz": _ARCHIVE,
        "slab-*.npz": _ARCHIVE,
        "tile-*.npz": _ARCHIVE,
        "staged/*/*-*.json": rb'"raw"',
    }
    return any(
        _matches(path, pattern)
        for name, pattern in patterns.items()
        for path in (*folder.glob(name), *folder.glob(f"channel-*/{name}"))
    )


def _matches(path: Path, pattern: bytes) -> bool:
    path = path / ".zattrs" if path.suffix == ".zarr" else path
    if path.is_file():
        with contextlib.suppress(OSError), path.open("rb") as file:
            return re.search(pattern, file.read(_HEAD), re.DOTALL) is not None
    return False
