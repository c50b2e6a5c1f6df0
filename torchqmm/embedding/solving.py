"""Minimize a stress on the shared driver."""

import dataclasses
import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..solvers.bounds import holding
from ..solvers.driver import Driver
from ..solvers.methods.base import Method
from ..solvers.methods.choice import choose_method
from ..solvers.methods.qmm import QMM
from ..solvers.methods.quasi_newton import QuasiNewton
from ..solvers.preconditioners import IncompleteCholesky
from ..solvers.result import Result
from ..solvers.solve import Callback, run, translated
from ..solvers.stopping import OuterRule, Stationarity, require_count
from ..tensors import as_floats, as_tensor
from . import starts
from .problem import Stress, StressPoint

TOLERANCE = 4e-4
_PAPER = QMM(preconditioner=IncompleteCholesky(1e-2))


def unit_for(largest: float) -> float:
    """A power of two to divide lengths by, so that no units overflow and nothing is rounded."""
    return 2.0 ** math.ceil(math.log2(largest))


def checked_start(
    x0: Tensor | ArrayLike | None, pinned: Tensor | ArrayLike | None, size: int, dimensions: int
) -> tuple[Tensor | None, Tensor]:
    """The start in float64, and a mask of the pinned points, both on the CPU."""
    require_count(dimensions, "dimensions", 1)
    held = torch.zeros(size, dtype=torch.bool, device="cpu")
    pinned = sorted(pinned) if isinstance(pinned, set) else pinned
    if pinned is not None and (where := as_tensor(pinned, "pinned")).numel():
        is_mask = where.shape == held.shape and size > 2 and where.min() >= 0 and where.max() <= 1
        try:
            held[(where != 0 if is_mask else where).cpu()] = True
        except IndexError:
            raise ValueError(f"pinned must be a mask of {size} points, or their indices") from None
    start = None if x0 is None else as_floats(x0, "x0").detach().to("cpu", torch.float64)
    if start is not None and (start.shape != (size, dimensions) or start.isinf().any()):
        raise ValueError(
            f"x0 must be {(size, dimensions)}, finite or NaN; its shape is {tuple(start.shape)}"
        )
    if held.any() and (start is None or start[held].isnan().any()):
        raise ValueError("pinned points need their places in x0; the other rows may be NaN")
    return start, held


@torch.no_grad()
def embed(
    stress: Stress,
    unit: float,
    dimensions: int,
    x0: Tensor | None,
    held: Tensor,
    *,
    seed: int = 0,
    method: str | Method | None = None,
    stop: OuterRule | None = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """`stress` measures lengths in `unit`s. The start and the result are in the user's."""
    generator, held = np.random.default_rng(seed), held.to(stress.b.device)
    fresh = starts.random if method == "paper" else starts.default
    if x0 is None:
        x = fresh(stress, dimensions, generator)
    else:
        x = (x0.T / unit).to(stress.b)
        if x.isnan().any():
            x = starts.completed(x, fresh(stress, dimensions, generator))
        x = starts.parted(x, held, generator)
    x = x.contiguous()
    bounds = holding(x, held) if held.any() else None

    def shown(columns: Tensor) -> Tensor:
        return (unit * columns.T).contiguous()

    method = _PAPER if method == "paper" else method or QuasiNewton(8, "jacobi")
    point, chosen = StressPoint(stress, x[None]), choose_method(method, None, False)
    driver = Driver(point, (), tuple(x.shape), chosen, stop or Stationarity(TOLERANCE), bounds)
    driver.start()
    result = run(driver, max_iter, translated(callback, x=shown), progress)
    history = dataclasses.replace(
        result.history,
        gradient_norm=result.history.gradient_norm / unit,
        step_norm=result.history.step_norm * unit,
    )
    return dataclasses.replace(result, x=shown(result.x), history=history)
