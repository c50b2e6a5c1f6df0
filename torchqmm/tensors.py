"""Turn a user's arrays into tensors, and tell what torch is doing with a tensor."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])
_COMPLEX = {
    torch.float16: torch.complex32,
    torch.float32: torch.complex64,
    torch.float64: torch.complex128,
}
_REAL = {whole: part for part, whole in _COMPLEX.items()}
_MOST_DRAWN = 1_000_003  # A longer probe repeats these. As a prime, it fits no axis.


def as_tensor(values: Any, name: str, masked: float | None = None, real: bool = True) -> Tensor:
    """Return a tensor as it is, or copy any array, whatever its byte order and its strides.

    Masked entries become `masked`, and are refused if that is `None`.
    """
    if isinstance(values, Tensor):
        return values
    if scipy.sparse.issparse(values) or isinstance(values, dict | set):
        raise TypeError(f"{name} must be a dense array, not {type(values).__name__}")
    array = np.ma.asarray(values)
    if array.dtype.kind not in "buif" + "c" * (not real):
        raise TypeError(f"{name} must hold {'real ' * real}numbers, not {array.dtype}")
    widest = np.dtype(complex if array.dtype.kind == "c" else float)
    dtype = widest if array.dtype.itemsize > widest.itemsize else array.dtype.newbyteorder("=")
    if np.ma.is_masked(array):
        if masked is None:
            raise ValueError(f"{name} has masked entries: give them values, with .filled()")
        dtype = np.promote_types(dtype, np.float32) if np.isnan(masked) else dtype
    copy = np.array(array.data, dtype, order="C")
    if np.ma.is_masked(array):
        copy[array.mask] = masked
    return torch.from_numpy(copy)


def as_floats(values: Any, name: str) -> Tensor:
    """Convert to a float32 or float64 tensor. Masked entries become NaN.

    Lists and wide integers become float64, so that nothing is rounded.
    """
    tensor = as_tensor(values, name, masked=np.nan)
    if tensor.is_complex():
        raise TypeError(f"{name} must hold real numbers, not {tensor.dtype}")
    wide = tensor.element_size() > (4 if tensor.is_floating_point() else 2)
    return tensor.to(torch.float64 if wide else torch.float32)


def as_unknown(x: Any, real: bool = True) -> Tensor:
    """Convert a solver's start. It sets the run's precision, so a tensor's is never changed."""
    if not isinstance(x, Tensor):
        x = as_tensor(x, "the start", real=real)
        return x if x.is_complex() else as_floats(x, "the start")
    if (x.dtype if real else x.dtype.to_real()) not in (torch.float32, torch.float64):
        raise TypeError("the unknown must be a float32 or float64 tensor: use .float()")
    require_supported(x.device)
    return x


def require_supported(device: torch.device | str) -> None:
    """Refuse a device on which the solver cannot run."""
    if str(device).partition(":")[0] == "mps":
        raise ValueError(
            "device 'mps' has no float64, in which the solver keeps its sums: use the CPU"
        )


def unmasked(values: Any, name: str, real: bool = True) -> tuple[Tensor, Tensor | None]:
    """The values with zero where they are masked, and which are known, or `None` if all are."""
    known = torch.from_numpy(~np.array(values.mask, order="C")) if np.ma.is_masked(values) else None
    return as_tensor(values, name, 0, real), known


def in_precision(values: Tensor, like: Tensor) -> Tensor:
    """Convert the values to the precision of `like`. They stay real or complex."""
    real = _REAL.get(like.dtype, like.dtype)  # The compiler cannot trace `to_real`.
    return values.to((_COMPLEX.get(real) or real.to_complex()) if values.is_complex() else real)


def detached(x: Tensor) -> Tensor:
    """The values of x as a leaf that autograd may use, even if x was made in inference mode."""
    return x.clone() if x.is_inference() else x.detach()


def as_scalar(value: Any) -> Any:
    """Drop the dimensions of a tensor with one entry. Any other value is returned as it is.

    As a factor, it then changes neither the batch nor the precision of what it multiplies.
    """
    return value.reshape(()) if isinstance(value, Tensor) and value.numel() == 1 else value


def split(z: Tensor, axes: int) -> Tensor:
    """The real and imaginary parts, along a new axis before the last `axes`."""
    return torch.stack([z.real, z.imag if z.is_complex() else torch.zeros_like(z)], -axes - 1)


def joined(parts: Tensor, axes: int) -> Tensor:
    """The complex tensor that `split` made those parts of."""
    return torch.complex(*parts.unbind(-axes - 1))


def conversions(x: Tensor, axes: int) -> tuple[Callable[[Tensor], Tensor], ...]:
    """Two functions: one turns tensors like x into real ones, and the other turns them back."""
    if not x.is_complex():
        return (lambda v: v,) * 2
    return functools.partial(split, axes=axes), functools.partial(joined, axes=axes)


def keeping_complex(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Make a conversion of a module's tensors apply to both parts of a complex tensor.

    Torch's `.double()` would skip such a tensor, and `.to(float64)` drop its imaginary part.
    """

    def apply(tensor: Tensor) -> Tensor:
        if not tensor.is_complex():
            return convert(tensor)
        return torch.view_as_complex(
            convert(torch.view_as_real(tensor.resolve_conj())).real.contiguous()
        )

    return apply


def takes_arrays(*names: str, masked: float | None = None) -> Callable[[Function], Function]:
    """Let these arguments of a function be any arrays. `None` stays."""

    def decorate(function: Function) -> Function:
        order = list(inspect.signature(function).parameters)

        def converted(name: str, value: Any) -> Any:
            return as_tensor(value, name, masked) if name in names and value is not None else value

        @functools.wraps(function)
        def call(*given: Any, **keywords: Any) -> Any:
            positional = [*map(converted, order, given), *given[len(order) :]]
            return function(*positional, **{k: converted(k, v) for k, v in keywords.items()})

        return cast(Function, call)

    return decorate


def has_tangent(tensor: Tensor) -> bool:
    """Whether forward-mode differentiation is following the tensor."""
    return forward_ad.unpack_dual(tensor).tangent is not None


def transforms_are_active() -> bool:
    """Whether this call runs inside a transform of `torch.func`."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_tracing_graph() -> bool:
    """Whether `torch.compile` or `torch.export` is tracing this call, outside any transform."""
    return torch.compiler.is_compiling() and not torch._C._are_functorch_transforms_active()


def has_values(tensor: Tensor) -> bool:
    """Whether its values can be checked, unlike those of a meta, a traced or a mapped tensor."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    return type(tensor) in (Tensor, torch.nn.Parameter) and not is_mapped(tensor)


def is_transformed(tensor: Tensor) -> bool:
    """Whether a transform of `torch.func` wraps the tensor, which then has no memory to read."""
    return not torch.compiler.is_compiling() and _functorch.is_functorch_wrapped_tensor(tensor)


def is_followed(tensor: Tensor) -> bool:
    """Whether any kind of differentiation, or `vmap`, is following the tensor."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return not torch.compiler.is_compiling() and (is_transformed(tensor) or has_tangent(tensor))


def is_trained(value: object) -> bool:
    """Whether it is a tensor that requires gradients, or a parameter, which may come to."""
    if isinstance(value, torch.nn.Parameter):
        return True
    return isinstance(value, Tensor) and value.requires_grad


def random_like(like: Tensor) -> Tensor:
    """Normal noise of that shape, dtype and device. It is always the same.

    NumPy draws it, since torch refuses to under `vmap`. Its seed is one that a user's matrix is
    unlikely to have come from, whose rows a probe must not repeat.
    """
    shape = min(like.numel(), _MOST_DRAWN), 1 + like.is_complex()
    parts = torch.from_numpy(np.random.default_rng(0x51DE).standard_normal(shape, np.float32))
    noise = torch.view_as_complex(parts) if like.is_complex() else parts[:, 0]
    noise = noise.to(like.device, like.dtype)
    if like.numel() > _MOST_DRAWN:
        noise = noise.repeat(like.numel() // _MOST_DRAWN + 1)[: like.numel()]
    return noise.view(like.shape)


def is_mapped(tensor: Tensor) -> bool:
    """Whether `vmap` is among the transforms that wrap the tensor."""
    while is_transformed(tensor) and not _functorch.is_batchedtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return is_transformed(tensor)


def require_constant(value: Any, name: str, of: str) -> None:
    """Refuse a value that asks for a derivative, which would silently be dropped."""
    for part in value if isinstance(value, list | tuple) else [value]:
        if isinstance(part, Tensor) and (part.requires_grad or has_tangent(part)):
            raise ValueError(f"{of} cannot be differentiated: detach {name}")
