"""What every linear operator is."""

from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.dispatch import full_precision, outside_compiler

Shape = tuple[int, ...]
_PROBES = 32


class LinearOperator(nn.Module):
    """A linear map from tensors of `in_shape` to tensors of `out_shape`.

    Leading dimensions are a batch. A subclass needs only `forward`; `adjoint`, the plain
    transpose, then comes from autograd. Operators combine as matrices do: `A @ B`, `A + B`,
    `2 * A` and `A.T`.

    >>> class Cumulative(tq.LinearOperator):
    ...     def forward(self, x):
    ...         return x.cumsum(-1)
    >>> Cumulative((3,), (3,)).adjoint(torch.ones(3))
    tensor([3., 2., 1.])

    Attributes:
        group_dims: How many leading output dimensions share one norm in a `Term`.
    """

    in_shape: Shape
    out_shape: Shape
    group_dims: int = 0
    # Set for X-ray transforms: how many times fewer views there are than the image needs. It tells
    # solvers that products are costly and that AᵀA falls off as 1 / frequency in each slice.
    _undersampling: float | None = None
    # Whether each rank holds only a share of the "outputs", or of "both" inputs and outputs.
    _sharded: str | None = None
    # No row and no column holds more than one nonzero.
    _selects: bool = False

    def __init__(
        self, in_shape: Sequence[int] | None = None, out_shape: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        if in_shape is not None:
            self.in_shape = as_shape(in_shape)
        if out_shape is not None:
            self.out_shape = as_shape(out_shape)

    def forward(self, x: Tensor) -> Tensor:
        """A x."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀ y."""
        batch = batch_shape(y, self.out_shape, f"the input of {type(self).__name__}.adjoint")
        tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(*batch, *self.in_shape, dtype=y.dtype, device=y.device)
            image = self.forward(x.requires_grad_())
            if not image.requires_grad:
                raise TypeError(f"autograd cannot follow {type(self).__name__}: give its adjoint")
            return torch.autograd.grad(image, x, y.clone(), create_graph=tracked)[0]

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of Aᵀ diag(weights) A, for nonnegative weights shaped like an output.

        Exact where the operator's structure allows. Otherwise it is an unbiased, repeatable
        estimate from random probes, good to about 25 %, which is plenty for preconditioning.
        """
        batch_shape(weights, self.out_shape, "weights")
        exact = self._squared(weights, transposed=True)
        if exact is not None:
            return exact
        root = weights.sqrt()
        total = sum(self.adjoint(root * z) ** 2 for z in signs(self.out_shape, weights, _PROBES))
        return torch.as_tensor(total) / _PROBES

    @property
    def _compiled(self) -> bool:
        """Whether it is made of our kernels alone: they take any precision and learn nothing."""
        leaves = (module for module in self.modules() if not any(module.children()))
        return all(isinstance(leaf, KernelOperator) for leaf in leaves)

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        """The product with the matrix of squared entries, if that is known."""
        return None

    def _invert(self, y: Tensor) -> Tensor | None:
        """A rough inverse that costs about one product, if there is one."""
        return None

    # The algebra's classes derive from this one, so they are imported when first needed.
    @property
    def T(self) -> "LinearOperator":
        """The transposed operator."""
        from .algebra import Transpose

        return Transpose(self)

    def __matmul__(self, other: Any) -> Any:
        from .algebra import Composition

        return self(other) if isinstance(other, Tensor) else Composition(self, other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        from .algebra import Sum

        return Sum(self, other)

    def __mul__(self, factor: float) -> "LinearOperator":
        from .algebra import Scaled

        if not isinstance(factor, Real):
            raise TypeError("* scales an operator by a number; compose operators with @")
        return Scaled(self, float(factor))

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"


class KernelOperator(LinearOperator):
    """An operator whose products autograd cannot follow: each is the other's backward.

    It computes in the precision and on the device of its input. What it derives for them goes
    into `_cache`, which is dropped whenever the module is moved, cast, loaded or copied.
    """

    def __init__(self, in_shape: Sequence[int], out_shape: Sequence[int]) -> None:
        super().__init__(in_shape, out_shape)
        self._cache: dict[Any, Any] = {}
        # Follows `.double()` and `.to(device)`, to tell a solver where to put the unknown.
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    def _multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        """A x or Aᵀ x, for exactly one batch dimension; with each entry of A squared if asked."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y, True)

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self._batched(x, transposed, squared=True)

    @outside_compiler
    def _product(self, x: Tensor, transposed: bool) -> Tensor:
        return _Product.apply(x, self, transposed)

    def _batched(self, x: Tensor, transposed: bool, squared: bool = False) -> Tensor:
        source, target = (self.in_shape, self.out_shape)[:: -1 if transposed else 1]
        name = type(self).__name__ + (".adjoint" if transposed else "")
        batch = batch_shape(x, source, f"the input of {name}")
        if not x.is_floating_point():
            raise TypeError(
                f"{name} takes real floating-point tensors, not {x.dtype}: use .float()"
            )
        if x.numel() == 0:
            return x.new_zeros(*batch, *target)
        flat = x.reshape(-1, *source).to(torch.promote_types(x.dtype, torch.float32))
        with full_precision(x):
            out = self._multiply(flat.contiguous(), transposed, squared)
        # Detached, because autograd forbids changing a custom function's view in place.
        return out.reshape(*batch, *target).to(x.dtype).contiguous().detach()

    def _cached(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self._cache = {}
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._cache = {}
        super()._load_from_state_dict(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, operator: KernelOperator, transposed: bool) -> Tensor:
        return operator._batched(x, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _, ctx.operator, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return _Product.apply(gradients[0], ctx.operator, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        return _Product.apply(tangents[0], ctx.operator, ctx.transposed)

    @staticmethod
    def vmap(_: Any, dims: Any, x: Tensor, operator: KernelOperator, transposed: bool) -> Any:
        return _Product.apply(x.movedim(dims[0], 0), operator, transposed), 0


def keep(module: nn.Module, name: str, value: object) -> None:
    """Store a value so that, if it is a tensor, it moves and is saved with the module."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def as_shape(shape: Sequence[int] | int) -> Shape:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not sizes or not all(isinstance(size, Integral) and size > 0 for size in sizes):
        raise ValueError(
            f"a shape is a tuple of positive integers, such as (256, 256), not {shape}"
        )
    return tuple(int(size) for size in sizes)


def batch_shape(x: Tensor, shape: Shape, what: str) -> Shape:
    """The dimensions of `x` before `shape`, which it must end with."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{what} must be a tensor, not {type(x).__name__}: use torch.as_tensor")
    tail = tuple(x.shape[-len(shape) :])
    if tail != tuple(shape):
        hint = "any leading dimensions are a batch"
        if sorted(tail) == sorted(shape):
            hint = "its axes are in another order: a sinogram is (views, bins), not (bins, views)"
        raise ValueError(f"{what} has shape {tuple(x.shape)} but must end in {shape}; {hint}")
    return tuple(x.shape[: -len(shape)])


def signs(shape: Shape, like: Tensor, count: int) -> Any:
    """Repeatable random tensors of ±1, drawn without touching torch's global generator."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(count):
        yield torch.randint(2, shape, generator=generator, device="cpu").to(like) * 2 - 1


def per_axis(value: float | Sequence[float], axes: int, name: str) -> tuple[float, ...]:
    """One positive length for each axis."""
    lengths = torch.as_tensor(value, dtype=torch.float64, device="cpu").flatten()
    if len(lengths) not in (1, axes) or not (lengths.isfinite() & (lengths > 0)).all():
        several = f", or {axes} of them" if axes > 1 else ""
        raise ValueError(f"{name} must be a positive number{several}, not {value}")
    return tuple(lengths.expand(axes).tolist())


def counts_per_axis(value: int | Sequence[int], axes: int, name: str) -> Shape:
    """One positive integer for each axis."""
    counts = per_axis(value, axes, name)
    if not all(count.is_integer() for count in counts):
        raise ValueError(f"{name} must be whole numbers of pixels, not {value}")
    return tuple(map(int, counts))
