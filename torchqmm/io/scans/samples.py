"""Find the scans that some paths stand for, and give each a name of its own."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from ...progress import say
from ..files import RECORD, UnreadableError, without_outputs
from .fields import FEW_PICTURES, are_fields_of, is_only_field, kinds_named
from .formats import ANGLES, headers_in, scan_files_in
from .pictures import open_picture, without_previews
from .series import pattern_of, pictures_in

_DEEPEST = 3  # Scans are sought so many folders down.
_VIEWS = re.compile(r"proj\w*|radio\w*|views|tomo|raw|data|images|frames")


class Sample(NamedTuple):
    """What gets one result: a scan, or the parts of a tall sample."""

    name: str
    scans: list[Path]


def samples_in(paths: Sequence[Path], skipped: Collection[Path] = ()) -> list[Sample]:
    """The samples at those paths. A folder that is one scan is given as it is."""
    aside = {path.resolve() for path in skipped}
    scans = [scan for path in paths for scan in _scans(path, aside, 0) or [path]]
    groups = defaultdict(list)
    for scan in {scan.resolve(): scan for scan in scans}.values():
        # SkyScan numbers the parts of a tall sample after a tilde.
        part = re.fullmatch(r"(.+)~\d+", scan.stem) if scan.suffix.lower() == ".log" else None
        groups[scan.with_name(f"{part[1]}.log") if part else scan].append(scan)
    named = [whole if len(parts) > 1 else parts[0] for whole, parts in groups.items()]
    return [*map(Sample, names_of(named), groups.values())]


def names_of(scans: Sequence[Path]) -> list[str]:
    """The scans' own names. Those that would be the same get their folders' and types too."""
    shared = Path(os.path.commonpath([scan.absolute().parent for scan in scans]))
    names = [scan.name if scan.is_dir() else scan.stem for scan in scans]
    paths = [Path(os.path.abspath(scan)).relative_to(os.path.abspath(shared)) for scan in scans]
    for longer in (
        ["-".join([*path.parts[:-1], name]) for path, name in zip(paths, names, strict=True)],
        ["-".join(path.parts) for path in paths],
        [f"{'-'.join(path.parts)}-{k}" for k, path in enumerate(paths, 1)],
    ):
        counts = Counter(name.lower() for name in names)
        names = [n if counts[n.lower()] == 1 else m for n, m in zip(names, longer, strict=True)]
    return names


def _scans(path: Path, aside: Collection[Path], depth: int) -> list[Path]:
    """The scans in a folder, which may be the folder itself."""
    if not path.is_dir():
        return [path]
    try:
        if headers := headers_in(path):
            return headers if len(headers) > 1 else [path]
        files = scan_files_in(path)
        own = without_previews(pictures_in(path, "*"))
        below = sorted(each for each in path.glob("[!._]*") if each.is_dir())
    except (UnreadableError, OSError):
        return [path]  # Its own run will name the fault.
    files = [f for f in files if not ANGLES.fullmatch(f.name.lower())] or _stacks_among(own)
    files = [
        f for f in without_outputs(files) if not is_only_field(f.stem) and f.resolve() not in aside
    ]
    if len(own) > FEW_PICTURES and not (files or any(map(_is_described, below))):
        return [path]
    below = [f for f in below if f.resolve() not in aside and not _holds_fields(f, below)]
    found = {f: _scans(f, aside, depth + 1) for f in below} if depth < _DEEPEST else {}
    if len(files) == 1 or any(each.suffix.lower() in (".nxs", ".nx") for each in files):
        # Such a file may keep its frames in other files, in folders of their own.
        found = {f: scans for f, scans in found.items() if not _has_only_frames(f)}
    plain = [f for f, scans in found.items() if scans == [f] and not _is_described(f)]
    described = [scan for f, scans in found.items() if f not in plain for scan in scans]
    if described and len(files) == 1:  # A lone picture among scans is no scan.
        files = [each for each in files if each not in own]
    if not described and len(files) < 2 and (files or not _are_scans(plain)):
        return [path] if files or plain or _is_broken(path) else []
    if empty := [f.name for f, scans in found.items() if not scans and not _is_output(f)]:
        say([f"no scan was found in {', '.join(empty[:5])}"])
    return sorted([*files, *described, *plain, *[path] * (len(own) > FEW_PICTURES and not files)])


def _stacks_among(pictures: list[Path]) -> list[Path]:
    """The files that each hold many views, if they are several and form no numbered series."""
    if not 1 < len(pictures) == len({pattern_of(path.parent, path) for path in pictures}):
        return []
    try:
        stacks = [p for p in pictures if open_picture(p).frames.shape[0] > FEW_PICTURES]
    except UnreadableError:
        return []
    return stacks if sum(not kinds_named(path.stem) for path in stacks) > 1 else []


def _holds_fields(folder: Path, neighbours: list[Path]) -> bool:
    """Whether it has flats or darks. A sample may be called `ref` or `white_oak` as well."""
    if not kinds_named(folder.name):
        return False
    try:
        if is_only_field(folder.name):
            return not headers_in(folder)
        if _is_described(folder) or not (own := pictures_in(folder, "*")):
            return False
        others = (pictures_in(each, "*") for each in neighbours if each != folder)
        return any(are_fields_of(own[0], views[0]) for views in others if views)
    except (UnreadableError, OSError):
        return is_only_field(folder.name)


def _is_described(folder: Path) -> bool:
    """Whether it has a scanner's header or a scan's file, and not just pictures."""
    try:
        files = without_outputs(scan_files_in(folder))
        return bool(headers_in(folder) or {*files} - {*pictures_in(folder, "*")})
    except (UnreadableError, OSError):
        return True


def _has_only_frames(folder: Path) -> bool:
    return {path.suffix.lower() for path in folder.iterdir()} <= {".h5", ".hdf", ".hdf5"}


def _is_output(folder: Path) -> bool:
    return (folder / RECORD).exists() or any(folder.glob(f"*/{RECORD}"))


def _is_broken(folder: Path) -> bool:
    """Whether it has too few pictures for a scan, but some."""
    return not _is_output(folder) and len(pictures_in(folder, "*")) > 1


def _are_scans(folders: list[Path]) -> bool:
    """Whether these folders of pictures are several scans, and not one with its previews."""
    if len(folders) < 2 or sum(bool(_VIEWS.fullmatch(f.name.lower())) for f in folders) == 1:
        return False
    pictures = [without_previews(pictures_in(f, "*") + pictures_in(f, "*/*")) for f in folders]
    *_, second, largest = sorted(map(len, pictures))
    has_more = (any(kinds_named(p.name) or "angle" in p.name for p in f.iterdir()) for f in folders)
    numbers = [re.findall(r"\d+", own[0].stem)[-1:] for own in pictures if own]
    # A long series may go on from folder to folder.
    is_continued = len({re.sub(r"\d+", "", str(own[0])) for own in pictures if own}) == 1
    is_continued &= len({*map(tuple, numbers)}) == len(numbers)
    return second > FEW_PICTURES and not is_continued and (second > largest / 2 or all(has_more))
