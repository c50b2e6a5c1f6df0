"""Join the results of a tall sample's parts into one volume, with no seam."""

import itertools
import math
import time
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..io.reports.cuts import choose_cuts
from ..io.reports.folder import OutputFolder, Writer
from ..io.reports.page import Page
from ..io.volumes.stored import open_result
from ..io.volumes.volume import Volume
from ..naming import named
from ..progress import say
from ..spans import common
from .exporting import write_result
from .overlaps import Part, find_match
from .preview import cuts_of, middle_planes
from .verdict import described, unit_of

_WHOLE = 0.1  # A shift so near to a whole number of voxels is taken as that, which blurs nothing.
_OTHER_LEVEL = 0.03  # Parts whose grey values differ by more than this share get a warning.
_LARGEST = 1 << 22  # So many voxels are blended at a time.


def join(
    results: Sequence[Path],
    output: Path,
    formats: Sequence[str] | None = None,
    window: Sequence[float] | None = None,
    overlap: float | None = None,
    command: str = "",
) -> None:
    """Write the joined volume and its report. With an `overlap` in slices, none is sought."""
    from ..io.reports.figures import save_preview

    started, (volumes, reports, sources) = (
        time.perf_counter(),
        zip(*map(open_result, results), strict=True),
    )
    names = [result.name for result in results]
    parts = [Part(v, r.get("source_origin")) for v, r in zip(volumes, reports, strict=True)]
    _require_alike(volumes, names)
    if overlap is None:
        shifts, notes = _found(parts, names)
    else:
        fewest = min(volume.extent[1] for volume in volumes)
        if not 0 <= overlap < fewest:
            raise ValueError(
                f"{named('overlap')} is from 0 to {fewest - 1} slices here, not {overlap:g}"
            )
        starts = np.cumsum([0, *(volume.extent[1] - overlap for volume in volumes[:-1])])
        shifts, notes = starts[:, None] * [1.0, 0, 0], [f"the parts overlap by {overlap:g} slices"]
    shifts = np.where(np.abs(shifts - shifts.round()) < _WHOLE, shifts.round(), shifts)
    say(notes)
    volume, doubts = _blended(parts, shifts), _other_levels(parts, shifts, names)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    doubts += [f"{n}: {w}" for n, r in zip(names, reports, strict=True) for w in r["warnings"]]
    cuts = cuts_of(volume)
    page = Page(
        title=output.name,
        shape=list(volume.extent[1:]),
        voxel=volume.voxel,
        unit=unit_of(volume),
        cuts=choose_cuts(volume.extent[1:]),
        corner=volume.corner,
        origin=volume.origin,
        result=cuts,
        fit="each part's own report shows its fit",
        warnings=doubts,
        notes=notes,
        facts={"image": described(volume)},
        command=command,
    )
    previews = {"joined": middle_planes(volume.extent[1:], cuts)}
    more: dict[str, Writer] = {
        "report.html": page.save,
        "preview.png": partial(save_preview, previews),
    }
    report: dict[str, Any] = {
        "status": next((r["status"] for r in reports if r["status"] != "converged"), "converged"),
        "iterations": max(r["iterations"] for r in reports),
        "seconds": sum(r["seconds"] for r in reports) + time.perf_counter() - started,
        "parts": dict(zip(names, (shifts - [shifts[:, 0].min(), 0, 0]).tolist(), strict=True)),
        "warnings": doubts,
        "notes": notes,
    }
    with (folder := OutputFolder(output, sources)).held():
        write_result(volume, folder, formats, window, report, "report.json", more)


def _require_alike(volumes: Sequence[Volume], names: list[str]) -> None:
    first = volumes[0]
    for name, volume in zip(names, volumes, strict=True):
        is_alike = np.allclose(volume.voxel, first.voxel, 1e-3, 0) and volume.unit == first.unit
        if not (is_alike and volume.extent[0] == first.extent[0] and "z" in volume.axes):
            raise ValueError(
                f"{name} has {described(volume)}, and {names[0]} has {described(first)}: only "
                f"volumes of one voxel size can be joined; see {named('pixel_size')}"
            )


def _found(parts: list[Part], names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Where each part lies in the first. They may come in any order."""
    shifts, notes, unvisited = {0: np.zeros(3)}, [], [0]
    while unvisited:
        here = unvisited.pop()
        for other in sorted({*range(len(parts))} - shifts.keys(), key=lambda k: abs(k - here)):
            if (match := find_match(parts[here], parts[other])) is None:
                continue
            shifts[other] = shifts[here] + match.shift
            unvisited.append(other)
            rise, own = match.shift[0], parts[here if match.shift[0] > 0 else other].volume
            notes.append(
                f"{names[other]} overlaps {names[here]} by {own.extent[1] - abs(rise):.1f} slices, "
                f"and lies {math.hypot(*match.shift[1:]):.1f} voxels aside; their correlation "
                f"there is {match.likeness:.2f}"
            )
    if lost := [name for k, name in enumerate(names) if k not in shifts]:
        raise ValueError(
            f"no clear overlap was found for {', '.join(lost)}: the parts may not overlap, or the "
            "sample looks the same at several heights. If the overlap is known, list the parts "
            f"from the first slice to the last, and give it in slices as {named('overlap')}"
        )
    return np.array([shifts[k] for k in range(len(parts))]), notes


def _blended(parts: list[Part], shifts: np.ndarray) -> Volume:
    """The parts on the first one's grid. Each fades out towards what it has seen only in part."""
    first = parts[0].volume
    start = round(shifts[:, 0].min())
    stop = round(max(s[0] + part.volume.extent[1] for part, s in zip(parts, shifts, strict=True)))

    def mean(channel: int, slices: range) -> Tensor:
        total = torch.zeros(2, len(slices), *first.extent[2:], dtype=first.dtype)
        for part, shift in zip(parts, shifts, strict=True):
            if own := common(slices, _covered(part, shift)):
                values, weights = _moved(part, shift, channel, own, first.extent[2:])
                place = slice(own.start - slices.start, own.stop - slices.start)
                total[0, place] += weights * values
                total[1, place] += weights
        return total[0] / total[1].clamp(min=1e-30)

    def read(channel: int, span: range) -> Tensor:
        slices, step = (
            range(start, stop)[span.start : span.stop],
            _LARGEST // math.prod(first.extent[2:]) + 1,
        )
        return torch.cat([mean(channel, slices[k : k + step]) for k in range(0, len(slices), step)])

    whole = first.resized([stop - start, *first.extent[2:]], read)
    return whole._replace(origin=[first.origin[0] + start, *first.origin[1:]])


def _covered(part: Part, shift: np.ndarray) -> range:
    """The first part's slices that this one covers."""
    return range(round(shift[0]), round(shift[0] + part.volume.extent[1]))


def _moved(
    part: Part, shift: np.ndarray, channel: int, slices: range, plane: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """The part's values in those slices of the first part, and how much each is to be trusted."""
    grid = slices, *map(range, plane)
    z, y, x = (
        torch.tensor(own, dtype=torch.float64) - s for own, s in zip(grid, shift, strict=True)
    )
    _, height, rows, columns = part.volume.extent
    needed = common(range(height), range(math.floor(z[0]) - 1, math.floor(z[-1]) + 3))
    values = part.volume.read(channel, needed)
    for axis, places in enumerate((z - needed.start, y, x)):
        values = _interpolated(values, axis, places)
    is_inside = ((y - (rows - 1) / 2).abs() <= rows / 2)[:, None] & (
        (x - (columns - 1) / 2).abs() <= columns / 2
    )
    weights = softplus((part.depth(z, y, x) - 1).clamp(min=-20)).square() * is_inside
    return values, weights.to(values.dtype)


def _interpolated(values: Tensor, axis: int, places: Tensor) -> Tensor:
    """Keys' cubic interpolation along that axis, at places that are one apart."""
    whole, t = (places + 1e-9).floor().long(), float(places[0] + 1e-9) % 1
    taps = {0: 1.0}
    if t > 1e-6:
        taps = {-1: -t * (1 - t) ** 2 / 2, 0: 1 + t**2 * (1.5 * t - 2.5), 2: -(1 - t) * t**2 / 2}
        taps[1] = 1 - sum(taps.values())
    last = values.shape[axis] - 1
    terms = [tap * values.index_select(axis, (whole + k).clamp(0, last)) for k, tap in taps.items()]
    return sum(terms[1:], terms[0])


def _other_levels(parts: list[Part], shifts: np.ndarray, names: list[str]) -> list[str]:
    """A warning for each pair of neighbours whose grey values differ where they overlap."""
    doubts, order, plane = [], shifts[:, 0].argsort(), parts[0].volume.extent[2:]
    for pair in itertools.pairwise(order):
        both = common(*(_covered(parts[k], shifts[k]) for k in pair))
        if len(both) < 6:
            continue
        middle = both[len(both) // 2 - 1 :][:3]
        (a, in_a), (b, in_b) = (_moved(parts[k], shifts[k], 0, middle, plane) for k in pair)
        is_object = (torch.minimum(in_a, in_b) > 1) & (a + b > (a + b).mean())
        if (
            is_object.any()
            and abs(excess := float(b[is_object].sum() / a[is_object].sum()) - 1) > _OTHER_LEVEL
        ):
            doubts.append(
                f"the grey values of {names[pair[1]]} differ by {excess:+.0%} from those of "
                f"{names[pair[0]]}, and pass from one to the other in the overlap: check that the "
                "parts have the same voltage, filter and flats"
            )
    return doubts
