"""Tell whether the closure that an optimizer is given computes its objective, or another loss."""

import contextlib
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from .driver import Problem

_ROUNDINGS = 64  # Two ways to add up one value agree to within so many.
_MOST_ACCUMULATED = 4096  # Without a limit, any small loss would be close to some fraction of f.


def has_another_loss(closure: Callable[[], Any], f: Problem, value: Callable[[], Tensor]) -> bool:
    """Call it, and tell whether it returns any loss but f or its sum, divided by some count.

    `value` computes f. It is needed only if the closure is not seen to call f.
    """
    values: list[Tensor] = []
    with contextlib.ExitStack() as stack, torch.enable_grad():
        if isinstance(f, nn.Module):
            stack.enter_context(f.register_forward_hook(lambda *call: values.append(call[-1])))
        loss = closure()
    if not isinstance(loss, Tensor | Real):
        return False
    if isinstance(loss, Tensor) and loss.grad_fn and values:
        # The graph shows a further term even where that is zero, as it often is at the start.
        sources = _sources(loss.grad_fn)
        values = [each for each in values if each.grad_fn in sources]
    else:
        values = [each for each in values if isinstance(each, Tensor)] or [value()]
    return not any(loss is each or _is_fraction(loss, each) for each in values)


def _sources(node: Any) -> list[Any]:
    """A node of autograd's graph, and those that lead to it with nothing else joining in."""
    found = [node]
    while len(inputs := [each for each, _ in found[-1].next_functions if each]) == 1:
        found += inputs
    return found


@torch.no_grad()
def _is_fraction(loss: Any, value: Tensor) -> bool:
    """Whether the loss is the value or its sum, divided by a whole number, to within rounding."""
    types = [each.dtype for each in (loss, value) if isinstance(each, Tensor)]
    eps = torch.finfo(torch.float64 if set(types) == {torch.float64} else torch.float32).eps
    ours, theirs = (torch.as_tensor(each, dtype=torch.float64).cpu() for each in (value, loss))
    if not ours.isfinite().all():  # The step will report that.
        return True
    count = (ours.sum() / theirs.sum()).nan_to_num(1).round()
    count = count.clamp(1, _MOST_ACCUMULATED * ours.numel())
    return bool((count * theirs.sum() - ours.sum()).abs() <= _ROUNDINGS * eps * ours.abs().sum())
