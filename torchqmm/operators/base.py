"""What every linear operator is, and the operators that `+`, `*`, `@` and `.T` make of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Complex, Real
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.algebra.vectors import signs
from ..kernels.runtime.dispatch import with_autograd
from ..tensors import as_scalar, keeping_complex
from . import user_code
from .batches import batch_of, with_batch
from .descriptions import describable
from .norm import largest_singular_value
from .shapes import Shape, as_shape, batch_shape
from .traits import Traits

_PROBES = 32  # With so many random probes, an estimated diagonal is good to about 25 %.


class _UnlessTaken:
    """A method that gives way to a user's tensor or module of its name."""

    def __init__(self, method: Callable[..., Tensor]) -> None:
        self._method = method

    def __get__(self, module: Any, owner: type) -> Callable[..., Tensor]:
        for table in ("_parameters", "_buffers", "_modules"):
            if self._method.__name__ in (held := getattr(module, table, {})):
                return held[self._method.__name__]
        return self._method.__get__(module, owner)


class LinearOperator(nn.Module):
    """A linear map from tensors of `in_shape` to tensors of `out_shape`.

    Leading dimensions are a batch. A subclass needs only `forward`; `adjoint`, the plain
    transpose, then comes from autograd. If it has both, neither needs to be written in torch.
    Operators combine as matrices do: `A @ B`, `A + B`, `A.T` and `2 * A`, whose factor may be a
    `Parameter`. For a complex operator, `adjoint` and `A.T` also conjugate.

    >>> class Cumulative(tq.LinearOperator):
    ...     def forward(self, x):
    ...         return x.cumsum(-1)
    >>> Cumulative((3,), (3,)).adjoint(torch.ones(3))
    tensor([3., 2., 1.])

    Args:
        in_shape: The shape of one input.
        out_shape: The shape of one output.
        batch: If it differs between batch items, the batch dimensions that it has itself. They
            broadcast against the input's.

    Attributes:
        group_dims: How many leading output dimensions share one norm in a `Term`.
    """

    in_shape: Shape
    out_shape: Shape
    group_dims: int = 0

    # What the package's own operators tell its solvers. A user's operator keeps these defaults.
    # Whether each rank holds only a share of the "outputs", or of "both" inputs and outputs.
    split_between_ranks: str | None = None
    # Whether no row and no column holds more than one nonzero, as in a mask.
    is_selection: bool = False
    # How far a filter looks along the first axis. A filter's output ends in its input's shape.
    slice_reach: int | None = None
    # The batch dimensions that it has itself; `batch_of` includes those of its parts.
    own_batch: Shape = ()
    # Whether it takes the batch dimensions of its parts into its own shapes.
    holds_batches: bool = False
    # How many leading dimensions of its input are channels, and not axes of the image.
    channel_dims: int = 0
    # Which of several `unknowns` it reads, each named by its first entry, if that is known.
    unknowns_read: frozenset[int] | None = None
    # Whether its output is complex even if its input is real.
    gives_complex: bool = False
    # Whether it takes any precision, and both of its products lead autograd to all its tensors.
    is_kernel: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("forward", "adjoint"):
            user_code.supervise(cls, name)

    def __init__(
        self,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
        *,
        batch: Sequence[int] | int = (),
    ) -> None:
        super().__init__()
        if batch:
            self.own_batch = as_shape(batch)
        if in_shape is not None:
            self.in_shape = as_shape(in_shape)
        if out_shape is not None:
            self.out_shape = as_shape(out_shape)

    def forward(self, x: Tensor) -> Tensor:
        """Compute A x."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Compute Aᵀ y."""
        name, tracked = type(self).__name__, torch.is_grad_enabled()
        y = with_batch(self, y, self.out_shape)
        batch = batch_shape(y, self.out_shape, f"the input of {name}.adjoint")

        def transposed(dtype: torch.dtype) -> Tensor:
            x = torch.zeros(*batch, *self.in_shape, dtype=dtype, device=y.device)
            image = self.forward(x.requires_grad_())
            if not image.requires_grad:
                raise TypeError(f"autograd cannot follow {name}: give its adjoint")
            if image.is_complex() and not y.is_complex():
                return self.adjoint(y.to(y.dtype.to_complex()))
            seed = y if image.is_complex() else y.real
            return torch.autograd.grad(image, x, seed.clone(), create_graph=tracked)[0]

        try:
            return with_autograd(partial(transposed, y.dtype))
        except (RuntimeError, TypeError):  # It may take only real inputs, as `rfft` does.
            if not y.is_complex():
                raise
            return with_autograd(partial(transposed, y.dtype.to_real()))

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of Aᵀ diag(weights) A, for nonnegative weights shaped like an output.

        Exact where the operator's structure allows. Otherwise it is an unbiased, repeatable
        estimate from random probes, good to about 25 %, which is plenty for preconditioning.
        """
        batch_shape(weights, self.out_shape, "weights")
        weights = with_batch(self, weights, self.out_shape)
        exact = self.squared_product(weights, transposed=True)
        if exact is not None:
            return exact
        root = weights.sqrt()
        probes = signs(self.out_shape, weights, _PROBES)
        total = sum(self.adjoint(root * z).abs() ** 2 for z in probes)
        return torch.as_tensor(total) / _PROBES

    def rough_gram_diagonal(self, weights: Tensor) -> Tensor:
        """`gram_diagonal`, or a cheaper estimate of it that is good enough to precondition."""
        return self.gram_diagonal(weights)

    @_UnlessTaken
    def norm(
        self,
        *,
        tolerance: float = 1e-4,
        max_iter: int = 1000,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """The largest singular value, with the batch dimensions that the operator has itself.

        The Lanczos iteration approaches it from below, from a random start that is always the
        same. It has first derivatives with respect to the operator's tensors, at twice the cost.

        >>> (3 * tq.Mask([True, False])).norm().round(decimals=3)
        tensor(3.)

        Args:
            tolerance: The relative error that is allowed.
            max_iter: After so many products with AᵀA, it stops with a `ConvergenceWarning`.
            dtype: The precision to compute in; by default that of the operator's tensors.
            device: Where to compute; by default where they are.
        """
        return largest_singular_value(self, batch_of(self), tolerance, max_iter, dtype, device)

    def traits(self) -> Traits:
        """What a solver can make use of. Override it to offer something; by default, nothing."""
        return Traits()

    @property
    def only_kernels(self) -> bool:
        """Whether every part of it `is_kernel`, so that its gradients need no checking."""
        leaves = (module for module in self.modules() if not any(module.children()))
        return all(getattr(leaf, "is_kernel", False) for leaf in leaves)

    @property
    def has_user_code(self) -> bool:
        """Whether it, or any part of it, runs a user's code."""
        return any(
            part.is_user_code() for part in self.modules() if isinstance(part, LinearOperator)
        )

    @property
    def has_nonlinear_part(self) -> bool:
        """Whether it, or a part of it, stands for the function of a nonlinear term."""
        return any(getattr(part, "has_nonlinear_part", False) for part in self.children())

    @property
    def has_own_adjoint(self) -> bool:
        """Whether its adjoint is written out, and not left to autograd."""
        return type(self).adjoint is not LinearOperator.adjoint

    def scratch_values(self, items: int, device: torch.device) -> float:
        """How many values a product holds beside its input and its output."""
        return 0

    def is_user_code(self) -> bool:
        """Whether this operator itself, apart from its parts, runs a user's code."""
        return not user_code.is_ours(type(self))

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        """The product with the matrix of squared entries, or its transpose; `None` if unknown."""
        return None

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if name == "norm":  # Many a subclass holds one, and torch would refuse a method's name.
            self._buffers.setdefault(name, None)
        super().register_buffer(name, tensor, persistent)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name == "norm":
            self._parameters.setdefault(name, None)
        super().register_parameter(name, param)

    def _apply(self, fn: Callable[[Tensor], Tensor], *more: Any, **options: Any) -> Any:
        return super()._apply(keeping_complex(fn), *more, **options)

    @property
    def T(self) -> "LinearOperator":
        """The transposed operator."""
        return Transpose(self)

    def __matmul__(self, other: Any) -> Any:
        return self(other) if isinstance(other, Tensor) else Composition(self, other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum(self, other)

    def __mul__(self, factor: complex | Tensor) -> "LinearOperator":
        if isinstance(factor, Tensor) and factor.numel() == 1:
            return Scaled(self, factor)
        if not isinstance(factor, Complex):
            raise TypeError("* scales an operator by one number; compose operators with @")
        return Scaled(self, float(factor) if isinstance(factor, Real) else complex(factor))

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"


@describable
class Transpose(LinearOperator):
    """The transpose `A.T`."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator = operator
        self.is_selection = operator.is_selection

    def constructor_arguments(self) -> dict[str, Any]:
        return {"operator": self.operator}

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self.operator.squared_product(x, not transposed)


@describable
class Scaled(LinearOperator):
    """The multiple `factor * A`. A factor that is a tensor is followed as it changes."""

    factor: complex | Tensor

    def __init__(self, operator: LinearOperator, factor: complex | Tensor) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator = operator
        keep(self, "factor", factor)
        self.gives_complex = (
            factor.is_complex() if isinstance(factor, Tensor) else isinstance(factor, complex)
        )
        self.group_dims, self.is_selection = operator.group_dims, operator.is_selection
        self.channel_dims, self.unknowns_read = operator.channel_dims, operator.unknowns_read

    def constructor_arguments(self) -> dict[str, Any]:
        return {"operator": self.operator, "factor": self.factor}

    def forward(self, x: Tensor) -> Tensor:
        return as_scalar(self.factor) * self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        factor = as_scalar(self.factor)
        conjugate = factor.conj() if isinstance(factor, Tensor) else factor.conjugate()
        return conjugate * self.operator.adjoint(y)

    def traits(self) -> Traits:
        traits, factor = self.operator.traits(), as_scalar(self.factor)
        if (inverse := traits.inverse) is None or factor == 0:
            return replace(traits, inverse=None)
        return replace(traits, inverse=lambda y: inverse(y / factor))

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return abs(as_scalar(self.factor)) ** 2 * self.operator.gram_diagonal(weights)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self.operator.squared_product(abs(as_scalar(self.factor)) ** 2 * x, transposed)


@describable
class Composition(LinearOperator):
    """The product `outer @ inner`."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        require_operators(outer, inner)
        if tuple(outer.in_shape) != tuple(inner.out_shape):
            raise ValueError(
                f"in A @ B, B's output {inner.out_shape} must be A's input {outer.in_shape}"
            )
        super().__init__(inner.in_shape, outer.out_shape)
        self.outer, self.inner, self.unknowns_read = outer, inner, inner.unknowns_read
        self.group_dims = max(outer.group_dims, inner.group_dims * _keeps_groups(outer, inner))
        self.channel_dims = inner.channel_dims or outer.channel_dims * (
            inner.in_shape[:1] == inner.out_shape[:1]
            and len(inner.in_shape) == len(inner.out_shape)
        )
        self.is_selection = outer.is_selection and inner.is_selection

    def constructor_arguments(self) -> dict[str, Any]:
        return {"outer": self.outer, "inner": self.inner}

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def traits(self) -> Traits:
        """Masking an operator's input, or dropping some of its outputs, leaves it much the same."""
        if self.outer.is_selection:
            return replace(self.inner.traits(), inverse=None)
        masked = self.inner.is_selection and self.inner.in_shape == self.inner.out_shape
        return replace(self.outer.traits(), inverse=None) if masked else Traits()

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        # An entry of the product is a single product of entries only if one factor selects.
        if not (self.outer.is_selection or self.inner.is_selection):
            return None
        first, second = (self.outer, self.inner) if transposed else (self.inner, self.outer)
        middle = first.squared_product(x, transposed)
        return None if middle is None else second.squared_product(middle, transposed)


def _keeps_groups(outer: LinearOperator, inner: LinearOperator) -> bool:
    """Whether the outer one keeps the dimensions that share a norm in the inner one's output."""
    source, target, count = tuple(outer.in_shape), tuple(outer.out_shape), inner.group_dims
    if outer.has_user_code:  # It may crop the image.
        return len(source) == len(target) and source[:count] == target[:count]
    return source == target


@describable
class Sum(LinearOperator):
    """The sum `left + right`."""

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        require_operators(left, right)
        if (left.in_shape, left.out_shape) != (right.in_shape, right.out_shape):
            raise ValueError(
                f"cannot add operators {left.extra_repr()} and {right.extra_repr()}: "
                "their shapes differ; Stack keeps both outputs"
            )
        super().__init__(left.in_shape, left.out_shape)
        self.left, self.right = left, right
        self.channel_dims = max(left.channel_dims, right.channel_dims)
        self.group_dims = min(left.group_dims, right.group_dims)
        if left.unknowns_read and right.unknowns_read:  # A bare unknown shares any norm.
            self.unknowns_read = left.unknowns_read | right.unknowns_read
            self.group_dims = max(left.group_dims, right.group_dims)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"left": self.left, "right": self.right}

    def forward(self, x: Tensor) -> Tensor:
        return self.left(x) + self.right(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.left.adjoint(y) + self.right.adjoint(y)

    def squared_product(self, x: Tensor, transposed: bool) -> Tensor | None:
        reads = self.left.unknowns_read, self.right.unknowns_read
        if not (reads[0] and reads[1]) or reads[0] & reads[1]:
            return None
        left = self.left.squared_product(x, transposed)
        right = self.right.squared_product(x, transposed)
        return None if left is None or right is None else left + right


def require_operators(*candidates: object) -> None:
    """Raise unless each is a `LinearOperator`."""
    for candidate in candidates:
        if not isinstance(candidate, LinearOperator):
            raise TypeError(
                f"expected a LinearOperator, not {type(candidate).__name__}: "
                "wrap it in FunctionOperator or SparseMatrix"
            )


def keep(module: nn.Module, name: str, value: object) -> None:
    """Store a value so that, if it is a tensor, it moves and is saved with the module."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)
