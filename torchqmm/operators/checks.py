"""Check that an operator is linear, and that its adjoint is its transpose."""

import warnings
from weakref import WeakSet

import torch
from torch import Tensor

from .base import LinearOperator
from .batches import batch_of
from .parts import OnParts, is_complex
from .shapes import Shape

_checked: WeakSet[LinearOperator] = WeakSet()
_GROSS, _SLIGHT = 0.05, 1e-2  # Relative errors. Half precision stays under both.


def dot_test(
    operator: LinearOperator,
    *,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    tolerance: float | None = None,
) -> float:
    """Check that ⟨A x, y⟩ = ⟨x, Aᵀ y⟩ for random x and y, and return the relative error.

    For a complex operator, y is complex, and so is x if the adjoint is.

    >>> tq.dot_test(tq.Gradient((8, 9))) < 1e-14
    True

    Raises:
        ValueError: If the error exceeds `tolerance`, by default 1000 roundings of `dtype`.
    """
    name, generator = type(operator).__name__, torch.Generator().manual_seed(0)
    batch = (3, *batch_of(operator))
    like = torch.zeros(1, *operator.in_shape, dtype=dtype, device=device)
    if operator.has_user_code and len(batch) == 1:
        with torch.no_grad():  # It may hold a tensor for each item.
            batch = (count if (count := len(operator(like))) > 1 else 3,)
    operator, dtype = _as_real(operator, batch, like), dtype.to_real()
    x, y = (
        torch.randn(*batch, *shape, generator=generator, dtype=dtype, device="cpu").to(device)
        for shape in (operator.in_shape, operator.out_shape)
    )
    with torch.no_grad():
        left = (operator(x).double() * y).flatten(1)
        right = (operator.adjoint(y).double() * x).flatten(1)
    # The size that such a random sum typically has. The sum itself may be near zero by chance.
    scale = torch.maximum(left.norm(dim=1), right.norm(dim=1)).clamp(min=1e-300)
    error = ((left.sum(1) - right.sum(1)).abs() / scale).max().item()
    if not error <= (1000 * torch.finfo(dtype).eps if tolerance is None else tolerance):
        raise ValueError(
            f"{name} fails the dot test with a relative error of {error:.1e}: "
            "forward must be linear, and adjoint its exact transpose, conjugated if complex"
        )
    return error


@torch.no_grad()
def require_linear(operator: LinearOperator, like: Tensor) -> None:
    """Name the usual mistakes in a user's operator, once, before a solver can stumble on them."""
    if like.is_meta or operator.has_nonlinear_part:
        return
    complex_x = isinstance(operator, OnParts) and operator.complex_input
    for part in operator.modules():
        if isinstance(part, LinearOperator) and part.is_user_code() and part not in _checked:
            batch = batch_of(part) or (len(like),)
            real = _as_real(part, batch, like.new_empty(0) * (1j if complex_x else 1))
            _check(real, type(part).__name__, batch, like)
            _checked.add(part)


@torch.no_grad()
def _as_real(operator: LinearOperator, batch: Shape, like: Tensor) -> LinearOperator:
    if not (like.is_complex() or is_complex(operator, like.new_zeros(*batch, *operator.in_shape))):
        return operator
    y = like.new_zeros(*batch, *operator.out_shape, dtype=like.dtype.to_complex())
    return OnParts(operator, operator.adjoint(y).is_complex())


def _check(operator: LinearOperator, name: str, batch: Shape, like: Tensor) -> None:
    generator = torch.Generator().manual_seed(0)
    x, y = (
        torch.randn(*batch, *shape, generator=generator, device="cpu").to(like)
        for shape in (operator.in_shape, operator.out_shape)
    )
    image, at_zero = operator(x).double(), operator(torch.zeros_like(x))
    if at_zero.norm() > 1e-6 * (size := image.norm()):
        raise ValueError(
            f"{name} is affine, not linear: it does not map zero to zero. Give its layers "
            "bias=False, or subtract its value at zero from it and from the data"
        )
    if (operator(-2 * x) + 2 * image).norm() > _SLIGHT * size:
        raise ValueError(
            f"{name} is not linear: it does not map −2 x to −2 times what it maps x to. Remove "
            "any activation, clamp, normalization or noise, or write a Surrogate"
        )

    def gain(v: Tensor, image: Tensor) -> float:
        return float((operator.adjoint(image.to(like)).double() * v).sum() / image.square().sum())

    # An adjoint that is only discretized otherwise errs on rough inputs, but not on smooth ones.
    if abs((rough := gain(x, image)) - 1) > _SLIGHT:
        smooth = gain(4 + x, operator(4 + x).double())
        if min(abs(rough - 1), abs(smooth - 1)) > _GROSS or abs(rough - smooth) < 1e-3:
            raise ValueError(
                f"the adjoint of {name} is {rough:.4g} times its transpose, or is another "
                "operator: correct its scale, check it with dot_test, or leave it to autograd"
            )
    left, right = image * y, operator.adjoint(y).double() * x
    if (left.sum() - right.sum()).abs() > _SLIGHT * left.norm():
        warnings.warn(
            f"the adjoint of {name} is not its exact transpose, so the solver may stop short of "
            "the minimum: check it with dot_test, or leave it to autograd",
            stacklevel=6,
        )
