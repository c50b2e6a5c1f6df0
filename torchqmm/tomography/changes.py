"""What a step changed in one detector row, as words and a small picture for the report.

A step has no say in this: the row is compared before and after, so every step is covered.
"""

import math
import re
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d

from .scan_geometry import ScanGeometry
from .sinograms import resampled
from .step import Block, Step

_PICTURE = 96, 192  # The most views and bins in a picture.
_UNSEEN = 0.01  # A move of under so many bins, or a turn of so many degrees, is not mentioned.


class Change(NamedTuple):
    """What one step did to the row.

    Attributes:
        step: Its name, in words.
        size: How large the change is, in words.
        picture: `(views, bins)`, if the change can be drawn.
    """

    step: str
    size: str
    picture: Tensor | None


class Row(NamedTuple):
    """A copy of a block's middle row, `(views, bins)`. What no step has set yet is `None`."""

    values: Tensor
    weights: Tensor | None
    order: np.ndarray | None
    geometry: ScanGeometry | None

    @classmethod
    def of(cls, block: Block) -> Self:
        def middle(data: Tensor) -> Tensor:
            return data[:, data.shape[1] // 2].detach().to("cpu", torch.float32, copy=True)

        weights, order, geometry = (getattr(block, name, None) for name in cls._fields[1:])
        return cls(
            middle(block.sinogram), None if weights is None else middle(weights), order, geometry
        )


def change_by(step: Step, before: Row, after: Row) -> list[Change]:
    """The change that the step made, in a list that is empty if it made none."""
    if after.weights is None:
        return []
    name = re.sub("(?<=.)(?=[A-Z])", " ", type(step).__name__).capitalize()
    if before.weights is None:
        size = f"gave these line integrals, whose spread is {_spread(after):.3g}"
        return [Change(name, size, _small(after.values))]
    if not (parts := _of_values(before, after) + _of_geometry(before, after)):
        return []
    picture = next((_small(drawn) for _, drawn in parts if drawn is not None), None)
    return [Change(name, "; ".join(size for size, _ in parts), picture)]


def _of_values(before: Row, after: Row) -> list[tuple[str, Tensor | None]]:
    assert before.weights is not None and after.weights is not None
    if before.values.shape != after.values.shape:
        return [("made {} views of {} bins".format(*after.values.shape), after.values)]
    if not np.array_equal(before.order, after.order):  # type: ignore[arg-type]
        return [("put the views in another order", after.values)]
    parts: list[tuple[str, Tensor | None]] = []
    if not torch.equal(before.values, after.values):
        difference = (after.values - before.values).nan_to_num(0, 0, 0) * (before.weights > 0)
        if share := _rms(difference) / (_spread(before) or math.inf):
            parts.append((f"changed the values by {_percent(share)} of their spread", difference))
    if not torch.equal(before.weights, after.weights):
        difference = after.weights - before.weights
        size = f"changed the weights by {_percent(_rms(difference) / (_rms(before.weights) or 1))}"
        if dropped := int(((before.weights > 0) & (after.weights == 0)).sum()):
            size = f"left out {dropped:,} of the {difference.numel():,} values"
        parts.append((size, difference))
    return parts


def _of_geometry(before: Row, after: Row) -> list[tuple[str, Tensor | None]]:
    """The picture of a move along the detector is what moving the values would have changed."""
    old, new = before.geometry, after.geometry
    if old is None or new is None or old is new or len(old.angles) != len(new.angles):
        return []
    parts: list[tuple[str, Tensor | None]] = []
    moves = np.zeros(len(new.angles)) + new.measured_axis - old.measured_axis
    moves += new.shifts - old.shifts
    sizes = [f"moved the axis by {moves.mean():+.2f} bins"] * bool(abs(moves.mean()) > _UNSEEN)
    sizes += [f"shifted the views by {moves.std():.2f} bins rms"] * bool(moves.std() > _UNSEEN)
    if sizes:
        bins = torch.arange(after.values.shape[1]) + torch.from_numpy(moves)[:, None, None]
        moved = resampled(after.values[:, None], torch.zeros(1), bins)[:, 0]
        parts.append((" and ".join(sizes), moved - after.values))
    if (turn := math.degrees(np.abs(new.angles - old.angles).max())) > _UNSEEN:
        parts.append((f"changed the angles by up to {turn:.3g}°", None))
    if abs(tilt := math.degrees(new.tilt - old.tilt)) > _UNSEEN:
        parts.append((f"tilted the detector by {tilt:+.2f}°", None))
    if (old.source_origin, old.source_detector) != (new.source_origin, new.source_detector):
        parts.append(("changed the source's distances", None))
    return parts


def _rms(values: Tensor) -> float:
    return float(values.norm()) / math.sqrt(values.numel())


def _spread(row: Row) -> float:
    """The standard deviation of the values."""
    values = row.values.nan_to_num(0, 0, 0)
    return _rms(values - values.mean())


def _percent(share: float) -> str:
    return f"{100 * share:.{2 if share < 0.1 else 3}g}%"


def _small(picture: Tensor) -> Tensor:
    """Each pixel keeps the value that is farthest from zero, so that a lone one still shows."""
    picture = picture.nan_to_num(0, 0, 0)
    size = [min(pair) for pair in zip(picture.shape, _PICTURE, strict=True)]
    _, places = adaptive_max_pool2d(picture.abs()[None], size, return_indices=True)
    return picture.flatten()[places[0]]
