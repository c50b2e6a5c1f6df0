"""Tell a folder's views from its flats and darks.

The views are the largest series, whatever the sample is called. The words in the other series'
names say what those are, and where they leave a doubt, their brightness does.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .pictures import open_picture
from .series import pattern_of

FEW_PICTURES = 6  # So many may lie beside a series without being one.
_WORDS = {
    "flats": r"flat|white|bright|open.?beam|(?<![a-z])(ff|ob|io|i0|ref(hst)?)(?![a-z])",
    "darks": r"dark|(?<![a-z])(df|di|dc)(?![a-z])",
}
_BARE = re.compile(r"(flat|dark|white|bright|ff|df|ob|dc|ref|open|beam|field|and|before|after|s)+")


def kinds_named(text: str) -> list[str]:
    """Which of `"flats"` and `"darks"` the text has a word for."""
    return [kind for kind, words in _WORDS.items() if re.search(words, text.lower())]


def is_only_field(name: str) -> bool:
    """Whether the name says that it holds flats or darks, and nothing else."""
    return bool(kinds_named(name) and _BARE.fullmatch(re.sub(r"[\W\d_]", "", name.lower())))


def sort_pictures(folder: Path, pictures: Sequence[Path]) -> dict[str, list[Path]]:
    """Sort the pictures into `"projections"`, `"flats"` and `"darks"`. Strays are projections."""
    series = defaultdict(list)
    for path in pictures:
        series[pattern_of(folder, path)].append(path)
    groups: dict[str, list[Path]] = {"projections": [], "flats": [], "darks": []}
    if not series:
        return groups
    views = _views(folder, series)
    for pattern, paths in series.items():
        kinds = [] if pattern == views else _kinds(folder, paths[0], series[views][0])
        # A second sample may have such a word in its name, but then it has a shadow too.
        is_long = 2 * len(paths) > len(series[views]) and len(paths) > FEW_PICTURES
        is_long = (
            is_long and not is_only_field(paths[0].stem) and not is_only_field(paths[0].parent.name)
        )
        if is_long and len(kinds) == 1 and not _look_like(kinds, paths[0], series[views][0]):
            kinds = []
        if len(kinds) == 2:  # As in flats_and_darks/image_1.tif.
            level = _level(series[views][0])
            for path in paths:
                groups["darks" if _level(path) < 0.7 * level else "flats"].append(path)
        else:
            groups[kinds[0] if kinds else "projections"] += paths
    order = {path: k for k, path in enumerate(pictures)}
    return {kind: sorted(paths, key=order.__getitem__) for kind, paths in groups.items()}


def are_fields_of(picture: Path, view: Path) -> bool:
    """Whether the picture's folder holds the flats or darks of the views in a folder beside it.

    Its name must say so, and the picture must be dark, or have far less of a shadow than the view.
    """

    def shadow(path: Path) -> float:
        return 1 - _level(path, 10) / (_level(path, 90) or 1)

    words = [{*re.findall("i0|[a-z]+", each.parent.name.lower())} for each in (picture, view)]
    kinds = kinds_named(" ".join(words[0] - words[1]))
    if "darks" in kinds and _level(picture) < 0.3 * _level(view):
        return True
    return (
        "flats" in kinds
        and _look_like(["flats"], picture, view)
        and (shadow(picture) < shadow(view) / 2)
    )


def _views(folder: Path, series: dict[str, list[Path]]) -> str:
    """The largest series, unless it is named as a field of another, and is as bright as one."""
    by_size = sorted(series, key=lambda pattern: -len(series[pattern]))
    names = {k: kinds_named(str(series[k][0].relative_to(folder))) for k in by_size}
    by_size.sort(key=lambda pattern: (-len(series[pattern]), len(names[pattern]), len(pattern)))
    largest = by_size[0]
    for other in by_size[1:]:
        own, rival = series[largest][0], series[other][0]
        if len(series[other]) < 2 or not (kinds := _kinds(folder, own, rival)):
            continue
        is_alike = open_picture(own).frames.shape[1:] == open_picture(rival).frames.shape[1:]
        # A name such as white_oak says less than one that has nothing but a field's word.
        is_plainer = is_only_field(own.stem) and not is_only_field(rival.stem)
        is_plainer &= own.parent == rival.parent
        is_sample = is_plainer or not _kinds(folder, rival, own)
        if is_alike and is_sample and _look_like(kinds, own, rival):
            return other
    return largest


def _look_like(kinds: list[str], path: Path, view: Path) -> bool:
    """Whether the picture is of one of those kinds: a flat has no shadow, and a dark no light."""
    is_dark = "darks" in kinds and _level(path) < 0.7 * _level(view)
    return is_dark or ("flats" in kinds and _level(path, 10) > 1.02 * _level(view, 10))


def _kinds(folder: Path, path: Path, view: Path) -> list[str]:
    """What a picture's name calls it, or else its folder's. The sample's name does not count."""

    def words(picture: Path) -> list[Counter[str]]:
        texts = picture.stem, str(picture.parent.relative_to(folder))
        return [Counter(re.findall("i0|[a-z]+", text.lower())) for text in texts]

    (name, place), (sample, its_place) = words(path), words(view)
    is_part = path.parent == view.parent and name <= sample  # As flat_1 is beside flat_bar_1.
    texts = name - sample, place - its_place, *[name] * is_part
    return next((kinds for text in texts if (kinds := kinds_named(" ".join(text)))), [])


def _level(path: Path, percentile: float = 75) -> float:
    frames = open_picture(path).frames
    step = slice(None, None, max(frames.shape[1:]) // 256 + 1)
    return float(np.nanpercentile(frames.some(1).read(step, step), percentile))
