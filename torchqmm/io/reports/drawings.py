"""A drawing of a graph."""

import re
import warnings
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from .figures import save

# More names or dots than these would hide the edges.
_MOST_NAMES, _MOST_DOTS, _SHADES = 300, 3000, 32
_COLOURS = LinearSegmentedColormap.from_list("length", ["#d7191c", "#e6a800", "#1a9641"], _SHADES)


def save_drawing(names: list[str], positions: np.ndarray, ends: np.ndarray, path: Path) -> None:
    """Draw the first two axes, with edges from red, the shortest, to green. SVG keeps its text."""
    xy = np.pad(positions, ((0, 0), (0, 1)))[:, :2]
    lengths = np.linalg.norm(positions[ends[:, 0]] - positions[ends[:, 1]], axis=1)
    low, high = np.percentile(lengths, [1, 99]) if len(lengths) else (1.0, 1.0)
    scale = Normalize(0.999 * low, 1.001 * high, clip=True)
    shades = np.minimum(np.asarray(scale(lengths)) * _SHADES, _SHADES - 1).astype(int)
    figure = Figure((11, 10), layout="constrained")
    axis = figure.add_subplot()
    axis.set_aspect("equal", "datalim")
    axis.set_axis_off()
    width = float(np.clip(30 / np.sqrt(len(xy)), 0.2, 1.2))
    # One path for each shade keeps the file small, and the drawing fast.
    for shade in np.unique(shades):
        segments = np.pad(
            xy[ends[shades == shade]], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan
        )
        axis.plot(*segments.reshape(-1, 2).T, color=_COLOURS(shade), linewidth=width)
    dots = xy if len(xy) <= _MOST_DOTS else np.delete(xy, ends.ravel(), 0)
    axis.plot(*dots.T, ".", color="0.2", markersize=4 * width)
    for name, place in zip(names, xy, strict=True) if len(names) <= _MOST_NAMES else ():
        text = re.sub(r"[\x00-\x1f]", " ", name)
        axis.annotate(text, place, (2, 2), textcoords="offset points", size=7, parse_math=False)
    figure.colorbar(ScalarMappable(scale, _COLOURS), ax=axis, shrink=0.4, label="edge length")
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "agg.path.chunksize": 3000}),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        save(figure, path)
