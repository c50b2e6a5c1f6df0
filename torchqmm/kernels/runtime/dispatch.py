"""Decide how a tensor is to be handled, and keep torch's modes away from the kernels."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...tensors import is_transformed

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")
PLAIN: tuple[type, ...] = Tensor, torch.nn.Parameter  # The types whose memory a kernel can read.
_only_reference = ContextVar("only_reference", default=False)


@contextlib.contextmanager
def only_reference() -> Iterator[None]:
    """Within this block the reference implementations, in plain torch, run in place of kernels."""
    token = _only_reference.set(True)
    try:
        yield
    finally:
        _only_reference.reset(token)


def is_readable(tensor: Tensor) -> bool:
    """Whether a kernel may read this tensor's memory, on whichever device it lies."""
    return type(tensor) in PLAIN and not (_only_reference.get() or is_transformed(tensor))


def compiled_for(*tensors: Tensor) -> bool:
    """Whether the CPU kernels can read these tensors."""
    return all(
        tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64) and is_readable(tensor)
        for tensor in tensors
    )


def certainly(condition: Tensor, value: bool = True) -> bool:
    """Whether all of `condition` has that value, if that is known without waiting for a device.

    It guards shortcuts, so the code that follows a `False` must be right in every case.
    """
    known = not torch.compiler.is_compiling() and condition.is_cpu and is_readable(condition)
    return known and bool(condition.all() if value else not condition.any())


def outside_compiler(function: Function) -> Function:
    """Apply `torch.compiler.disable`, but only once the compiler, a slow import, is loaded."""
    disabled: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if not disabled and "torch._dynamo" in sys.modules:
            disabled.append(torch.compiler.disable(function))
        return (disabled[0] if disabled else function)(*arguments, **options)

    return cast(Function, call)


def with_autograd(function: Callable[[], Value]) -> Value:
    """Call `function` with autograd on, even in inference mode and on tensors made in it."""
    with torch.inference_mode(False), torch.enable_grad():
        try:
            return function()
        except RuntimeError as error:
            if "nference tensor" not in str(error):
                raise
        with _CopyingInferenceTensors():
            return function()


class _CopyingInferenceTensors(TorchFunctionMode):
    """Copies each inference tensor that is used, since autograd may keep only the copy."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        def copied(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(copied, value))
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        return function(*copied(args), **{k: copied(v) for k, v in (kwargs or {}).items()})


def array(tensor: Tensor) -> np.ndarray:
    """The tensor as a C-ordered array, sharing its memory if it is contiguous."""
    return tensor.detach().contiguous().numpy()
