"""Put the views in order, without one that only closes the turn."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.optimize
import torch
from torch import Tensor

from ...naming import named
from ..step import Block, Step


@dataclass(frozen=True)
class Angles(Step):
    def estimate(self, sample: Block) -> dict[str, Any]:
        scan, views = sample.scan, len(sample.sinogram)
        if scan.angles is None or len(scan.angles) != views:
            raise ValueError(
                f"the {views} views have no angles: give {named('angles')}, such as 0:180"
            )
        ordered, order = ordered_angles(scan.angles.cpu().numpy())
        kept = _distinct(ordered, half_turn=scan.source_origin is None)
        return {"views": order[kept].tolist(), "radians": ordered[kept].tolist()}

    def apply(self, block: Block, found: dict[str, Any]) -> None:
        if dropped := len(block.sinogram) - len(found["views"]):
            block.notes.append(f"dropped {dropped} of the views, whose angles repeat others")
        if found["views"] != list(range(len(block.sinogram))):
            block.sinogram = block.sinogram[found["views"]]
        block.angles = torch.tensor(found["radians"], dtype=torch.float64, device="cpu")


def ordered_angles(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angles, rising within one turn from the end of any wide gap, and their order."""
    within = np.mod(angles.astype(np.float64) + 1e-9, 2 * math.pi) - 1e-9
    order = np.argsort(within, kind="stable")
    gaps = np.diff(within[order], append=within[order[0]] + 2 * math.pi)
    if len(gaps) > 1 and gaps.max() > 1.5 * np.sort(gaps)[-2]:
        order = np.roll(order, -1 - int(gaps.argmax()))
    return np.where(
        within[order] < within[order[0]], within[order] + 2 * math.pi, within[order]
    ), order


def ends_where_it_began(sinogram: Tensor, degrees: float) -> bool:
    """Whether the last view repeats the first (mirrored, after 180°) rather than neighbours it."""
    values = sinogram.cpu().double().numpy()
    values = values[:, np.isfinite(values[[0, 1, -2, -1]]).all(0)]
    if degrees not in (180, 360) or min(values.shape) < 8:
        return False
    values = scipy.ndimage.gaussian_filter1d(values[[0, 1, -2, -1]], 1.5, mode="nearest")
    bins = np.arange(values.shape[1])

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        def shifted(shift: float) -> float:
            return float(np.var(a - np.interp(bins + shift, bins, b)))

        if degrees == 360:
            return shifted(0)
        best = min(
            range(-len(bins) // 3, len(bins) // 3), key=shifted
        )  # The axis is not known yet.
        return float(scipy.optimize.minimize_scalar(shifted, bounds=(best - 1, best + 1)).fun)

    across = distance(values[0], values[3] if degrees == 360 else values[3, ::-1])
    return across < 0.4 * min(distance(values[0], values[1]), distance(values[2], values[3]))


def _distinct(angles: np.ndarray, half_turn: bool) -> np.ndarray:
    """False for a view that closes the turn, as scanners often add one."""
    kept, close = np.ones(len(angles), bool), 0.05 * np.median(np.diff(angles))
    repeats = np.flatnonzero(np.diff(angles) < close)
    if len(repeats) == 1:
        kept[repeats + 1] = False
    kept[-1] &= all(
        abs(angles[-1] - angles[0] - end) > close
        for end in (2 * math.pi, math.pi if half_turn else -1)
    )
    return kept
