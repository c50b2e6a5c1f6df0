"""The separable majorizers of section 2.3 of Beck and Pan (2018). They add with `+`."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..objectives.coefficients import checked
from ..solvers.bounds import Box
from ..tensors import as_tensor
from . import separable
from .loop import differentiate, total
from .model import Majorizer, Model


class Separable(Majorizer):
    """A majorizer of the form h(x + d, x) = F(x) + one polynomial in each entry of d."""

    @abstractmethod
    def _expand(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """F(x), and the coefficients of d, d², …, stacked along a new first axis."""

    def _model(self, x: Tensor, box: Box | None) -> Model:
        value, coefficients = self._expand(x)
        d = separable.lowest(coefficients, separable.limits_of(box, x))

        def bound(y: Tensor) -> Tensor:
            return value + total(separable.evaluate(coefficients, y - x), value)

        return Model(value, bound, separable.stepped(x, d, box))

    def __add__(self, other: "Separable") -> "Separable":
        return _Sum(self, other) if isinstance(other, Separable) else NotImplemented


class _Sum(Separable):
    def __init__(self, *parts: Separable) -> None:
        self._parts = parts

    def _expand(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, coefficients = expand_all(self._parts, x)
        return values.sum(0), coefficients.sum(1)


def expand_all(parts: tuple[Separable, ...], x: Tensor) -> tuple[Tensor, Tensor]:
    """Stack the parts' values, `(parts, *batch)`, and coefficients, `(degree, parts, *x.shape)`."""
    values, coefficients = zip(*(part._expand(x) for part in parts), strict=True)
    degree = max(map(len, coefficients))
    return torch.stack(values), torch.stack([separable.padded(c, degree) for c in coefficients], 1)


class Smooth(Separable):
    """The tangent plus `lipschitz` ‖d‖² / 2, for a torch function whose gradient is that smooth.

    A tensor of constants broadcasts against x, as a diagonal curvature.

    >>> f = tq.composite.Smooth(lambda x: (x - 3).cosh().log().sum(), lipschitz=1)
    >>> tq.composite.minimize(f, torch.zeros(1), bounds=(None, 2)).x
    tensor([2.])
    """

    def __init__(self, function: Callable[[Tensor], Tensor], lipschitz: float | Tensor) -> None:
        checked(lipschitz, "a curvature", lambda value: value >= 0, "nonnegative")
        self._function, self._lipschitz = function, lipschitz

    def _expand(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = differentiate(self._function, x)
        return value, torch.stack([gradient, torch.zeros_like(x) + self._lipschitz / 2])


class Concave(Smooth):
    """The tangent of a concave torch function, plus `proximal` ‖d‖² / 2."""

    def __init__(self, function: Callable[[Tensor], Tensor], proximal: float = 0.0) -> None:
        super().__init__(function, proximal)


class QuadraticForm(Separable):
    """xᵀ Q x, with Q replaced in the second-order term by a diagonal matrix above it.

    Args:
        matrix: Q, which need not be definite. x is `(..., n)`.
        bound: `"eigenvalue"` takes the largest for the whole diagonal. `"sdp"` takes the diagonal
            of least trace, which escapes more stationary points; it needs the extra `sdp`.

    Attributes:
        diagonal: The diagonal that was chosen.
    """

    def __init__(self, matrix: Tensor, bound: Literal["eigenvalue", "sdp"] = "eigenvalue") -> None:
        Q = as_tensor(matrix, "Q").detach().double()
        if Q.shape != Q.shape[:1] * 2 or not Q.numel() or not Q.isfinite().all():
            raise ValueError(f"Q must be a finite square matrix; its shape is {tuple(Q.shape)}")
        if bound not in ("eigenvalue", "sdp"):
            raise ValueError(f"bound must be 'eigenvalue' or 'sdp', not {bound!r}")
        self._matrix = Q = (Q + Q.T) / 2
        guess = _least_trace(Q) if bound == "sdp" else torch.zeros_like(Q[0])
        # The shift also takes up whatever the solver's tolerance left.
        self.diagonal = guess + torch.linalg.eigvalsh(Q - guess.diag())[-1]

    def _expand(self, x: Tensor) -> tuple[Tensor, Tensor]:
        product = x @ self._matrix.to(x)
        return (product * x).sum(-1), torch.stack([2 * product, self.diagonal.to(x).expand_as(x)])


def _least_trace(Q: Tensor) -> Tensor:
    """Find the λ of least sum such that diag(λ) − Q is positive semidefinite."""
    try:
        import clarabel
    except ImportError:
        raise ImportError("bound='sdp' needs a solver: pip install clarabel") from None
    n, size = len(Q), float(Q.abs().max()) or 1.0
    if n > 150:
        raise ValueError(f"bound='sdp' takes at most 150 unknowns, not {n}: use 'eigenvalue'")
    rows, columns = np.tril_indices(n)
    packed = Q.cpu().numpy()[rows, columns] * np.where(rows == columns, 1, math.sqrt(2)) / size
    where = np.flatnonzero(rows == columns), np.arange(n)
    A = scipy.sparse.csc_matrix((-np.ones(n), where), (len(rows), n))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones, quadratic = [clarabel.PSDTriangleConeT(n)], scipy.sparse.csc_matrix((n, n))
    solution = clarabel.DefaultSolver(quadratic, np.ones(n), A, -packed, cones, settings).solve()
    return size * Q.new_tensor(solution.x)


class Polynomial(Separable):
    """A polynomial in x, `(..., n)`, given as a mapping from n exponents to their coefficient.

    Each mixed term of its Taylor expansion is bounded by |ab| ≤ (a² + b²) / 2, again and again.

    >>> saddle = tq.composite.Polynomial({(1, 1): 1.0, (1, 0): -0.5})  # x₁ x₂ − x₁ / 2
    >>> tq.composite.minimize(saddle, torch.zeros(2), bounds=(-1, 1)).x
    tensor([ 1., -1.])
    """

    def __init__(self, monomials: Mapping[tuple[int, ...], float]) -> None:
        whole = all(isinstance(p, int) and p >= 0 for powers in monomials for p in powers)
        if len({len(powers) for powers in monomials}) != 1 or not whole:
            raise ValueError("each key must hold one nonnegative integer exponent for each unknown")
        self._monomials = dict(monomials)

    def _expand(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.shape[-1:] != (n := len(next(iter(self._monomials))),):
            raise ValueError(f"x has shape {tuple(x.shape)}, but the polynomial has {n} unknowns")
        value, pure = torch.zeros_like(x[..., 0]), []
        for powers, coefficient in self._monomials.items():
            for orders in itertools.product(*(range(power + 1) for power in powers)):
                count = math.prod(map(math.comb, powers, orders))
                factor = (
                    coefficient
                    * count
                    * (x ** (x.new_tensor(powers) - x.new_tensor(orders))).prod(-1)
                )
                moved = [(axis, order) for axis, order in enumerate(orders) if order]
                while len(moved) > 1:
                    factor, moved = factor.abs() / 2, [(axis, 2 * order) for axis, order in moved]
                    pure.append((*moved.pop(0), factor))
                if moved:
                    pure.append((*moved[0], factor))
                else:
                    value = value + factor
        coefficients = x.new_zeros(max((order for _, order, _ in pure), default=1), *x.shape)
        for axis, order, factor in pure:
            coefficients[order - 1, ..., axis] += factor
        return value, coefficients
