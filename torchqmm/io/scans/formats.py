"""The table of scan formats."""

from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from ..files import note_data_file, reading, without_outputs
from .source import Source

FOLDER = "a folder"
_HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
_TIFF, _TABLES = (".tif", ".tiff"), (".csv", ".tsv", ".txt", ".dat")
_PICTURES = (*_TIFF, ".png", ".bmp", ".fits", ".fit", ".fts", ".edf")
_STRAYS = 6  # Pictures that may lie beside a scan's file, such as those of an earlier result.


class Format(NamedTuple):
    """A reader, whose module's `open_scan(path, variable)` gives `None` for another layout."""

    module: str
    suffixes: tuple[str, ...]
    looks_like: str


# They are tried in this order, and a module is imported only to try it.
FORMATS = [
    Format("exchange", _HDF5, "/exchange/data (Data Exchange)"),
    Format("cil", _HDF5, "CIL's layout"),
    Format("nexus", _HDF5, "an image_key (NXtomo)"),
    Format("nxdata", _HDF5, "an array of frames"),
    Format("zeiss", (".txrm",), "projections"),
    Format("mrc", (".mrc", ".mrcs", ".st", ".ali"), "a tilt series"),
    Format("matlab", (".mat",), "a sinogram"),
    Format("npy", (".npy",), "an array"),
    Format("ome", _TIFF, "OME's planes"),
    Format("stack", _PICTURES, "pictures"),
    Format("table", _TABLES, "a table"),
    Format("nikon", (".xtekct", FOLDER), "an .xtekct"),
    Format("skyscan", (".log", FOLDER), "a SkyScan log"),
    Format("folder", (FOLDER,), "a numbered series of pictures"),
]


def open_source(path: Path, variable: str | None = None) -> Source:
    if path.is_dir() and (only := _only_scan(path)):
        with reading(only):
            return open_source(only, variable)
    suffix = FOLDER if path.is_dir() else path.suffix.lower()
    note_data_file(path)
    candidates = [each for each in FORMATS if suffix in each.suffixes]
    for each in candidates:
        if source := import_module(f".{each.module}", __package__).open_scan(path, variable):
            return source
    if candidates:
        wanted = [each.looks_like for each in candidates]
        raise ValueError(
            f"it has neither {' nor '.join(wanted)}" if wanted[1:] else f"it is not {wanted[0]}"
        )
    known = dict.fromkeys(suffix for each in FORMATS for suffix in each.suffixes)
    raise ValueError(f"its type is unknown; the known ones are {', '.join(known)}")


def _only_scan(folder: Path) -> Path | None:
    """The file of a whole scan, if a folder has that in place of a series of pictures."""
    files = sorted(path for path in folder.glob("[!.]*") if path.is_file())
    files = without_outputs(files) or files
    pictures = [path for path in [*files, *folder.glob("*/*")] if path.suffix.lower() in _PICTURES]
    whole = {s for each in FORMATS if FOLDER not in each.suffixes for s in each.suffixes}
    scans = [path for path in files if path.suffix.lower() in whole - {*_PICTURES, *_TABLES}]
    if len(pictures) > _STRAYS or not scans:
        return pictures[0] if len(pictures) == 1 else None
    # A NeXus file links to the other files, which hold its frames.
    headers = [path for path in scans if path.suffix.lower() in (".nxs", ".nx")]
    if len(headers or scans) > 1:
        names = " or ".join(each.name for each in (headers or scans)[:2])
        raise ValueError(f"it holds several scans: name one, as {names}")
    return (headers or scans)[0]
