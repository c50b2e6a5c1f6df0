"""A folder of TIFF or PNG projections."""

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from ...progress import tracked
from .source import Frames, Source
from .stack import SUFFIXES, open_frames

_FLAT = re.compile(r"flat|white|bright|open.?beam|(?<![a-z])(ff|ob|io|i0|ref(hst)?)(?![a-z])")
_DARK = re.compile(r"dark|(?<![a-z])(df|di|dc)(?![a-z])")


def open_scan(folder: Path, variable: str | None) -> Source:
    """Projections in natural order. Flats and darks are known by their names or subfolders."""
    groups: dict[str, list[Path]] = {"projections": [], "flats": [], "darks": []}
    for path in pictures_in(folder, "*") + pictures_in(folder, "*/*"):
        name = str(path.relative_to(folder)).lower()
        groups[
            "darks" if _DARK.search(name) else "flats" if _FLAT.search(name) else "projections"
        ].append(path)

    def pattern(path: Path) -> str:
        return re.sub(r"\d+([._]\d+)*", "#", str(path.relative_to(folder).with_suffix("")).lower())

    patterns = Counter(map(pattern, groups["projections"])).most_common(2)
    if not patterns or patterns[0][1] < 2:
        raise ValueError("it holds no numbered series of TIFF or PNG projections")
    if len(patterns) == 2 and patterns[1][1] > patterns[0][1] / 2:
        raise ValueError(
            f"it holds two series, {patterns[0][0]} and {patterns[1][0]}: move one away"
        )
    series = [path for path in groups["projections"] if pattern(path) == patterns[0][0]]
    counts = (
        f"{len(series)} projections, {len(groups['flats'])} flats and {len(groups['darks'])} darks"
    )
    notes = [f"read {counts}, from {series[0].name} to {series[-1].name}"]
    if strays := sorted(path.name for path in set(groups["projections"]) - set(series)):
        notes.append(f"ignored pictures outside the series: {', '.join(strays[:5])}")
    steps = Counter(np.diff([_natural(path)[-2] for path in series]).tolist())
    if 1 < len(steps) <= 3 and steps.most_common(1)[0][1] > 0.9 * len(series):
        warnings.warn(
            f"the numbering in {folder} has gaps: if files are missing, list the angles in a file",
            stacklevel=2,
        )
    flats, darks = (joined(groups[kind]) if groups[kind] else None for kind in ("flats", "darks"))
    return Source(joined(series), flats, darks, notes=notes)


def pictures_in(folder: Path, pattern: str) -> list[Path]:
    hidden = (".", "__MACOSX")
    found = [path for path in folder.glob(pattern) if path.suffix.lower() in SUFFIXES]
    shown = [
        p for p in found if not any(part.startswith(hidden) for part in p.relative_to(folder).parts)
    ]
    return sorted(shown, key=_natural)


def _natural(path: Path) -> list[str | float]:
    parts = re.split(r"(\d+(?:\.\d+)?)", str(path.with_suffix("")).lower())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def joined(paths: list[Path]) -> Frames:
    files = [open_frames(path) for path in paths]
    for path, file in zip(paths, files, strict=True):
        if file.shape[1:] != files[0].shape[1:]:
            raise ValueError(
                f"{path.name} is {file.shape[1:]}, but {paths[0].name} is {files[0].shape[1:]}"
            )

    def load(rows: slice, columns: slice) -> np.ndarray:
        return np.concatenate(
            [file.load(rows, columns).astype(np.float32) for file in tracked("reading", files)]
        )

    return Frames((sum(file.shape[0] for file in files), *files[0].shape[1:]), load)
