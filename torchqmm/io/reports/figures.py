"""The pictures that a run leaves. They need no display."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from ...atomic import replacing
from ...solvers.result import Result


def save(figure: Figure, path: str | Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=120)


def save_mask(mask: Tensor, path: str | Path) -> None:
    with replacing(path) as temporary:
        Image.fromarray(mask.cpu().numpy().astype(np.uint8) * 255).save(temporary)


def save_preview(images: Mapping[str, Tensor | Mapping[str, Tensor]], path: str | Path) -> None:
    """Draw titled images side by side, in the grey levels of the last.

    A volume is shown by its three middle slices, and a thin stack by its middle slice. The
    slices may be given in place of the volume, each under the words that it adds to the title.
    """
    planes = {k: planes_of(v) if isinstance(v, Tensor) else v for k, v in images.items()}
    cuts = {k: {name: _small(cut) for name, cut in some.items()} for k, some in planes.items()}
    last = list(cuts.values())[-1]
    low, high = np.percentile(np.concatenate([cut.ravel() for cut in last.values()]), [0.5, 99.8])
    size = (4.4 * len(cuts) + 0.9, 4.6 * len(last))
    figure = Figure(size if len(last) == 1 else (14, 4.6 * len(cuts)), layout="constrained")
    axes = figure.subplots(*((1, len(cuts)) if len(last) == 1 else (len(cuts), 3)), squeeze=False)
    panels = [(title + name, cut) for title, some in cuts.items() for name, cut in some.items()]
    for axis, (title, cut) in zip(axes.flat, panels, strict=True):
        shown = axis.imshow(cut, cmap="gray", vmin=low, vmax=high)
        axis.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=axes, shrink=0.8, aspect=30)
    save(figure, path)


def planes_of(image: Tensor, places: Sequence[int] | None = None) -> dict[str, Tensor]:
    if image.ndim == 2:
        return {"": image}
    places = places or [size // 2 for size in image.shape]
    return {
        f", {name} {places[axis]}": image.select(axis, places[axis])
        for axis, name in enumerate(directions(len(image)))
    }


def directions(slices: int) -> list[str]:
    return ["slice", "row", "column"][: 3 if slices >= 8 else 1]


def _small(plane: Tensor) -> np.ndarray:
    """Bin a picture, since drawing takes many copies of it and shows under 600 pixels."""
    factor = min(max(1, max(plane.shape) // 600), *plane.shape)
    return torch.nn.functional.avg_pool2d(plane.detach().cpu()[None], factor)[0].numpy()


def save_pictures(pictures: Mapping[str, Tensor], path: str | Path) -> None:
    """Draw titled pictures side by side. Each is `(rows, columns[, 3])`, from 0 to 1."""
    rows, columns = next(iter(pictures.values())).shape[:2]
    height = 6 * min(max(rows / columns, 0.3), 1.6) + 0.4
    figure = Figure((6 * len(pictures), height), layout="constrained")
    axes = figure.subplots(1, len(pictures), squeeze=False)[0]
    for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
        axis.imshow(picture.cpu().clamp(0, 1).numpy(), cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    save(figure, path)


def save_transform_rows(matrix: Tensor, path: str | Path) -> None:
    """Draw each row of a patch transform as a patch, in which mid-grey is zero."""
    side = math.isqrt(len(matrix))
    patches = (matrix / matrix.abs().amax(1, keepdim=True) / 2 + 0.5).view((side,) * 4)
    framed = torch.nn.functional.pad(patches, (0, 1, 0, 1), value=1).transpose(1, 2)
    save_pictures({"rows of S · DCT": framed.reshape(side * (side + 1), -1)[:-1, :-1]}, path)


def save_convergence(result: Result, diagnosis: str, path: str | Path) -> None:
    """Plot the objective above its lowest value, the gradient's norm and the steps' lengths."""
    history = result.history
    objective = history.objective.reshape(len(history), -1).sum(1).numpy()
    gradient = history.gradient_norm.reshape(len(history), -1).norm(dim=1).numpy()
    figure = Figure((12, 3.9), layout="constrained")
    figure.suptitle(f"{result.status}; {diagnosis}", fontsize=11)
    curves = {
        "objective − lowest objective": objective - objective.min(),
        "gradient norm": gradient,
        "step length": history.step_norm.reshape(len(history), -1).norm(dim=1).numpy(),
    }
    for axis, (title, values) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        shown = np.flatnonzero((values > 0) & np.isfinite(values))
        axis.plot(shown, values[shown], marker="." if len(shown) < 30 else "")
        axis.set(title=title, xlabel="iteration", yscale="log" if len(shown) else "linear")
        axis.grid(alpha=0.3)
    save(figure, path)
