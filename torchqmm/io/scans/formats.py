"""The table of scan formats."""

from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from .source import Source

FOLDER = "a folder"
_HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")


class Format(NamedTuple):
    """The module, here, has `open_scan(path, variable)`, which gives `None` for another layout."""

    module: str
    suffixes: tuple[str, ...]
    looks_like: str


# They are tried in this order, and a module is imported only to try it.
FORMATS = [
    Format("exchange", _HDF5, "/exchange/data (Data Exchange)"),
    Format("nexus", _HDF5, "an image_key (NXtomo)"),
    Format("matlab", (".mat",), "a sinogram"),
    Format("npy", (".npy",), "an array"),
    Format("stack", (".tif", ".tiff", ".png"), "pictures"),
    Format("table", (".csv", ".tsv", ".txt", ".dat"), "a table"),
    Format("folder", (FOLDER,), "a numbered series of pictures"),
]


def open_source(path: Path, variable: str | None = None) -> Source:
    suffix = FOLDER if path.is_dir() else path.suffix.lower()
    candidates = [each for each in FORMATS if suffix in each.suffixes]
    for each in candidates:
        if source := import_module(f".{each.module}", __package__).open_scan(path, variable):
            return source
    if candidates:
        raise ValueError(f"it has neither {' nor '.join(each.looks_like for each in candidates)}")
    known = dict.fromkeys(suffix for each in FORMATS for suffix in each.suffixes)
    raise ValueError(f"its type is unknown; the known ones are {', '.join(known)}")
