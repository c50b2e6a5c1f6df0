"""What every linear operator is, and the operators that `+`, `*`, `@` and `.T` make of them."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.algebra.vectors import signs
from ..kernels.runtime.dispatch import with_autograd
from .shapes import Shape, as_shape, batch_shape
from .traits import Traits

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

        def pull_back() -> Tensor:
            x = torch.zeros(*batch, *self.in_shape, dtype=y.dtype, device=y.device)
            image = self.forward(x.requires_grad_())
            if not image.requires_grad:
                raise TypeError(f"autograd cannot follow {type(self).__name__}: give its adjoint")
            return torch.autograd.grad(image, x, y.clone(), create_graph=tracked)[0]

        return with_autograd(pull_back)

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

    def traits(self) -> Traits:
        """What a solver can make use of. Override it to offer something; by default, nothing."""
        return Traits()

    @property
    def _compiled(self) -> bool:
        """Whether it is made of our kernels alone: they take any precision and learn nothing."""
        leaves = (module for module in self.modules() if not any(module.children()))
        return all(getattr(leaf, "_is_kernel", False) for leaf in leaves)

    @property
    def _foreign(self) -> bool:
        """Whether any of it is a user's code."""
        return any(
            part._is_foreign() for part in self.modules() if isinstance(part, LinearOperator)
        )

    def _is_foreign(self) -> bool:
        return not type(self).__module__.startswith("torchqmm.")

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        """The product with the matrix of squared entries, if that is known."""
        return None

    @property
    def T(self) -> "LinearOperator":
        """The transposed operator."""
        return Transpose(self)

    def __matmul__(self, other: Any) -> Any:
        return self(other) if isinstance(other, Tensor) else Composition(self, other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum(self, other)

    def __mul__(self, factor: float) -> "LinearOperator":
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


class Transpose(LinearOperator):
    """`A.T`."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator = operator
        self._selects = operator._selects

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self.operator._squared(x, not transposed)


class Scaled(LinearOperator):
    """`factor * A`."""

    def __init__(self, operator: LinearOperator, factor: float) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator, self.factor = operator, factor
        self.group_dims, self._selects = operator.group_dims, operator._selects

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.factor * self.operator.adjoint(y)

    def traits(self) -> Traits:
        traits, factor = self.operator.traits(), self.factor
        if (inverse := traits.inverse) is None or factor == 0:
            return replace(traits, inverse=None)
        return replace(traits, inverse=lambda y: inverse(y / factor))

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return self.factor**2 * self.operator.gram_diagonal(weights)

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        return self.operator._squared(self.factor**2 * x, transposed)


class Composition(LinearOperator):
    """`outer @ inner`."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        require_operators(outer, inner)
        if tuple(outer.in_shape) != tuple(inner.out_shape):
            raise ValueError(
                f"in A @ B, B's output {inner.out_shape} must be A's input {outer.in_shape}"
            )
        super().__init__(inner.in_shape, outer.out_shape)
        self.outer, self.inner = outer, inner
        in_place = outer._selects and outer.in_shape == outer.out_shape
        self.group_dims = (inner if in_place else outer).group_dims
        self._selects = outer._selects and inner._selects

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def traits(self) -> Traits:
        """Masking an operator's input, or dropping some of its outputs, leaves it much the same."""
        if self.outer._selects:
            return replace(self.inner.traits(), inverse=None)
        masked = self.inner._selects and self.inner.in_shape == self.inner.out_shape
        return replace(self.outer.traits(), inverse=None) if masked else Traits()

    def _squared(self, x: Tensor, transposed: bool) -> Tensor | None:
        # An entry of the product is a single product of entries only if one factor selects.
        if not (self.outer._selects or self.inner._selects):
            return None
        first, second = (self.outer, self.inner) if transposed else (self.inner, self.outer)
        middle = first._squared(x, transposed)
        return None if middle is None else second._squared(middle, transposed)


class Sum(LinearOperator):
    """`left + right`."""

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        require_operators(left, right)
        if (left.in_shape, left.out_shape) != (right.in_shape, right.out_shape):
            raise ValueError(
                f"cannot add operators {left.extra_repr()} and {right.extra_repr()}: "
                "their shapes differ; Stack keeps both outputs"
            )
        super().__init__(left.in_shape, left.out_shape)
        self.left, self.right = left, right
        self.group_dims = min(left.group_dims, right.group_dims)

    def forward(self, x: Tensor) -> Tensor:
        return self.left(x) + self.right(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.left.adjoint(y) + self.right.adjoint(y)


def require_operators(*candidates: object) -> None:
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
