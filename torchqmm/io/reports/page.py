"""`report.html`: a viewer and its data in one file, which asks nothing of the network.

All data go in as JSON, and the viewer sets them as text, so no name can become markup.
"""

import base64
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...atomic import replacing
from .cuts import Cut


@dataclass
class Page:
    """The content of a report.

    Attributes:
        shape: The volume's `(slices, rows, columns)`.
        voxel: A voxel's size along each of those.
        result: A picture for each of the `cuts`.
        fbp: The same pictures of the filtered backprojection, if the geometry has one.
        facts: Short figures, by name.
    """

    title: str
    shape: Sequence[int]
    voxel: Sequence[float]
    unit: str
    cuts: Sequence[Cut]
    result: Sequence[Tensor]
    fbp: Sequence[Tensor] | None
    residual: Tensor | None
    warnings: Sequence[str]
    notes: Sequence[str]
    facts: dict[str, str]
    command: str

    def save(self, path: Path) -> None:
        template, style, script = (
            Path(__file__).with_name(f"viewer.{kind}").read_text(encoding="utf-8")
            for kind in ("html", "css", "js")
        )
        parts = {
            "hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            "style": style,
            "script": script,
            "data": json.dumps(self._data()).replace("<", "\\u003c"),
        }
        with replacing(path) as temporary:
            temporary.write_text(template.format(**parts), encoding="utf-8", newline="\n")

    def _data(self) -> dict[str, Any]:
        result = [np.nan_to_num(cut.numpy(), posinf=0, neginf=0) for cut in self.result]
        sample = np.concatenate([cut.ravel()[:: len(result) // 8 + 1] for cut in result])
        low, high = map(float, np.percentile(sample, [0.5, 99.8]))
        high = high if high > low else max(float(sample.max()), low + 1e-12)
        span = low - (high - low) / 3, high + (high - low) / 3
        cuts: list[dict[str, Any]] = [
            {"axis": cut.axis, "at": cut.at, "result": _picture(values, "<u2")}
            for cut, values in zip(self.cuts, result, strict=True)
        ]
        for cut, fbp in zip(cuts, self.fbp or (), strict=False):
            cut["fbp"] = _picture(fbp.numpy(), "u1", span)
        texts = ("title", "shape", "voxel", "unit", "warnings", "notes", "facts", "command")
        data = {name: getattr(self, name) for name in texts} | {"window": [low, high], "cuts": cuts}
        if self.residual is not None:
            limit = float(np.percentile(self.residual.abs().numpy(), 99.5)) or 1.0
            data["residual"] = _picture(self.residual.numpy(), "u1", (-limit, limit))
        return data


def _picture(
    values: np.ndarray, dtype: str, span: tuple[float, float] | None = None
) -> dict[str, Any]:
    """Encode a picture as whole numbers, each of which stands for `low + step * number`."""
    low, high = span or (float(values.min()), float(values.max()))
    step = (high - low) / np.iinfo(dtype).max or 1.0
    numbers = ((np.nan_to_num(values.astype(float)).clip(low, high) - low) / step).round()
    return {
        "shape": values.shape,
        "low": low,
        "step": step,
        "bytes": np.dtype(dtype).itemsize,
        "numbers": base64.b64encode(numbers.astype(dtype).tobytes()).decode(),
    }
