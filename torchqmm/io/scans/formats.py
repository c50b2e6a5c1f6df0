"""The table of scan formats, and the scans that a folder holds."""

import re
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from ..files import note_data_file, reading, without_outputs
from . import folder as plain
from . import pictures
from .source import Source
from .vendors.header import is_apart, numbered

FOLDER = "a folder"
_HDF5, _METAIMAGE = (".h5", ".hdf5", ".hdf", ".nxs", ".nx"), (".mha", ".mhd")
_TABLES = (".csv", ".tsv", ".txt", ".dat")
ANGLES = re.compile(r"(.*[-_ ])?(angles|thetas?)\.(npy|mat)")  # Such an array is no scan.
STRAYS = 6  # Pictures that may lie beside a scan's file, such as those of an earlier result.


class Format(NamedTuple):
    """A reader, whose module's `open_scan(path, variable)` gives `None` for another layout."""

    module: str
    suffixes: tuple[str, ...]
    looks_like: str

    @property
    def reader(self) -> ModuleType:
        return import_module(f".{self.module}", __package__)


_RTK = Format("vendors.rtk", (".xml",), "RTK's geometry")
# The headers that lie beside a series of pictures; see `vendors`.
HEADERS = [
    Format("vendors.nikon", (".xtekct", ".xtekhelixct"), "Nikon's settings"),
    Format("vendors.skyscan", (".log",), "a SkyScan log"),
    Format("vendors.waygate", (".pca",), "Waygate's settings"),
    Format("vendors.north_star", (".nsipro",), "a North Star project"),
    Format("vendors.rx_solutions", (".xml", ".csv"), "RX Solutions' geometry"),
    Format("vendors.tescan", (".txt",), "Tescan's settings"),
    Format("vendors.yxlon", (".xml", ".txt"), "Yxlon's parameters"),
    Format("vendors.diondo", (".xml",), "Diondo's settings"),
    _RTK,
    Format("vendors.esrf", (".info",), "the ESRF's description"),
]
# They are tried in this order, and a module is imported only to try it.
FORMATS = [
    Format("exchange", _HDF5, "/exchange/data (Data Exchange)"),
    Format("cil", _HDF5, "CIL's layout"),
    Format("nexus", _HDF5, "an image_key (NXtomo)"),
    Format("nxdata", _HDF5, "an array of frames"),
    Format("zeiss", (".txrm", ".xrm"), "projections"),
    Format("mrc", (".mrc", ".mrcs", ".st", ".ali"), "a tilt series"),
    Format("metaimage", _METAIMAGE, "a MetaImage"),
    Format("matlab", (".mat",), "a sinogram"),
    Format("npy", (".npy",), "an array"),
    Format("ome", (".tif", ".tiff"), "OME's planes"),
    Format("stack", pictures.SUFFIXES, "pictures"),
    Format("table", _TABLES, "a table"),
    Format("folder", (FOLDER,), "a numbered series of pictures"),
]


def open_source(path: Path, variable: str | None = None, has_angles: bool = False) -> Source:
    """Open a scan. If the user `has_angles`, a folder's pictures may do without their header."""
    note_data_file(path)
    if path.is_dir() and (scans := (headers := headers_in(path)) or scan_files_in(path)):
        if len(scans) > 1:
            names = " or ".join(each.name for each in scans[:2])
            raise ValueError(f"it holds several scans: name one, as {names}")
        try:
            with reading(scans[0]):
                return open_source(scans[0], variable)
        except ValueError as error:
            if not (has_angles if headers else len(_frames_among([*path.glob("*/*")])) > STRAYS):
                raise
            source = plain.open_scan(path, variable)
            source.unread = [each for each in source.unread if each != scans[0]]
            source.warnings.append(f"{error}. Only the pictures are read")
            return source
    suffix = FOLDER if path.is_dir() else path.suffix.lower()
    if suffix in _METAIMAGE and len(beside := headers_in(path.parent, [_RTK])) == 1:
        return open_source(beside[0], path.name)
    for each in HEADERS:
        if suffix in each.suffixes and each.reader.prefix_of(path) is not None:
            return each.reader.open_scan(path, variable)
    candidates = [each for each in FORMATS if suffix in each.suffixes]
    for each in candidates:
        if source := each.reader.open_scan(path, variable):
            return source
    if wanted := [each.looks_like for each in candidates or HEADERS if suffix in each.suffixes]:
        raise ValueError(
            f"it has neither {' nor '.join(wanted)}" if wanted[1:] else f"it is not {wanted[0]}"
        )
    known = dict.fromkeys(suffix for each in (*HEADERS, *FORMATS) for suffix in each.suffixes)
    raise ValueError(f"its type is unknown; the known ones are {', '.join(known)}")


def headers_in(folder: Path, formats: list[Format] = HEADERS) -> list[Path]:
    """One header for each scan in the folder.

    A reconstruction repeats its scan's header under a longer name, and a tall sample has one for
    the whole besides those of its parts. Neither has pictures of its own.
    """
    files = sorted(_files_in(folder), key=lambda path: len(path.name))
    for each in formats:
        found: dict[str, Path] = {}
        for path in (path for path in files if path.suffix.lower() in each.suffixes):
            with reading(path):
                if (prefix := each.reader.prefix_of(path)) is not None:
                    found.setdefault(prefix, path)
        if len(found) > 1:
            whole = [path for prefix, path in found.items() if numbered(folder, prefix)]
            # Among several scans, one that has lost its pictures is to fail, and not to vanish.
            lost = [p for p in found.values() if all(is_apart(p, other) for other in whole)]
            return sorted(whole + lost * (len(whole) > 1)) or [*found.values()][:1]
        if found:
            return [*found.values()]
    return []


def scan_files_in(folder: Path) -> list[Path]:
    """The files that each hold a whole scan, unless the folder has a series of pictures."""
    files = _files_in(folder)
    own, below = _frames_among(files), _frames_among([*folder.glob("*/*")])
    whole = {suffix for each in FORMATS for suffix in each.suffixes}
    scans = [p for p in files if p.suffix.lower() in whole - {*pictures.SUFFIXES, *_TABLES, ".xrm"}]
    if len(scans) > 1:
        scans = [path for path in scans if not ANGLES.fullmatch(path.name.lower())] or scans
    if len(below) > STRAYS:  # A bare array may hold only their angles.
        scans = [path for path in scans if path.suffix.lower() not in (".npy", ".mat")]
    if not scans or len(own) > STRAYS:
        every = [path for path in files if path.suffix.lower() in pictures.SUFFIXES]
        lone = own if own and len(every) <= STRAYS else every
        return lone if len(lone) == 1 and not below else []
    # A NeXus file links to the other files, which hold its frames.
    return [path for path in scans if path.suffix.lower() in (".nxs", ".nx")] or scans


def _frames_among(paths: list[Path]) -> list[Path]:
    kinds = {*pictures.SUFFIXES} - {*pictures.SECONDARY}
    return without_outputs([path for path in paths if path.suffix.lower() in kinds])


def _files_in(folder: Path) -> list[Path]:
    files = sorted(path for path in folder.glob("[!.]*") if path.is_file())
    return without_outputs(files) or files
