"""`report.html`: a viewer and its data in one file, which asks nothing of the network.

All data go in as JSON, and the viewer sets them as text, so no name can become markup.
"""

import base64
import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...atomic import replacing
from ..volumes.volume import centred_corner
from .cuts import VOXELS, Cut

_VIEWER = Path(__file__).with_name("viewer")
# These files are joined into one script, in this order. The last one starts the viewer.
_SCRIPTS = "view pictures pane overlay input readout profile plot controls findings main"
_LARGEST = 4095  # A pixel is stored as a number of twelve bits.
_SPARE = 300_000  # The pixels that a page under 20 MB has room for, beside two full sets of cuts.


class Pattern(NamedTuple):
    """What a residual may look like, what that means, and its share of this one if it is known."""

    look: str
    meaning: str
    share: float | None = None


@dataclass
class Page:
    """The content of a report.

    Attributes:
        shape: The volume's `(slices, rows, columns)`.
        voxel: A voxel's size along each of those.
        result: A picture for each of the `cuts`.
        fbp: The same pictures of the filtered backprojection, if the geometry has one.
        uncorrected: One of the cuts, and its picture in the FBP of the uncorrected data.
        changes: For each step that changed something: its name, how much, and perhaps a picture.
        fit: A clause that says how well the result fits the data.
        fits_well: Whether the residual is known to have no pattern.
        facts: Short figures, by name.
        curves: For each material that was modelled, what `report.json` has of it.
        noise: For each of the `cuts`, each voxel's standard deviation, in the result's unit.
        frames: For a time series, the pictures of the `cuts` for each shown frame, by its number.
            `result` is then those of the middle one, and there is no `fbp` or `noise`.
        frame_count: How many frames the series has, with those that are not shown.
        quality: Rows of a figure's name, its value for this result, and its value for FBP.
        quality_note: What stands below those rows.
        window: The values that are black and white at first; by default, `default_window`.
        corner: The x, y and z of the field's first voxel. By default the volume is centred.
        origin: Where the first voxel lies in the whole field, counted in voxels.
    """

    title: str
    shape: Sequence[int]
    voxel: Sequence[float]
    unit: str
    cuts: Sequence[Cut]
    result: Sequence[Tensor]
    fit: str
    warnings: Sequence[str]
    notes: Sequence[str]
    facts: dict[str, str]
    command: str
    fbp: Sequence[Tensor] | None = None
    uncorrected: tuple[Cut, Tensor] | None = None
    changes: Sequence[tuple[str, str, Tensor | None]] = ()
    residual: Tensor | None = None
    fits_well: bool = False
    patterns: Sequence[Pattern] = ()
    curves: Sequence[dict[str, Any]] = ()
    noise: Sequence[Tensor] | None = None
    frames: Mapping[int, Sequence[Tensor]] = field(default_factory=dict)
    frame_count: int = 0
    quality: Sequence[tuple[str, str, str]] = ()
    quality_note: str = ""
    window: tuple[float, float] | None = None
    corner: Sequence[float] | None = None
    origin: Sequence[float] = (0, 0, 0)

    def save(self, path: Path) -> None:
        template, style, *scripts = (
            (_VIEWER / name).read_text(encoding="utf-8")
            for name in ("page.html", "style.css", *(f"{name}.js" for name in _SCRIPTS.split()))
        )
        script = "\n".join(['"use strict";', *scripts])
        parts = {
            "hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            "style": style,
            "script": script,
            "data": json.dumps(self._data()).replace("<", "\\u003c"),
        }
        with replacing(path) as temporary:
            temporary.write_text(template.format(**parts), encoding="utf-8", newline="\n")

    def _first_corner(self) -> Sequence[float]:
        if self.corner is None:
            return centred_corner(self.shape, self.voxel)
        return self.corner

    def _data(self) -> dict[str, Any]:
        # The pictures are stored in the default window, so that a narrow one costs them no detail.
        window = default_window(self.result)
        texts = "title shape voxel unit fit fits_well patterns warnings notes facts command curves"
        data = {name: getattr(self, name) for name in texts.split()}
        data |= {
            "window": [*map(float, self.window or window)],
            "corner": [*map(float, self._first_corner())],
            "origin": [*map(float, self.origin)],
            "cuts": [cut._asdict() for cut in self.cuts],
            "frames": sorted(map(int, self.frames)),
            "frame_count": max([self.frame_count, *(int(k) + 1 for k in self.frames)]),
            "quality": self.quality,
            "quality_note": self.quality_note,
            "residual": _signed(self.residual),
        }
        # A series has its result among its frames, and the page has no room to hold it twice.
        layers = {"result": None if self.frames else self.result, "fbp": self.fbp}
        for name, pictures in layers.items():
            for cut, picture in zip(data["cuts"], pictures or (), strict=False):
                cut[name] = _picture(_finite(picture), window)
        for number in data["frames"]:
            for cut, picture in zip(data["cuts"], self.frames[number], strict=True):
                cut.setdefault("frames", []).append(_picture(_finite(picture), window))
        if self.noise:
            data["noise_window"] = 0.0, max(default_window(self.noise)[1], 1e-12)
            for cut, picture in zip(data["cuts"], self.noise, strict=True):
                cut["noise"] = _picture(_finite(picture), data["noise_window"])
        data["changes"] = [(name, size, _signed(drawn)) for name, size, drawn in self.changes]
        if self.uncorrected is not None:
            which, picture = self.uncorrected
            held = *layers.values(), self.noise, *(self.frames[k] for k in self.frames)
            used = sum(each.numel() for layer in held for each in layer or ())
            factor = math.ceil(math.sqrt(picture.numel() / (max(0, 2 * VOXELS - used) + _SPARE)))
            binned = avg_pool2d(picture[None], factor, ceil_mode=True)[0]
            data["uncorrected"] = {
                "cut": self.cuts.index(which),
                "binning": factor,
                "picture": _picture(_finite(binned), window),
            }
        return data


def default_window(pictures: Sequence[Tensor]) -> tuple[float, float]:
    """The values that are black and white by default. They span all but the outliers."""
    sample = np.concatenate([_finite(each).ravel()[:: len(pictures) // 8 + 1] for each in pictures])
    low, high = map(float, np.percentile(sample, [0.5, 99.8]))
    return low, high if high > low else max(float(sample.max()), low + 1e-12)


def _finite(picture: Tensor) -> np.ndarray:
    return np.nan_to_num(picture.numpy(), posinf=0, neginf=0)


def _signed(picture: Tensor | None) -> dict[str, Any] | None:
    """Encode a picture whose colours run from minus to plus nearly its largest value."""
    if picture is None:
        return None
    values = _finite(picture)
    limit = float(np.percentile(np.abs(values[values != 0]), 99.5)) if values.any() else 1.0
    return _picture(values, (-limit, limit))


def _picture(values: np.ndarray, window: tuple[float, float]) -> dict[str, Any]:
    """Encode a picture as whole numbers, with no value clipped.

    A number stands for `middle + scale * sinh(low + step * number)`. So the steps are even and fine
    within the window, and beyond it they grow with the value: metal costs the rest little detail.
    Two numbers are packed in three bytes.
    """
    middle, scale = (window[0] + window[1]) / 2, (window[1] - window[0]) / 2 or 1.0
    levels = np.arcsinh((values.astype(float).ravel() - middle) / scale)
    low, step = float(levels.min()), float(np.ptp(levels)) / _LARGEST or 1e-30
    numbers = ((levels - low) / step).round().astype("<u4")
    pairs = np.pad(numbers, (0, len(numbers) % 2)).reshape(-1, 2)
    packed = (pairs[:, 0] | pairs[:, 1] << 12).astype("<u4").view("u1").reshape(-1, 4)[:, :3]
    return {
        "shape": values.shape,
        "middle": middle,
        "scale": scale,
        "low": low,
        "step": step,
        "numbers": base64.b64encode(packed.tobytes()).decode(),
    }
