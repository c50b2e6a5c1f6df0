"""Products as operations of `torch.library`, so that `torch.compile` and `torch.export` see one
node with a known shape and gradient. The node runs the same kernels as an eager call."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

import torch
from torch import Tensor

from ..kernels.runtime.dispatch import outside_compiler, with_autograd
from ..tensors import Function, is_tracing_graph
from .batches import broadcast
from .descriptions import describe, rebuild
from .shapes import batch_shape


def as_one_node(method: Function) -> Function:
    """Make an operator's `forward` or `adjoint` one node of a graph, or else a break in it."""
    transposed, eager = method.__name__ == "adjoint", outside_compiler(method)

    @functools.wraps(method)
    def call(self: Any, *given: Any, **options: Any) -> Tensor:
        if len(given) != 1 or not is_tracing_graph() or (found := describe(self)) is None:
            return eager(self, *given, **options)
        source, target = (self.in_shape, self.out_shape)[:: -1 if transposed else 1]
        batch = batch_shape(x := given[0], source, f"the input of {type(self).__name__}")
        batch = broadcast(batch, self.own_batch)
        shapes = [*batch, *source], [*batch, *target]
        return product(x, *found, transposed, *shapes, self.gives_complex)

    return cast(Function, call)


@torch.library.custom_op("torchqmm::product", mutates_args=())
def product(
    x: Tensor,
    description: str,
    tensors: list[Tensor],
    transposed: bool,
    source: list[int],
    target: list[int],
    gives_complex: bool,
) -> Tensor:
    """A x or Aᵀ x, for the operator that is described. It maps the one shape to the other."""
    with as_in_eager(), torch.no_grad():
        return owned(_applied(description, [t.detach() for t in tensors], x, transposed))


@product.register_fake
def _(x: Tensor, *rest: Any) -> Tensor:
    *_, target, gives_complex = rest
    dtype = torch.promote_types(x.dtype, torch.complex64) if gives_complex else x.dtype
    return x.new_empty(target, dtype=dtype)


@torch.library.custom_op("torchqmm::product_backward", mutates_args=())
def _product_backward(
    cotangent: Tensor,
    x: Tensor,
    description: str,
    tensors: list[Tensor],
    transposed: bool,
    wanted: list[bool],
) -> list[Tensor]:
    """The gradients of a product with respect to the operator's tensors that are wanted."""
    return gradients(
        lambda leaves: _applied(description, leaves, x.detach(), transposed),
        tensors,
        wanted,
        cotangent,
    )


@_product_backward.register_fake
def _(cotangent: Tensor, x: Tensor, _: str, tensors: list[Tensor], *rest: Any) -> list[Tensor]:
    return empty_gradients(tensors, rest[-1])


def _save(ctx: Any, inputs: Any, output: Tensor) -> None:
    x, ctx.description, tensors, ctx.transposed, source, target, gives_complex = inputs
    ctx.reversed = not ctx.transposed, target, source, gives_complex
    ctx.wanted = [tensor.requires_grad for tensor in tensors]
    ctx.shape, ctx.is_complex, ctx.needs_x = x.shape, x.is_complex(), x.requires_grad
    ctx.save_for_backward(x if any(ctx.wanted) else None, *tensors)


def _backward(ctx: Any, cotangent: Tensor) -> Any:
    (x, *tensors), back = ctx.saved_tensors, None
    if ctx.needs_x:
        back = product(cotangent, ctx.description, tensors, *ctx.reversed)
        back = (back if ctx.is_complex or not back.is_complex() else back.real).sum_to_size(
            ctx.shape
        )
    found = []
    if any(ctx.wanted):
        found = _product_backward(
            cotangent, x, ctx.description, tensors, ctx.transposed, ctx.wanted
        )
    return back, None, in_their_places(found, ctx.wanted), *[None] * 4


product.register_autograd(_backward, setup_context=_save)


def _applied(description: str, tensors: list[Tensor], x: Tensor, transposed: bool) -> Tensor:
    operator = rebuild(description, tensors)
    return operator.adjoint(x) if transposed else operator(x)


def gradients(
    function: Callable[[list[Tensor]], Tensor],
    tensors: list[Tensor],
    wanted: list[bool],
    cotangent: Tensor,
) -> list[Tensor]:
    """The gradients of ⟨function(tensors), cotangent⟩ that are wanted, from within an operation."""

    def differentiate() -> list[Tensor]:
        pairs = zip(tensors, wanted, strict=True)
        leaves = [t.detach().clone().requires_grad_() if want else t.detach() for t, want in pairs]
        sources = [leaf for leaf in leaves if leaf.requires_grad]
        if not (out := function(leaves)).requires_grad:
            return [source.new_zeros(source.shape) for source in sources]
        return [*map(owned, torch.autograd.grad(out, sources, cotangent, materialize_grads=True))]

    with as_in_eager():
        return with_autograd(differentiate)


@contextlib.contextmanager
def as_in_eager() -> Iterator[None]:
    """Let torch heed its lazy flags within an operation.

    A compiled graph's first run goes through a dispatch mode, under which they are switched off.
    `conj()` would then silently do nothing.
    """
    keys: Any = torch._C.DispatchKey
    with contextlib.ExitStack() as stack:
        for key in (keys.Conjugate, keys.Negative, keys.ZeroTensor, keys.ADInplaceOrView):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        yield


def empty_gradients(tensors: list[Tensor], wanted: list[bool]) -> list[Tensor]:
    """Tensors like those that `gradients` gives."""
    return [t.new_empty(t.shape) for t, want in zip(tensors, wanted, strict=True) if want]


def in_their_places(found: list[Tensor], wanted: list[bool]) -> list[Tensor | None]:
    """What `gradients` gave, with `None` for each tensor that wanted none."""
    each = iter(found)
    return [next(each) if want else None for want in wanted]


def owned(tensor: Tensor) -> Tensor:
    """The tensor in contiguous memory of its own, which a graph expects of an operation."""
    return tensor.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
