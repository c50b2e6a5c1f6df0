"""Write a finished result in other formats, with no new solve."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..atomic import replacing
from ..io.reports.folder import OutputFolder, Writer
from ..io.volumes.formats import FORMATS, check_formats, chosen_formats, file_names, files_of
from ..io.volumes.stored import open_result
from ..io.volumes.volume import Volume
from ..naming import named
from ..progress import say
from .region import Region


def export(
    result: str | Path,
    output: str | Path | None = None,
    *,
    formats: Sequence[str] = ("tif16",),
    window: tuple[float, float] | None = None,
    region: Sequence[slice] | None = None,
    binning: int = 1,
    overwrite: bool = False,
) -> list[Path]:
    """Convert a finished result, a slab at a time. It is what `torchqmm export` does.

    A part or a binned copy keeps its place, and so overlays the whole.

    Args:
        result: The output folder of a reconstruction, or one of its result files.
        output: The folder to write in; by default `export` within the result's.
        formats: Some of those that `reconstruct` takes.
        window: The values that 0 and 65,535 stand for in `"tif16"`; by default those of the
            result, or all but outliers.
        region: A `slice` of the result's slices, rows and columns, or of the last two.
        binning: How many voxels to average, each way. Those that are left over are dropped.
        overwrite: Whether to replace the files of an earlier export. The result is never replaced.

    Returns:
        The files and folders that were written. The last is `export.json`, which has the window.
    """
    formats = [formats] if isinstance(formats, str) else formats
    check_formats(formats, window)
    volume, original, source = open_result(result)
    if window is None and any(FORMATS[kind].has_window for kind in chosen_formats(formats, 0)):
        window = original.get("choices", {}).get("window")
    folder = OutputFolder(Path(output) if output else source.parent / "export", [source])
    is_beside = folder.path.exists() and folder.path.samefile(source.parent)
    if is_beside and (region is not None or binning != 1):
        raise ValueError(
            f"a part or a binned copy needs another {named('output')} than the result's"
        )
    if region is not None:
        shape = volume.extent[1:] if len(region) == 3 else volume.extent[2:]
        volume = volume.cropped([range(volume.extent[1]), *Region.of(region, shape).kept][-3:])
    if not isinstance(binning, int) or not 1 <= binning <= min(volume.extent[2:]):
        raise ValueError(f"{named('binning')} is from 1 to {min(volume.extent[2:])}, not {binning}")
    report: dict[str, Any] = {"source": source.name, "binning": binning}
    with folder.held():
        names = file_names(chosen_formats(formats, 0))
        small, earlier = volume.binned(binning), folder.check(names)
        recorded = _read(folder.path / "export.json")
        if recorded.get("grid") not in (None, small.grid()):  # They would have to give way.
            earlier += [name for name in file_names(FORMATS) if (folder.path / name).exists()]
        elif "window" in recorded:  # It stays on record for the files that stay.
            report["window"] = recorded["window"]
        if earlier and not overwrite:
            raise FileExistsError(
                f"{folder.path} already holds {earlier[0]}: pass {named('overwrite', True)}, or "
                f"another {named('output')}"
            )
        if not is_beside and (folder.path / "report.json").exists():
            raise FileExistsError(
                f"{folder.path} holds another result: choose another {named('output')}"
            )
        write_result(small, folder, formats, window, report, "export.json")
    return [*folder.paths.values()]


def write_result(
    volume: Volume,
    folder: OutputFolder,
    formats: Sequence[str] | None,
    window: Sequence[float] | None,
    report: dict[str, Any],
    name: str,
    more: Mapping[str, Writer] | None = None,
) -> None:
    """Write the volume and any `more` files in a folder that is held, and last the report."""
    kinds = chosen_formats(formats, volume.nbytes)
    size = sum(FORMATS[kind].size for kind in kinds) * volume.nbytes
    if size > (free := folder.free_bytes()):
        raise OSError(
            f"the files need about {size / 1e9:,.3f} GB in {folder.path}, and {free / 1e9:,.3f} GB "
            f"are free: free some, or choose another {named('output')} or fewer {named('formats')}"
        )
    folder.check([*file_names(kinds), name, *(more or {})])
    files = files_of(volume, formats, window)
    say(files.notes)
    report = {"format_version": 1, **report, "pixel_size": volume.voxel[2], "unit": volume.unit}
    report |= files.report | {"notes": [*report.get("notes", []), *files.notes]}
    is_moved = _read(folder.path / name).get("grid") not in (None, report["grid"])
    folder.discard([name, *(files.others if is_moved else ())])  # They would not fit the report.
    folder.write({**files.wanted, **(more or {})})
    folder.write({name: partial(_save, report)})


def _read(report: Path) -> dict[str, Any]:
    try:
        return json.loads(report.read_bytes())
    except (OSError, ValueError):
        return {}


def _save(report: dict[str, Any], path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
