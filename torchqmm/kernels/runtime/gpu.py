"""Trust a Triton kernel only after it has matched its torch twin on this very device."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from types import ModuleType as Kernels

import torch
from torch import Tensor

Pairs = Iterator[tuple[Tensor, Tensor]]
Comparison = Callable[[Kernels, Tensor], Pairs]
"""Yields results of the kernels and of their twins, with a tensor's dtype and on its device."""

__all__ = ["Kernels", "Pairs", "kernels", "verified"]


def kernels(x: Tensor, name: str, compare: Comparison) -> Kernels | None:
    """That module of Triton kernels, if they can serve `x`."""
    usable = x.is_cuda and type(x) in (Tensor, torch.nn.Parameter)
    return verified(name, compare, x.device, x.dtype) if usable else None


@cache
def verified(
    name: str, compare: Comparison, device: torch.device, dtype: torch.dtype
) -> Kernels | None:
    try:
        module = import_module(f"torchqmm.kernels.{name}")
        for got, expected in compare(module, torch.empty(0, device=device, dtype=dtype)):
            error = float((got - expected).norm() / expected.norm())
            if not error < 1000 * torch.finfo(dtype).eps:
                raise ArithmeticError(f"it differs from its torch twin by {error:.1e}")
    except Exception as problem:  # No Triton, no compiler, an old GPU: the twin is always right.
        warnings.warn(
            f"a Triton kernel cannot be used on {device} in {dtype}, so slower torch code runs "
            f"instead. {type(problem).__name__}: {problem}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return module
