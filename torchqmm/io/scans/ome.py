"""OME-TIFF, whose planes may be spread over several files. Any one of them opens the set."""

import itertools
import math
import re
from pathlib import Path

import numpy as np
import tifffile

from ...units import in_millimetres
from .pictures import open_picture
from .source import Frames, Source


def open_scan(path: Path, variable: str | None) -> Source | None:
    with tifffile.TiffFile(path) as file:
        if not file.is_ome:
            return None
        series, xml = file.series[0], file.ome_metadata or ""
        planes = {a: n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS"}
        absent = sorted(
            {
                name
                for name in re.findall('FileName="([^"]+)"', xml)
                if not (path.parent / name).exists()
            }
        )
        if math.prod(planes.values()) < 2:
            return None
        if len(found := [page for page in series if page is not None]) < len(series):
            missing = ", ".join(absent[:3]) or "all its files"  # tifffile would give zeros.
            raise ValueError(f"planes of its set are missing: copy {missing} along")
        if len(planes) > 1:
            raise ValueError(f"its planes are {planes}, not one series of views: export one")
        places = [(Path(page.parent.filehandle.path), page.index) for page in found]
    runs = [
        (owner, [k for _, k in run]) for owner, run in itertools.groupby(places, lambda p: p[0])
    ]
    files = {owner: open_picture(owner).frames for owner in dict(runs)}
    parts = [files[owner].take(np.array(pages)) for owner, pages in runs]
    source = Source(Frames.joined(parts, [owner.name for owner, _ in runs]))
    source.notes.append(f"read {len(places)} planes of OME-TIFF from {len(files)} files")
    image = tifffile.xml2dict(xml).get("OME", {}).get("Image", {})
    pixels = (image[0] if isinstance(image, list) else image).get("Pixels", {})
    for name, key in (("bin_size", "PhysicalSizeX"), ("row_size", "PhysicalSizeY")):
        if key in pixels and (factor := in_millimetres(pixels.get(f"{key}Unit", "µm"))):
            source.known |= {name: float(pixels[key]) * factor, "unit": "mm"}
    return source
