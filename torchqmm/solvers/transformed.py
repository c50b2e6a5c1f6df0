"""`solve` under `torch.func`, whose tensors no kernel can read.

The solver runs behind an autograd function, where they are plain again: under `vmap`, once for each
mapped item. Gradients are those of `implicit`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..objectives.terms import Objective
from .bounds import Bounds, as_tensors
from .implicit import ONLY_ONCE, Implicit, Run, apply_inverse, as_minimum, following, saved_problem
from .result import Result


def solve(
    minimize: Callable[[Objective, Tensor, Bounds | None], Result],
    f: Objective,
    x0: Tensor,
    bounds: Bounds | None,
    run_of: Callable[[Result], Run],
) -> Result:
    """The result has the statuses of all the mapped items, and the longest of their histories."""
    holder = _Holder(f)
    named = dict([*holder.named_parameters(), *holder.named_buffers()])
    held = [tensor.detach() for tensor in named.values()]
    results: list[Result] = []

    def given(values: Sequence[Tensor], function: Callable[[], Any]) -> Any:
        return torch.func.functional_call(holder, dict(zip(named, values, strict=True)), function)

    def forward(start: Tensor, lower: Any, upper: Any, *values: Tensor) -> Tensor:
        results.append(given(values, lambda: minimize(f, start, bounds and (lower, upper))))
        return results[-1].x

    def inverse(v: Tensor, x: Tensor, free: Tensor, *values: Tensor) -> Tensor:
        return given(values, lambda: apply_inverse(f, x, free, run, v))

    def inverse_as_it_was(*tensors: Tensor) -> Tensor:
        with saved.restored():
            return _Plain.apply(inverse, *tensors)

    limits = [None if v is None else v.detach() for v in as_tensors(bounds, x0)]
    found = _Plain.apply(forward, x0.detach(), *limits, *held)
    statuses = tuple(status for each in results for status in each.statuses)
    result = replace(max(results, key=lambda each: each.iterations), statuses=statuses)
    x, free = following(found, bounds)
    run, saved = run_of(result).on(f, bounds), saved_problem(f, found)
    gradient, value = torch.func.grad(lambda v: ((y := f(v)).sum(), y), has_aux=True)(x)
    start = x0.expand_as(x)
    zero = Implicit.apply(inverse_as_it_was, gradient, start, found, free, *held)
    return replace(result, x=x + zero, objective=as_minimum(value, run.status))


class _Holder(nn.Module):
    """Lets `functional_call` run any function while the tensors of f are replaced."""

    def __init__(self, f: Objective) -> None:
        super().__init__()
        self.f = f

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


class _Plain(torch.autograd.Function):
    """Calls a function on the plain tensors inside those that the transforms have wrapped."""

    @staticmethod
    def forward(function: Callable[..., Tensor], *tensors: Tensor | None) -> Tensor:
        return function(*tensors).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        raise NotImplementedError(ONLY_ONCE)

    @staticmethod
    def vmap(info: Any, dims: Any, function: Callable[..., Tensor], *tensors: Any) -> Any:
        def item(k: int) -> Tensor:
            pairs = zip(tensors, dims[1:], strict=True)
            return _Plain.apply(
                function, *(v if dim is None else v.select(dim, k) for v, dim in pairs)
            )

        return torch.stack([item(k) for k in range(info.batch_size)]), 0
