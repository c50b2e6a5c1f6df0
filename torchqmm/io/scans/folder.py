"""A folder of pictures, one or several projections in each."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...naming import named
from . import headerless, ome
from .angles import read_angles
from .fields import FEW_PICTURES, sort_pictures
from .pictures import open_picture, without_previews
from .series import Series, largest_series, numbers_in, pattern_of, pictures_in
from .source import Frames, Picture, Source

_AFTER = re.compile(r"after|post|(?<![a-z])end")
_ANGLES = re.compile(r".*(angle|theta).*\.(txt|csv|tsv|dat)|.*\.(ang|tlt|rawtlt)")
_METADATA = re.compile(
    r"(?!\.|readme|licen[cs]e|notes?\.|report\.json|config(-used)?\.toml|desktop\.ini)"
    r".*\.(txt|log|ini|cfg|conf|xml|json|ya?ml|toml|csv|dat|info|par|prm|pc[apr]|mdoc|ang|xtek\w+)"
)


def open_scan(folder: Path, variable: str | None) -> Source:
    pictures = pictures_in(folder, "*") + pictures_in(folder, "*/*")
    # A Waygate scanner has applied its flats and darks, even if its header cannot be read.
    source, series = read_pictures(folder, pictures, not any(folder.glob("*.[pP][cC][aA]")))
    source.unread = sorted(
        p for p in folder.iterdir() if _METADATA.fullmatch(p.name.lower()) and p.is_file()
    )
    if (steps := series.steps()) is not None:
        # Flats that were taken meanwhile may have numbers of the same count.
        flats = Counter([] if source.flat_times is None else source.flat_times.tolist())
        skipped = (np.diff(steps) - 1 - [flats[k] for k in range(1, len(steps))]).clip(0)
        if missing := skipped.sum():
            first = series.paths[(skipped > 0).argmax()].name
            source.gap = (
                f"the numbering in {folder} skips {missing} pictures, the first after {first}"
            )
    _read_listed_angles(source, folder, series.paths[0], steps if source.gap else None)
    return source


def _read_listed_angles(source: Source, folder: Path, view: Path, steps: np.ndarray | None) -> None:
    """Take the angles from the list that fits. One that has the views' name comes first."""
    count, fitting = source.frames.shape[0], {}
    for path in sorted(p for p in folder.iterdir() if _ANGLES.fullmatch(p.name.lower())):
        try:
            listed = read_angles(path)
        except ValueError:
            continue
        source.unread = [other for other in source.unread if other != path]
        if steps is not None and len(steps) == count and len(listed) - steps[-1] in (1, 2):
            fitting[path] = listed[steps]
            source.warnings.append(f"{source.gap}: their angles in {path.name} are left out")
        elif len(listed) in (count, count + 1):
            fitting[path] = listed
        else:
            source.notes.append(
                f"{path.name} is not used: it has {len(listed)} angles for {count} views"
            )
    if not fitting or source.degrees is not None:
        return
    sample = re.sub(r"[-_ .]*\d+$", "", view.stem.lower())
    own = [p for p in fitting if re.match(rf"{re.escape(sample)}(?![^\W_])", p.name.lower())]
    first, *others = own or fitting
    source.degrees = fitting[first]
    source.notes.append(f"angles from {first.name}")
    if other := [p for p in others if not np.allclose(fitting[p][:count], source.degrees[:count])]:
        source.doubt_of_angles = (
            f"{first.name} and {other[0].name} both fit the views, and the first is used: "
            f"{named('angles')} chooses one"
        )


def read_pictures(
    folder: Path, pictures: Sequence[Path], with_fields: bool = True
) -> tuple[Source, Series]:
    """Read a series, and any flats and darks among the pictures if there may be some."""
    pictures = without_previews(pictures)
    assumed = [path for path in pictures if headerless.is_assumed(path)]
    if assumed := assumed if 2 * len(assumed) > len(pictures) else []:
        open_picture(assumed[len(assumed) // 2])  # A view shows the layout, which a flat may not.
    only_views = {"projections": [*pictures], "flats": [], "darks": []}
    groups = sort_pictures(folder, pictures) if with_fields else only_views
    series = largest_series(folder, groups["projections"])
    paths = series.paths
    source = ome.open_scan(paths[0], None) if ".ome.tif" in paths[0].name.lower() else None
    if source is None or source.frames.shape[0] <= open_picture(paths[0]).frames.shape[0]:
        source, series = _source(series)
    source.paths, darks = series.paths, groups["darks"]
    # The ESRF's darkend is a sum, of as many frames as its .info says.
    groups["darks"] = [path for path in darks if not path.name.lower().startswith("darkend")]
    if darks and not groups["darks"]:
        source.warnings.append(
            f"{darks[0].name} is the sum of an unknown number of darks, and is not used: copy the "
            f"scan's .info along, or give {named('darks')}"
        )
    source.flats, source.darks = (
        joined(groups[k]) if groups[k] else None for k in ("flats", "darks")
    )
    if (
        source.flats
        and source.flats.shape[0] == len(groups["flats"])
        and source.frames.shape[0] == len(paths)
    ):
        source.flat_times = _times(folder, groups["flats"], series)
    counts = f"{len(paths)} projections"
    counts += f", {len(groups['flats'])} flats and {len(groups['darks'])} darks" * with_fields
    source.notes.insert(0, f"read {counts}, from {paths[0].name} to {paths[-1].name}")
    _name_strays(source, folder, sorted({*groups["projections"]} - {*paths}))
    if assumed:
        source.warnings.append(
            f"the frames have no header, and look like {headerless.layout()}: "
            f"{named('raw', headerless.layout())} confirms that"
        )
    if paths[0].suffix.lower() in (".jpg", ".jpeg"):
        source.warnings.append(
            "JPEG loses detail, and its grey levels may not be proportional to the counts: export "
            "the views as TIFF if you can"
        )
    return source, series


def _name_strays(source: Source, folder: Path, strays: list[Path]) -> None:
    """Say what was left out. A whole series of the views' size may have been the right one."""
    if not strays:
        return
    names = ", ".join(path.name for path in strays[:5])
    source.notes.append(f"ignored pictures outside the series: {names}")
    patterns = [pattern_of(folder, path) for path in strays]
    ((pattern, count),) = Counter(patterns).most_common(1)
    one = strays[patterns.index(pattern)]
    if count > FEW_PICTURES and open_picture(one).frames.shape[1:] == source.frames.shape[1:]:
        source.warnings.append(
            f"the {count} pictures {pattern} have the views' size, and are not used: if they are "
            f"fields, give them as {named('flats')} or {named('darks')}; if they are the views, "
            "move the others away"
        )
    elif len(strays) > max(FEW_PICTURES, source.frames.shape[0]):
        source.warnings.append(
            f"only {source.frames.shape[0]} pictures form a series, and {len(strays)} such as "
            f"{one.name} are not used: if those are views too, give all one name and a number"
        )


def _source(series: Series) -> tuple[Source, Series]:
    """The series as a scan. If its headers number the pictures, that order counts."""
    pictures = [open_picture(path) for path in series.paths]
    numbers = np.array([picture.number for picture in pictures], float)
    if np.isfinite(numbers).all() and len({*numbers}) == len(numbers):
        order = numbers.argsort()
        pictures, degrees = [pictures[k] for k in order], series.degrees
        paths, counter = [series.paths[k] for k in order], numbers[order].astype(int)
        series = Series(paths, counter, None if degrees is None else degrees[order])
    source = Source(_joined(pictures, series.paths), known={**pictures[0].known})
    in_headers = np.hstack([np.nan if each.degrees is None else each.degrees for each in pictures])
    if source.frames.shape[0] == len(in_headers) and np.ptp(in_headers) > 0:
        source.degrees = in_headers
        source.notes.append("angles from the pictures' headers")
    elif source.frames.shape[0] == len(pictures) and series.degrees is not None:
        source.degrees, source.named_angles = series.degrees, True
        source.notes.append("angles from the pictures' names")
    if (again := series.restart()) is not None:
        source.warnings.append(
            f"the numbering starts again at {again.name}, and all the pictures are taken as one "
            "scan: if they are several, give each a folder of its own"
        )
    return source, series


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
