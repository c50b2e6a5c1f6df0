"""Call a user's products so that they take any input, and autograd loses nothing on the way.

A product that is computed outside torch, by NumPy or ASTRA, gets the other product as its backward.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..kernels.runtime.dispatch import outside_compiler, with_autograd
from ..tensors import is_followed, random_like, transforms_are_active
from .once import final
from .saving import SavedModule

Product = Callable[[Tensor], Tensor]
_WAYS_OUT = {"numpy", "from_numpy", "from_dlpack", "data_ptr"}
_ROUNDINGS = 100  # If autograd misses more of a product than so many, a part is outside torch.
_verdicts: WeakKeyDictionary[Any, dict[bool, bool]] = WeakKeyDictionary()


def supervise(cls: type, name: str) -> None:
    """Make `forward` or `adjoint` of a user's operator class go through `product`."""
    found = inspect.getattr_static(cls, name)
    if is_ours(found) or hasattr(found, "is_supervised"):
        return
    may_leave_torch = _may_leave_torch(cls)

    def unusual(self: Any, *given: Any, **options: Any) -> Tensor:
        """Call a static method, or a function of torch's that stands for a method."""
        return (found.__get__(self) if hasattr(found, "__get__") else found)(*given, **options)

    method = found if inspect.isfunction(found) else unusual

    @functools.wraps(getattr(cls, name))
    def call(self: Any, *given: Any, **options: Any) -> Tensor:
        # A call through `super()` is a part of the subclass's product, which is supervised whole.
        if getattr(type(self), name) is not call:
            return method(self, *given, **options)
        if options or len(given) != 1:
            return _unpaired(method(self, *given, **options), [*given, *options.values()])
        # The compiler would trace such code into a graph that autograd follows only in part.
        supervised = _product_eagerly if may_leave_torch else product
        return supervised(self, functools.partial(method, self), given[0], name == "adjoint")

    vars(call)["is_supervised"] = True
    setattr(cls, name, call)


def _unpaired(out: Tensor, given: list[Any]) -> Tensor:
    """The output of a call with further arguments, which the other product would not know."""
    sources = [each for each in given if isinstance(each, Tensor) and is_followed(each)]
    if not sources or not isinstance(out, Tensor) or is_followed(out):
        return out
    message = (
        "autograd cannot follow this product: give it x alone, and keep the rest as attributes"
    )
    return final(out, message, *sources)


def _may_leave_torch(cls: type) -> bool:
    """Whether a method of the user's class names one of the ways out of autograd."""
    own = [each for each in cls.__mro__ if not each.__module__.startswith(("torch.", "torchqmm."))]
    methods = [
        member for each in own for member in vars(each).values() if inspect.isfunction(member)
    ]
    codes = [method.__code__ for method in methods if method.__name__ != "__init__"]
    return any(_WAYS_OUT.intersection(code.co_names) for code in codes)


def is_ours(thing: Any) -> bool:
    """Whether the package defines that class or function."""
    return getattr(thing, "__module__", "").startswith("torchqmm.")


def product(operator: Any, function: Product, x: Tensor, transposed: bool) -> Tensor:
    """Apply one of the operator's products. Autograd goes through it if it can, or else around."""
    if not (isinstance(x, Tensor) and is_followed(x)):
        return in_any_field(function, x)
    can_test = not (torch.compiler.is_compiling() or transforms_are_active() or x.is_meta)
    if can_test and operator.has_own_adjoint:
        known = _verdicts.setdefault(operator, {})
        if transposed not in known:
            known[transposed] = with_autograd(lambda: _autograd_follows(function, x))
        if not known[transposed]:
            return paired(operator, function, x, transposed)
    out = in_any_field(function, x)
    return out if is_followed(out) else paired(operator, function, x, transposed)


_product_eagerly = outside_compiler(product)


@outside_compiler
def paired(operator: Any, function: Product, x: Tensor, transposed: bool) -> Tensor:
    """Apply one of the operator's products, with the other as its backward."""
    # Autograd follows the function's own parameters, if it can, but not its input.
    if not is_followed(x):
        return in_any_field(function, x.detach())
    # The probe comes first, since the function may give its output in a buffer that it reuses.
    like = torch.empty((), dtype=x.dtype, device=x.device).expand(x.shape)
    saved = SavedModule(operator, [lambda: in_any_field(function, random_like(like))])
    return _Attach.apply(x, in_any_field(function, x.detach()), operator, saved, transposed)


def in_any_field(function: Product, x: Tensor) -> Tensor:
    """Apply the function to x. One that takes only complex tensors is given a real x as such."""
    if torch.compiler.is_compiling():
        return function(x)
    try:
        return function(x)
    except (RuntimeError, TypeError) as refusal:
        if not isinstance(x, Tensor) or x.dtype not in (torch.float32, torch.float64):
            raise
        try:
            return function(x.to(x.dtype.to_complex()))
        except (RuntimeError, TypeError):
            raise refusal from None


def _autograd_follows(function: Product, like: Tensor) -> bool:
    """Whether autograd's gradient g of ⟨y, A x⟩ has ⟨g, x⟩ = ⟨y, A x⟩, as linearity demands."""
    # Without the offsets, a part that only smooths would hardly show.
    x = (1 + random_like(like)).requires_grad_()
    try:
        # Activation checkpointing would miss these tensors when it repeats the call.
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            image = in_any_field(function, x)
        y = 1 + random_like(image).flatten().flip(0).view(image.shape)
        (gradient,) = torch.autograd.grad(image, x, y)
    except RuntimeError:  # It has no graph, or it refuses a tensor that requires gradients.
        return False
    left, right = ((a.detach() * b.conj()).real.double() for a, b in ((image, y), (x, gradient)))
    slack = _ROUNDINGS * torch.finfo(x.dtype).eps * left.abs().sum()
    return bool((left.sum() - right.sum()).abs() <= slack)


class _Attach(torch.autograd.Function):
    """Gives a product that was computed without autograd the other product as its backward."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, out: Tensor, operator: Any, saved: Any, transposed: bool) -> Tensor:
        return out.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        x, _, ctx.operator, ctx.saved, ctx.transposed = inputs
        ctx.real = not x.is_complex()

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        same = ctx.operator.adjoint if ctx.transposed else ctx.operator.forward
        return same(tangents[0]) + tangents[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        operator = ctx.operator
        if not operator.has_own_adjoint:
            raise TypeError(f"autograd cannot follow {type(operator).__name__}: give its adjoint")
        with ctx.saved.restored():
            back = (operator.forward if ctx.transposed else operator.adjoint)(gradients[0])
        return back.real if ctx.real else back, gradients[0], None, None, None
