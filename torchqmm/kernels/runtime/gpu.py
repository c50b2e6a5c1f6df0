"""Use a Triton kernel only once it has matched its reference implementation on this device."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from types import ModuleType as Kernels

import numpy as np
import torch
from torch import Tensor

from .dispatch import is_readable, only_reference

Example = Callable[[Tensor], Iterator[Tensor]]
"""A function that yields small results of some kernels, in a tensor's dtype and on its device."""

_MOST_ROUNDINGS = 1000  # A sum in another order differs by fewer roundings; a fault by more.
_INSTALL = "Install Triton with `pip install triton`, or on Windows `pip install triton-windows`"
_verified: dict[tuple[str, torch.device, torch.dtype], Kernels | None] = {}


def serves(x: Tensor) -> bool:
    """Whether Triton kernels can read this tensor."""
    return x.is_cuda and is_readable(x)


def kernels(x: Tensor, name: str, example: Example) -> Kernels | None:
    """The module of kernels of that name, or `None` if it cannot be used for `x`."""
    if not serves(x):
        return None
    key = name, x.device, torch.float64 if x.dtype == torch.float64 else torch.float32
    if key not in _verified:
        _verify(key, example)
    return _verified.get(key)


def through_host(product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Compute a product with the CPU's kernels, for a device that cannot run its own.

    Plain torch would hold every entry of a projector's matrix on the device, if only for a moment,
    which takes far longer than the two copies do.
    """
    return product(x.cpu()).to(x.device)


def _verify(key: tuple[str, torch.device, torch.dtype], example: Example) -> None:
    name, device, dtype = key
    like = torch.empty(0, device=device, dtype=dtype)
    try:
        _verified[key] = import_module(f"torchqmm.kernels.{name}")
        with torch.no_grad():
            error = difference(example, like, list(example(like)))
        if not error < _MOST_ROUNDINGS * torch.finfo(dtype).eps:
            raise ArithmeticError(f"it differs from its reference implementation by {error:.1e}")
    except Exception as problem:  # No Triton, no compiler, an old GPU: plain torch always works.
        if _is_lack_of_memory(problem):  # That may pass, so the next call tries again.
            _verified.pop(key, None)
            message = f"{device} is out of memory, so slower code runs until some is free"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return
        _verified[key] = None
        remedy = f" {_INSTALL}." * isinstance(problem, ImportError)
        warnings.warn(
            f"a Triton kernel cannot be used on {device} in {dtype}, so slower code runs instead: "
            f"plain torch or, for a projector, the CPU's kernels.{remedy} "
            f"{type(problem).__name__}: {problem}",
            RuntimeWarning,
            stacklevel=2,
        )
    except BaseException:
        _verified.pop(key, None)
        raise


def _is_lack_of_memory(problem: Exception) -> bool:
    """Triton and CUDA's libraries say so only in their messages."""
    words = "out of memory", "alloc_failed"
    is_typed = isinstance(problem, MemoryError | torch.OutOfMemoryError)
    return is_typed or any(each in str(problem).lower() for each in words)


def difference(example: Example, like: Tensor, got: Iterable[Tensor]) -> float:
    """How far the kernels' results for an example are from the reference implementations'."""
    with only_reference():
        return greatest_difference(got, example(like))


def greatest_difference(got: Iterable[Tensor], expected: Iterable[Tensor]) -> float:
    """The largest relative error of any result. It is NaN if any is."""
    pairs = ((a.cpu(), b.cpu()) for a, b in zip(got, expected, strict=True))
    return float(np.max([float((a - b).norm() / b.norm()) for a, b in pairs]))


def random_like(like: Tensor, *shape: int) -> Tensor:
    """Random values for an example. They are always the same, and leave torch's generator alone."""
    return torch.from_numpy(np.random.default_rng(0).random(shape)).to(like)
