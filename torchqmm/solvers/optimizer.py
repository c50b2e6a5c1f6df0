"""The solver as a torch optimizer."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..kernels.runtime.precision import full_precision
from ..objectives.terms import Objective
from ..tensors import as_unknown, conversions
from . import preconditioners
from .bounds import Bounds
from .changes import Snapshot
from .closures import has_another_loss
from .driver import Driver, Problem, map_tensors
from .layouts import Several, real_problem
from .methods.qmm import QMM
from .result import ConvergenceWarning, History, Status, worst
from .stopping import EnergyNorm, InnerRule, OuterRule

_FORMAT = 3
_SAVED_OPTIONS = ("contraction", "delay", "memory")
_OPTIONS = (*_SAVED_OPTIONS, "preconditioner", "inner", "stop", "bounds", "max_iter")
_FAILURES = (Status.NON_FINITE, Status.OBJECTIVE_ROSE)


class _NoLearningRate(TypeError, KeyError):
    """It is a `KeyError` too, for code that looks for a learning rate and can do without."""

    def __str__(self) -> str:
        return (
            "QMMOptimizer has no learning rate, since it finds each step's length itself: remove "
            "the scheduler, or whatever else reads 'lr'. To change f by stages, use tq.schedules"
        )


class _Group(dict[str, Any]):
    """The options, which tell a scheduler why there is no learning rate among them."""

    def __missing__(self, key: str) -> Any:
        raise _NoLearningRate() if key == "lr" else KeyError(key)

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "initial_lr" and "lr" not in self:  # OneCycleLR writes before it reads.
            raise _NoLearningRate()
        super().__setitem__(key, value)


class QMMOptimizer(torch.optim.Optimizer):
    """PCGLS-QMM, Algorithm 2 of Robini et al. (2024). One `step` is one outer iteration.

    It needs no `backward` and no learning rate, and ignores `.grad`. If x, anything in `f` or an
    option in `param_groups` is changed between steps, the next step starts from the new values.

    >>> f = tq.Term(tq.Identity((2,)), data=torch.tensor([1.0, 2.0]))
    >>> x = torch.zeros(2)
    >>> optimizer = tq.QMMOptimizer([x], f)
    >>> while not optimizer.converged:
    ...     value = optimizer.step()
    >>> x
    tensor([1., 2.])

    Args:
        params: A list of the unknown, which is updated in place; or of several, as `unknowns`
            orders them. They may be complex.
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
        options: dict[str, Any] = {"contraction": contraction, "delay": delay, "memory": memory}
        options |= {"preconditioner": preconditioner, "inner": inner, "stop": stop}
        super().__init__(params, options | {"bounds": bounds, "max_iter": max_iter})
        self._f, self._unknowns = f, Several(self.param_groups[0]["params"], f)
        self._driver = self._new_driver()
        self._seen: Snapshot | None = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """There is one group. Its options are the constructor's."""
        if self.param_groups:
            raise ValueError("QMMOptimizer takes one group: list all the unknowns in it")
        super().add_param_group(param_group)
        self.param_groups[0] = _Group(param_group)
        if unused := param_group.keys() - {"params", "param_names", "name", *_OPTIONS}:
            warnings.warn(
                f"QMMOptimizer has no use for {', '.join(sorted(unused))}: its options are "
                f"{', '.join(_OPTIONS)}",
                stacklevel=2,
            )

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
    def remaining(self) -> Tensor:
        """As `Result.remaining`."""
        self._synchronize()
        return self._driver.remaining()

    @property
    def history(self) -> History:
        """What has been measured at each step so far."""
        self._synchronize()
        return self._driver.history()

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Take one outer iteration and return f at the new x. A closure is called first.

        Only f is minimized, so a closure that returns another loss draws a warning. It may return
        f's value, sum or mean, also detached and divided by a count, as PyTorch Lightning's does.

        Raises:
            FloatingPointError: Once no item is running, if one became non-finite or rose.
                x is then the last sound iterate.
        """
        if closure is not None and has_another_loss(closure, self._f, self._value):
            warnings.warn(
                "the closure's loss is not minimized, only f is: add what it has beyond f to f as "
                "terms, or write a Surrogate; if it has nothing more, return None",
                stacklevel=3,
            )
        self._synchronize()
        driver, max_iter = self._driver, self.param_groups[0]["max_iter"]
        with torch.no_grad(), full_precision(driver.x):
            if not driver.finished:
                driver.step()
                if max_iter is not None and driver.monitor.iteration >= max_iter:
                    driver.monitor.stop(Status.ITERATION_LIMIT)
                if self.status in (Status.PRECISION_LIMIT, Status.ITERATION_LIMIT):
                    warnings.warn(self.status.message, ConvergenceWarning, stacklevel=3)
            self._unknowns.write(self._from(driver))
            if driver.finished and self.status in _FAILURES:
                raise FloatingPointError(self.status.message)
            return driver.objective(driver.point)

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to continue exactly, x included. `torch.load` reads it safely."""

        def complete(_: object, state: dict[str, Any]) -> dict[str, Any]:
            self._synchronize()
            group = {key: state["param_groups"][0][key] for key in ("params", *_SAVED_OPTIONS)}
            run = map_tensors(torch.clone, self._driver.state())
            return {**state, "param_groups": [group], "format": _FORMAT, "run": run}

        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a run on the same objective. This restores x, contraction, delay and memory."""
        options, saved = self.param_groups[0], {}

        def check(_: object, state: dict[str, Any]) -> None:
            if state.get("format") not in range(1, _FORMAT + 1):
                raise ValueError(
                    f"expected a state of format {_FORMAT} or earlier, not {state.get('format')}: "
                    "if a newer torchqmm wrote it, upgrade"
                )
            saved.update(state)

        def restore(_: object) -> None:
            self.param_groups = [options]
            options.update(
                {k: v for k, v in saved["param_groups"][0].items() if k in _SAVED_OPTIONS}
            )
            driver = self._new_driver()
            with torch.no_grad():
                driver.load(map_tensors(torch.clone, saved["run"]))
            driver.monitor.reopen(Status.ITERATION_LIMIT)
            self._adopt(driver)

        # Between the user's hooks, which then see what torch's own optimizers would show them.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "step"}

    @torch.no_grad()
    def _new_driver(self) -> Driver:
        group = self.param_groups[0]
        inner = group["inner"] or EnergyNorm(group["contraction"], group["delay"])
        method = QMM(inner, group["memory"], group["preconditioner"] or "none")
        x = as_unknown(self._unknowns.joined(), real=False)
        real = real_problem(self._f, x, group["bounds"])
        driver = Driver.of(real.f, real.pack(x), method, group["stop"], real.bounds)
        if (needed := tuple(self._from(driver).shape)) != x.shape:
            raise ValueError(f"x has shape {tuple(x.shape)}, but the data need {needed}")
        return driver

    def _from(self, driver: Driver) -> Tensor:
        """Its iterate, real or complex as the unknowns are."""
        axes = len(self._f.in_shape) if isinstance(self._f, Objective) else 0
        return conversions(self.param_groups[0]["params"][0], axes)[1](driver.x)

    @torch.no_grad()
    def _value(self) -> Tensor:
        """The value of f at the unknowns as they are now."""
        if isinstance(self._f, Objective):
            return self._f(self._unknowns.joined())
        self._synchronize()
        return self._driver.objective(self._driver.point)

    def _options(self) -> list[Any]:
        return [self.param_groups[0][name] for name in _OPTIONS]

    def _changed(self) -> bool:
        iterates = self._unknowns.joined(), self._from(self._driver)
        return self._seen is None or self._seen.differs(self._driver, iterates, *self._options())

    def _synchronize(self) -> None:
        """Take up whatever has been changed from outside."""
        if self._changed():
            with torch.no_grad(), full_precision(self._driver.x):
                driver = self._new_driver()
                driver.monitor = self._driver.monitor
                driver.monitor.reopen(*Status)
                driver.start()
            self._adopt(driver)

    @torch.no_grad()
    def _adopt(self, driver: Driver) -> None:
        self._driver = driver
        self._unknowns.write(x := self._from(driver))
        self._seen = Snapshot(self._f, x, *self._options())
