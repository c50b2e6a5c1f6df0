"""How a run converged, read from its history."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch

from .result import Result

_FEWEST_STEPS = 12
_LEAST_FALL = 2.0  # Steps must shrink by this factor over the fitted stretch to show a rate.


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. `str` puts it in a sentence.

    Attributes:
        path_length: The sum of the steps' lengths. The Kurdyka-Łojasiewicz theory keeps it finite.
        monotone: Whether the objective never rose beyond rounding, once continuation had ended.
        convergence: `"linear"`, `"sublinear"`, or `None` if the history cannot tell.
        rate: The distance to the limit falls as `rate ** k` if linear, as `k ** -rate` if not.
        exponent: The Łojasiewicz exponent θ that this implies, ‖∇f‖ ≥ c (f − f*)^θ near the limit.
            A linear rate gives 1/2, which bounds θ from above.
    """

    path_length: float
    monotone: bool
    convergence: Literal["linear", "sublinear"] | None = None
    rate: float | None = None
    exponent: float | None = None

    def __str__(self) -> str:
        speed = "too few iterations to tell the rate, or too uneven ones"
        if self.rate is not None:
            law = f"{self.rate:.4g}^k" if self.convergence == "linear" else f"k^-{self.rate:.2g}"
            speed = f"{self.convergence}, as {law}; Łojasiewicz exponent {self.exponent:.2f}"
        kind = "monotone" if self.monotone else "not monotone"
        return f"{kind}, path length {self.path_length:.3g}; {speed}"


def diagnose(result: Result[Any], item: int | None = None) -> Diagnosis:
    """Fit a geometric and a power law to the later steps' lengths, and say which holds.

    It describes the iterations that were run: an ill-conditioned problem can look sublinear long
    before its linear rate sets in.

    >>> def square(x):  # A curvature of 10 leaves 0.8 of x at each step.
    ...     return tq.Surrogate(x.square().sum(), 2 * x, curvature=lambda d: 10 * d)
    >>> print(tq.diagnose(tq.solve(square, torch.ones(1), method="qmm", max_iter=30)))
    monotone, path length 0.999; linear, as 0.8^k; Łojasiewicz exponent 0.50

    Args:
        result: Of any solver here.
        item: Which item of a batch, in row-major order; by default the one that ran longest.
    """
    history, eps = result.history, torch.finfo(result.objective.dtype).eps
    objectives, steps = (
        column.reshape(len(history), -1).numpy()
        for column in (history.objective, history.step_norm)
    )
    if item is None:
        item = int(np.count_nonzero(steps, axis=0).argmax())
    objective, lengths = objectives[history.continuation :, item], steps[1:, item]
    slack = 100 * eps * np.abs(objective[:-1]) + eps**2 * abs(objective[0])
    known = float(lengths.sum()), bool((np.diff(objective) <= slack).all())

    # Steps at the level of rounding say nothing of the rate, and the first ones little.
    x = result.x
    size = float(x.detach().reshape(steps.shape[1], -1)[item].norm()) if torch.is_tensor(x) else 0
    k = np.flatnonzero(lengths > 100 * eps * size)
    k = k[k >= history.continuation]
    k = k[len(k) // 3 :]
    if len(k) < _FEWEST_STEPS * 2 // 3:
        return Diagnosis(*known)
    logs = np.log(lengths[k])
    slope, misfit = _line(k, logs)
    if -slope * (k[-1] - k[0]) < max(math.log(_LEAST_FALL), 3 * misfit):
        return Diagnosis(*known)
    # A power law sets in at some unknown iteration, so that offset is fitted too.
    offsets = np.geomspace(0.2 * (k[0] + 1), 4 * k[-1], 200) - k[0]
    power, power_misfit = min((_line(np.log(k + c), logs) for c in offsets), key=lambda fit: fit[1])
    if power_misfit >= misfit / 2 or power < -8:
        return Diagnosis(*known, "linear", math.exp(slope), 0.5)
    if power >= -1:  # Such steps would add up to an infinite path, so the limit is still far.
        return Diagnosis(*known)
    return Diagnosis(*known, "sublinear", -power - 1, power / (2 * power + 1))


def _line(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The slope of the least-squares line, and the root mean square of what it leaves."""
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    return slope, float((y - slope * x).std())
