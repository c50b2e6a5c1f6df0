"""The solver as a torch optimizer."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.runtime.dispatch import full_precision
from . import preconditioners
from .bounds import Bounds
from .driver import Driver, Problem, map_tensors
from .methods.qmm import QMM
from .result import ConvergenceWarning, History, Status, worst
from .stopping import EnergyNorm, InnerRule, OuterRule

_FORMAT = 1


class QMMOptimizer(torch.optim.Optimizer):
    """PCGLS-QMM, Algorithm 2 of Robini et al. (2024). One `step` is one outer iteration.

    It needs no `backward` and no learning rate, and ignores `.grad`. If x or a tensor in `f` is
    changed between steps, say by another optimizer, the next step starts from the new values.

    >>> f = tq.Term(tq.Identity((2,)), data=torch.tensor([1.0, 2.0]))
    >>> x = torch.zeros(2)
    >>> optimizer = tq.QMMOptimizer([x], f)
    >>> while not optimizer.converged:
    ...     value = optimizer.step()
    >>> x
    tensor([1., 2.])

    Args:
        params: A list of one tensor: the unknown, which is updated in place.
        f: A sum of terms, or a function from x to a `Surrogate`.
        contraction: The fraction of the surrogate's possible decrease that a step may leave.
        delay: How many extra conjugate-gradient iterations serve to estimate that fraction.
        preconditioner: `"jacobi"`, `"auto"`, `"none"` or a `tq.methods.IncompleteCholesky`.
        inner: Another inner rule from `tq.stopping`, in place of `contraction` and `delay`.
        stop: One of `tq.stopping`'s outer rules; by default `Stationarity()`.
        memory: How many earlier steps to minimize over as well. The paper has none.
        bounds: `(lower, upper)`, each a number, a tensor or `None`.
        max_iter: A limit on the steps; by default there is none.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        f: Problem,
        contraction: float = 1e-3,
        delay: int = 5,
        preconditioner: preconditioners.Choice | None = "jacobi",
        *,
        inner: InnerRule | None = None,
        stop: OuterRule | None = None,
        memory: int = 0,
        bounds: Bounds | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(params, {})
        unknowns = [x for group in self.param_groups for x in group["params"]]
        if len(unknowns) != 1:
            raise ValueError(f"QMMOptimizer takes one tensor, not {len(unknowns)}: stack them")
        self._x, self._f, self._bounds, self._max_iter = unknowns[0], f, bounds, max_iter
        method = QMM(inner or EnergyNorm(contraction, delay), memory, preconditioner or "none")
        with torch.no_grad():
            self._driver = Driver.of(f, self._x, method, stop, bounds)
        if self._driver.shape != self._x.shape:
            raise ValueError(
                f"x has shape {tuple(self._x.shape)}, but the data need {self._driver.shape}"
            )
        self._seen: list[Any] | None = None

    @property
    def converged(self) -> bool:
        """Whether more steps are pointless: the stopping rule is met or, with a warning, the
        precision or `max_iter` is exhausted. `status` says which."""
        return self._driver.finished and self.status not in _FAILURES and not self._changed()

    @property
    def status(self) -> Status:
        """The worst of the batch items' statuses."""
        return worst(self.statuses)

    @property
    def statuses(self) -> tuple[Status, ...]:
        """The status of each batch item, in row-major order."""
        return self._driver.monitor.statuses

    @property
    def history(self) -> History:
        """The course of the run so far."""
        self._synchronize()
        return self._driver.history()

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Take one outer iteration and return f at the new x. A closure is called first.

        Raises:
            FloatingPointError: Once no item is running, if one became non-finite or rose.
                x is then the last sound iterate.
        """
        if closure is not None:
            with torch.enable_grad():
                closure()
        self._synchronize()
        driver = self._driver
        with torch.no_grad(), full_precision(self._x):
            if not driver.finished:
                driver.step()
                if self._max_iter is not None and driver.monitor.iteration >= self._max_iter:
                    driver.monitor.stop(Status.ITERATION_LIMIT)
                if self.status in (Status.PRECISION_LIMIT, Status.ITERATION_LIMIT):
                    warnings.warn(self.status.message, ConvergenceWarning, stacklevel=3)
            self._x.copy_(driver.x)
            if driver.finished and self.status in _FAILURES:
                raise FloatingPointError(self.status.message)
            return driver.point.staged(None).value.to(self._x.dtype).view(driver.batch)

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to continue exactly, x included. `torch.load` reads it safely."""
        self._synchronize()
        run = map_tensors(torch.clone, self._driver.state())
        return {**super().state_dict(), "format": _FORMAT, "run": run}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a run on the same objective. This also restores x."""
        if state_dict.get("format") != _FORMAT:
            raise ValueError(
                f"expected a state of format {_FORMAT}, not {state_dict.get('format')}: "
                "if a newer torchqmm wrote it, upgrade"
            )
        with torch.no_grad():
            self._driver.load(map_tensors(torch.clone, state_dict["run"]))
            self._driver.monitor.reopen(Status.ITERATION_LIMIT)
            self._x.copy_(self._driver.x)
        self._seen = self._versions()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "step"}

    def _versions(self) -> list[Any]:
        held = [*self._f.parameters(), *self._f.buffers()] if isinstance(self._f, nn.Module) else []
        return [(t.data_ptr(), None if t.is_inference() else t._version) for t in held]

    def _changed(self) -> bool:
        return self._seen != self._versions() or not torch.equal(self._x, self._driver.x)

    def _synchronize(self) -> None:
        """Take up whatever has been changed from outside."""
        if self._changed():
            with torch.no_grad(), full_precision(self._x):
                old = self._driver
                self._driver = Driver.of(self._f, self._x, old.method, old.stop, self._bounds)
                self._driver.monitor = old.monitor
                old.monitor.reopen(*Status)
                old.monitor.forget_progress()
                self._driver.start()
                self._x.copy_(self._driver.x)
            self._seen = self._versions()


_FAILURES = (Status.NON_FINITE, Status.OBJECTIVE_ROSE)
