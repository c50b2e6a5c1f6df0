"""An operator's largest singular value, by the Lanczos iteration on AᵀA."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..convergence import ConvergenceWarning
from ..kernels.runtime.precision import full_precision
from ..tensors import has_tangent
from .once import first_order_only
from .shapes import Shape

Operator = Any  # A `LinearOperator`, whose file imports this one.

# A random start holds little of any one singular vector, so the first residuals can be small
# although a larger value has yet to show.
_FEWEST_STEPS = 20


def largest_singular_value(
    operator: Operator,
    batch: Shape,
    tolerance: float,
    max_iter: int,
    dtype: torch.dtype | None,
    device: torch.device | str | None,
) -> Tensor:
    """Compute `LinearOperator.norm` for an operator with those batch dimensions."""
    like = _like(operator, dtype, device)
    _check(operator, like, tolerance, max_iter)
    with full_precision(like):
        start, batch, followed = _start(operator, batch, like)
        whole = batch or (1,)  # As in a solve, a user's code always gets a batch dimension.

        def forward(v: Tensor) -> Tensor:
            return operator(v.reshape(*whole, *operator.in_shape)).reshape(len(v), -1)

        def gram(v: Tensor) -> Tensor:
            image = _divided(forward(v), scale).reshape(*whole, *operator.out_shape)
            return _divided(operator.adjoint(image).reshape(v.shape), scale)

        with torch.no_grad():
            scale = _lengths(forward(start))  # Without it, AᵀA could leave the range of float32.
            values, mixtures = _largest_eigenvalues(_lanczos(gram, start), tolerance, max_iter)
            if not followed:
                return (scale * values.to(scale).sqrt()).to(like.dtype.to_real()).view(batch)
            # The basis was not kept, so a second run adds up the singular vector.
            vector = torch.zeros_like(start)
            for weights, (v, _, _) in zip(mixtures, _lanczos(gram, start), strict=False):
                vector = vector + weights[:, None].to(v) * v
            vector = _divided(vector, _lengths(vector)).detach()
        # The vector maximizes ‖A v‖, so its own change adds nothing to the first derivative.
        norm = _lengths(forward(vector)).to(like.dtype.to_real()).view(batch)
        return first_order_only(norm, "an operator's norm cannot be differentiated again")


def _like(operator: Operator, dtype: torch.dtype | None, device: Any) -> Tensor:
    """An empty tensor of the precision and on the device to compute with."""
    held = [*operator.parameters(), *operator.buffers()] or [torch.empty(0)]
    wide = any(tensor.dtype in (torch.float64, torch.complex128) for tensor in held)
    dtype = dtype or (torch.float64 if wide else torch.float32)
    if device is None:
        device = next((tensor for tensor in held if not tensor.is_cpu), held[0]).device
    return torch.empty(0, dtype=dtype, device=device)


def _check(operator: Operator, like: Tensor, tolerance: float, max_iter: int) -> None:
    if like.dtype.to_real() not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be of single or double precision, not {like.dtype}")
    if not (least := 4 * torch.finfo(like.dtype).eps) <= tolerance < 1:
        raise ValueError(
            f"tolerance must lie between {least:.1e} and 1 in {like.dtype}, not {tolerance}; "
            "dtype=torch.float64 allows the smallest"
        )
    if max_iter < 1:
        raise ValueError(f"max_iter must be at least 1, not {max_iter}")
    if any(getattr(part, "split_between_ranks", None) for part in operator.modules()):
        raise ValueError("this operator is split between ranks: take the norm of the whole one")


def _start(operator: Operator, batch: Shape, like: Tensor) -> tuple[Tensor, Shape, bool]:
    """A random unit row for each item, the batch, and whether a derivative is wanted.

    The rows are complex if the operator takes only such inputs, or if its adjoint gives them.
    """

    def random(dtype: torch.dtype) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        v = torch.randn(operator.in_shape, generator=generator, dtype=dtype, device="cpu")
        return v.to(like.device).expand(*(batch or (1,)), *v.shape).contiguous()

    try:
        image = operator(start := random(like.dtype))
    except (AssertionError, RuntimeError, TypeError, ValueError):
        if like.is_complex():
            raise
        image = operator(start := random(like.dtype.to_complex()))
    if not batch and len(image) > 1:  # A user's operator holds a tensor for each item.
        batch = (len(image),)
    with torch.no_grad():
        start = random(torch.promote_types(start.dtype, operator.adjoint(image.detach()).dtype))
    rows = start.flatten(len(batch or (1,))).flatten(0, -2)
    return _divided(rows, _lengths(rows)), batch, image.requires_grad or has_tangent(image)


def _lanczos(
    gram: Callable[[Tensor], Tensor], v: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each basis vector, with its entries on and below the diagonal of the tridiagonal matrix."""
    previous, beta = torch.zeros_like(v), v.real.new_zeros(len(v))
    while True:
        w = gram(v) - beta[:, None].to(v) * previous
        alpha = (v.conj() * w).real.sum(1, dtype=torch.float64)
        w = w - alpha[:, None].to(v) * v
        beta = _lengths(w)
        yield v, alpha, beta
        previous, v = v, _divided(w, beta)


def _largest_eigenvalues(
    steps: Iterator[tuple[Tensor, Tensor, Tensor]], tolerance: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Each item's largest Ritz value, and `(steps, items)` weights that make up its vector."""
    entries: list[list[list[float]]] = []
    found: dict[int, tuple[float, np.ndarray, float]] = {}  # The value, its weights, its residual.
    for count, (_, alpha, beta) in enumerate(itertools.islice(steps, max_iter), 1):
        entries.append(torch.stack([alpha, beta], 1).tolist())
        if not np.isfinite(table := np.array(entries)).all():
            raise FloatingPointError("the operator gives NaN or infinity: check its tensors")
        for item, (diagonal, below) in enumerate(table.transpose(1, 2, 0)):
            settled = item in found and found[item][2] <= tolerance
            if settled and count > _FEWEST_STEPS:
                continue
            (value,), weights = scipy.linalg.eigh_tridiagonal(
                diagonal, below[:-1], select="i", select_range=(count - 1, count - 1)
            )
            # Rounding soon makes copies of a settled value, and their weights are unreliable.
            if not settled or value > (1 + tolerance) * found[item][0]:
                residual = abs(below[-1] * weights[-1, 0])
                found[item] = value, weights[:, 0], residual and residual / abs(value)
        worst = max(residual for _, _, residual in found.values())
        if worst <= tolerance and count >= _FEWEST_STEPS:
            break
    if worst > tolerance:
        warnings.warn(
            f"after {max_iter} iterations the norm may still be too small by {worst:.1e} of "
            "itself: raise max_iter or tolerance, and check the adjoint with dot_test",
            ConvergenceWarning,
            stacklevel=4,
        )
    values, mixtures, _ = zip(*found.values(), strict=True)
    padded = [*itertools.zip_longest(*mixtures, fillvalue=0.0)]
    return torch.from_numpy(np.array(values)), torch.from_numpy(np.array(padded))


def _lengths(rows: Tensor) -> Tensor:
    wide = torch.complex128 if rows.is_complex() else torch.float64
    return torch.linalg.vector_norm(rows, dim=1, dtype=wide)


def _divided(rows: Tensor, lengths: Tensor) -> Tensor:
    """Divide each row by its number, unless that is zero."""
    divisors = lengths.to(rows.dtype.to_real())
    return rows / divisors.where(divisors != 0, 1)[:, None]
