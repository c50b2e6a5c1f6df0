"""Trust Triton kernels only after they have matched their torch twins on this very device."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from types import ModuleType as Kernels

import numpy as np
import torch
from torch import Tensor

from .dispatch import is_readable, only_twins

Example = Callable[[Tensor], Iterator[Tensor]]
"""Yields small results that need those kernels, in a tensor's dtype and on its device."""

__all__ = [
    "Example",
    "Kernels",
    "difference",
    "greatest_difference",
    "kernels",
    "random_like",
    "serves",
]

_verified: dict[tuple[str, torch.device, torch.dtype], Kernels | None] = {}


def serves(x: Tensor) -> bool:
    return x.is_cuda and is_readable(x)


def kernels(x: Tensor, name: str, example: Example) -> Kernels | None:
    """That module, if it can serve `x`."""
    if not serves(x):
        return None
    key = name, x.device, torch.float64 if x.dtype == torch.float64 else torch.float32
    if key not in _verified:
        _verify(key, example)
    return _verified[key]


def _verify(key: tuple[str, torch.device, torch.dtype], example: Example) -> None:
    name, device, dtype = key
    like = torch.empty(0, device=device, dtype=dtype)
    try:
        _verified[key] = import_module(f"torchqmm.kernels.{name}")
        with torch.no_grad():
            error = difference(example, like, list(example(like)))
        if not error < 1000 * torch.finfo(dtype).eps:
            raise ArithmeticError(f"it differs from its torch twin by {error:.1e}")
    except Exception as problem:  # No Triton, no compiler, an old GPU: the twin is always right.
        _verified[key] = None
        warnings.warn(
            f"a Triton kernel cannot be used on {device} in {dtype}, so slower torch code runs "
            f"instead. {type(problem).__name__}: {problem}",
            RuntimeWarning,
            stacklevel=2,
        )
    except BaseException:
        _verified.pop(key, None)
        raise


def difference(example: Example, like: Tensor, got: Iterable[Tensor]) -> float:
    """Between what the kernels gave for an example, and what their twins give."""
    with only_twins():
        return greatest_difference(got, example(like))


def greatest_difference(got: Iterable[Tensor], expected: Iterable[Tensor]) -> float:
    pairs = ((a.cpu(), b.cpu()) for a, b in zip(got, expected, strict=True))
    return float(np.max([float((a - b).norm() / b.norm()) for a, b in pairs]))


def random_like(like: Tensor, *shape: int) -> Tensor:
    """For an example: always the same, and drawn without touching torch's generator."""
    return torch.from_numpy(np.random.default_rng(0).random(shape)).to(like)
