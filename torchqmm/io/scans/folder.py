"""A folder of pictures, one or several projections in each."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from . import ome
from .angles import read_angles
from .pictures import Picture, open_picture
from .series import Series, largest_series, numbers_in, pattern_of, pictures_in
from .source import Frames, Source

_FEW_PICTURES = 6  # So many may lie beside a series without being one.
_FLAT = re.compile(r"flat|white|bright|open.?beam|(?<![a-z])(ff|ob|io|i0|ref(hst)?)(?![a-z])")
_DARK = re.compile(r"dark|(?<![a-z])(df|di|dc)(?![a-z])")
_AFTER = re.compile(r"after|post|(?<![a-z])end")
_ANGLES = re.compile(r".*(angle|theta).*\.(txt|csv|tsv|dat)|.*\.(ang|tlt|rawtlt)")
_METADATA = re.compile(
    r"(?!\.|readme|licen[cs]e|notes?\.|report\.json|config(-used)?\.toml|desktop\.ini)"
    r".*\.(txt|log|ini|cfg|conf|xml|json|ya?ml|toml|csv|dat|info|par|prm|pc[apr]|mdoc|ang|xtek\w+)"
)


def open_scan(folder: Path, variable: str | None) -> Source:
    source, series = read_pictures(folder, pictures_in(folder, "*") + pictures_in(folder, "*/*"))
    count = source.frames.shape[0]
    for path in sorted(p for p in folder.iterdir() if _ANGLES.fullmatch(p.name.lower())):
        try:
            listed = read_angles(path)
        except ValueError:
            continue
        source.unread = [other for other in source.unread if other != path]
        if len(listed) not in (count, count + 1):
            source.notes.append(
                f"{path.name} is not used: it has {len(listed)} angles for {count} views"
            )
        elif source.degrees is None:
            source.degrees = listed
            source.notes.append(f"angles from {path.name}")
    steps = np.diff(
        [numbers_in(path)[-1] for path in series.paths]
        if series.counter is None
        else series.counter
    )
    usual, flats = np.median(steps), 0 if source.flat_times is None else len(source.flat_times)
    if usual > 0 and 0.8 < np.mean(steps == usual) < 1 and (steps / usual - 1).sum() > flats + 0.5:
        source.gap = series.paths[(steps > usual).argmax()].name
    return source


def read_pictures(
    folder: Path, pictures: Sequence[Path], raw: bool = True
) -> tuple[Source, Series]:
    """Read a series. Among `raw` pictures, flats and darks are known by their names or folders."""
    # Scanners export slices and previews as BMP, so those count only if there is no other series.
    others = [path for path in pictures if path.suffix.lower() != ".bmp"]
    if 2 * len(others) > len(pictures) or len(others) > _FEW_PICTURES:
        pictures = others
    groups = (
        _sorted(folder, pictures) if raw else {"projections": [*pictures], "flats": [], "darks": []}
    )
    series = largest_series(folder, groups["projections"])
    paths = series.paths
    source = ome.open_scan(paths[0], None) if ".ome.tif" in paths[0].name.lower() else None
    if source is None or source.frames.shape[0] <= open_picture(paths[0]).frames.shape[0]:
        source = _source(series)
    source.flats, source.darks = (
        joined(groups[k]) if groups[k] else None for k in ("flats", "darks")
    )
    if (
        source.flats
        and source.flats.shape[0] == len(groups["flats"])
        and source.frames.shape[0] == len(paths)
    ):
        source.flat_times = _times(folder, groups["flats"], series)
    counts = (
        f"{len(paths)} projections, {len(groups['flats'])} flats and {len(groups['darks'])} darks"
    )
    source.notes.insert(0, f"read {counts}, from {paths[0].name} to {paths[-1].name}")
    if strays := sorted(path.name for path in set(groups["projections"]) - set(paths)):
        source.notes.append(f"ignored pictures outside the series: {', '.join(strays[:5])}")
    source.unread = metadata_in(folder)
    return source, series


def _sorted(folder: Path, pictures: Sequence[Path]) -> dict[str, list[Path]]:
    """Sort the pictures into projections, flats and darks, by the words in their names.

    If that leaves no series of projections, the largest series is a sample with a name such as
    WhiteBeam. The others then go by the words that its name lacks.
    """
    patterns = [pattern_of(folder, path) for path in pictures]
    sizes = Counter(patterns)
    words = {each: Counter(re.findall("[a-z]+", each)) for each in sizes}
    kinds = [_kind(str(path.relative_to(folder)).lower()) for path in pictures]
    plain = Counter(
        each for each, kind in zip(patterns, kinds, strict=True) if kind == "projections"
    )
    for views, count in sizes.most_common(1):
        is_named = re.search(r"[a-z]{2}", _DARK.sub("", _FLAT.sub("", views.rpartition(".")[0])))
        if is_named and max(plain.values(), default=0) < max(2, count / 10):
            kinds = [
                "projections"
                if each == views
                else _kind(" ".join(words[each] - words[views]) or each)
                for each in patterns
            ]
    return {
        name: [path for path, kind in zip(pictures, kinds, strict=True) if kind == name]
        for name in ("projections", "flats", "darks")
    }


def _kind(name: str) -> str:
    return "darks" if _DARK.search(name) else "flats" if _FLAT.search(name) else "projections"


def metadata_in(folder: Path) -> list[Path]:
    return sorted(
        p for p in folder.iterdir() if _METADATA.fullmatch(p.name.lower()) and p.is_file()
    )


def _source(series: Series) -> Source:
    pictures = [open_picture(path) for path in series.paths]
    source = Source(_joined(pictures, series.paths))
    in_headers = np.array([picture.degrees for picture in pictures], float)
    if source.frames.shape[0] == len(pictures):
        if np.ptp(in_headers) > 0:
            source.degrees = in_headers
            source.notes.append("angles from the pictures' headers")
        elif series.degrees is not None:
            source.degrees, source.named_angles = series.degrees, True
            source.notes.append("angles from the pictures' names")
    return source


def _times(folder: Path, flats: list[Path], series: Series) -> np.ndarray | None:
    """How many views precede each flat, going by "after" in its name or by its running number."""
    after = np.array([bool(_AFTER.search(str(path.relative_to(folder)).lower())) for path in flats])
    if after.any():
        return after * len(series.paths)
    if series.counter is None or not all(listed := [numbers_in(path) for path in flats]):
        return None
    last = np.array([abs(numbers[-1]) for numbers in listed])
    spread = np.diff(np.sort(last)).max(initial=0) > 3
    within = (
        last.max() <= series.counter[-1] + len(flats) + 1 and np.ptp(last) > len(series.paths) / 2
    )
    return np.searchsorted(series.counter, last) if spread and within else None


def joined(paths: Sequence[Path]) -> Frames:
    return _joined([open_picture(path) for path in paths], paths)


def _joined(pictures: Sequence[Picture], paths: Sequence[Path]) -> Frames:
    return Frames.joined([picture.frames for picture in pictures], [path.name for path in paths])
