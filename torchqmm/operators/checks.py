"""Check an operator."""

import torch

from .base import LinearOperator


def dot_test(
    operator: LinearOperator,
    *,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    tolerance: float | None = None,
) -> float:
    """Check that ⟨A x, y⟩ = ⟨x, Aᵀ y⟩ for random x and y, and return the relative error.

    >>> tq.dot_test(tq.Gradient((8, 9))) < 1e-14
    True

    Raises:
        ValueError: If the error exceeds `tolerance`, by default 1000 roundings of `dtype`.
    """
    generator = torch.Generator().manual_seed(0)
    x, y = (
        torch.randn(3, *shape, generator=generator, dtype=dtype, device="cpu").to(device)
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
            f"{type(operator).__name__} fails the dot test with a relative error of {error:.1e}: "
            "forward must be linear, and adjoint its exact transpose"
        )
    return error
