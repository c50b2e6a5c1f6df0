"""How much a solution would change, were its data measured again."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..objectives.data_terms.poisson import Poisson
from ..objectives.terms import Objective, Term
from ..operators.shapes import batch_shape
from ..tensors import as_unknown
from .resampling import noise_like, noise_power
from .result import Result
from .solve import solve
from .stopping import require_count

_TOO_CLOSE = 0.2  # A fit that leaves under this share of the noise shows too little of it.
_ROUNDS, _SETTLED = 4, 0.1  # Trials find the noise's size, until it changes by under this share.


@torch.no_grad()
def uncertainty(
    f: Objective,
    x: Tensor | ArrayLike,
    *,
    draws: int = 16,
    noise: float | Tensor | None = None,
    measured: Sequence[Term] | None = None,
    seed: int = 0,
    **options: Any,
) -> Tensor:
    """The standard deviation of each value of the solution, were the measurement repeated.

    New noise is added to the data that x predicts, and all the draws are solved as one batch that
    starts from x. The map shows noise, and not bias: what the regularizer smooths away in every
    draw leaves no trace in it. Where that is a whole feature, the map is too low.

    A Poisson likelihood gets new counts. Any other term's noise is taken from its residual, with
    its weights as inverse variances. It may be correlated along all but the first axis of the data.

    >>> f = tq.Term(tq.Identity((4000,)), torch.randn(4000)) + tq.Term(tq.Identity((4000,)))
    >>> tq.uncertainty(f, tq.solve(f).x).square().mean().sqrt().round(decimals=1)
    tensor(0.5000)

    Args:
        f: A sum of terms.
        x: Its minimizer.
        draws: How many times it is solved. Each value errs by about 1 / √(2 · draws) of itself.
        noise: The standard deviation of the data, if it is known and they are not correlated.
        measured: The terms whose data are measurements; by default all that have data. Leave out
            one that holds a prior image.
        seed: That of the noise.
        **options: Those with which `solve` gave x, such as `bounds`.
    """
    if not isinstance(f, Objective):
        raise TypeError("uncertainty needs a sum of terms, whose data it can draw anew")
    if isinstance(x, Result):
        raise TypeError("uncertainty takes the solution, and not the whole result: give its `x`")
    require_count(draws, "draws", 2)
    options.pop("x0", None)  # The draws start from x, wherever its own solve began.
    if measured is None:
        measured = [term for term in f.terms if term.data is not None]
    terms = [measured] if isinstance(measured, Term) else [*measured]
    if not terms or any(term.data is None or term not in f.terms for term in terms):
        raise ValueError("no data to draw anew: `measured` lists terms of f that have data")
    if noise is not None and not bool((torch.as_tensor(noise) >= 0).all()):
        raise ValueError("the noise is a standard deviation, and cannot be negative")
    given = as_unknown(x, real=False).detach()
    solution = given.expand(*f.broadcast_batch(batch_shape(given, f.in_shape, "x")), *f.in_shape)
    sources = {term: _Source(term, solution, noise) for term in terms}

    def solved(seeds: range) -> tuple[dict[Term, Term], Tensor]:
        new = {term: _with_data(term, source.draws(seeds)) for term, source in sources.items()}
        start = solution.expand(len(seeds), *solution.shape)
        return new, solve(Objective(new.get(t, t) for t in f.terms), start, **options).x

    first = seed * (draws + 2 * _ROUNDS)
    estimated = [term for term, source in sources.items() if source.is_estimated]
    for trial in range(first + draws, first + draws + 2 * _ROUNDS * bool(estimated), 2):
        new, fits = solved(range(trial, trial + 2))
        changed = [sources[term].calibrate(new[term].residual_at(fits)) for term in estimated]
        if not any(changed):
            break
    return solved(range(first, first + draws))[1].std(0)


class _Source:
    """New data for one term, about those that x predicts."""

    def __init__(self, term: Term, x: Tensor, noise: float | Tensor | None) -> None:
        assert term.data is not None
        self._term, self._noise, self._residual = term, noise, term.residual_at(x)
        self._prediction = self._residual + term.data
        real, shape = self._residual.real, term.operator.out_shape
        self._weights = torch.as_tensor(term.weight_at(real, None)).to(real).expand_as(real)
        self._shape = -1, *([n for n in shape if n > 1] or [1])
        self._gain = real.new_ones(real.shape[: real.ndim - len(shape)] + (1,) * len(shape))
        self.is_estimated = noise is None and not isinstance(term, Poisson)

    def draws(self, seeds: range) -> Tensor:
        return torch.stack([self._draw(seed) for seed in seeds])

    def calibrate(self, residuals: Tensor) -> bool:
        """Make the noise larger by what a fit absorbs of it, given the residuals of two draws.

        Returns whether that has changed its size.
        """
        left = (residuals[0] - residuals[1]) / math.sqrt(2)
        ratio = (self._powers(self._residual) / self._powers(left)).sqrt().to(self._gain)
        self._gain = self._gain * ratio.view_as(self._gain)
        if not bool((self._gain < 1 / _TOO_CLOSE).all()):
            raise ValueError(
                "x fits the data so closely that its residual does not show their noise: give that "
                "as `noise`"
            )
        return bool(((ratio - 1).abs() > _SETTLED).any())

    def _draw(self, seed: int) -> Tensor:
        generator, like = torch.Generator().manual_seed(seed), self._prediction
        if self.is_estimated:
            items = enumerate(self._items(self._residual))
            drawn = [noise_like(*each, seed + (number << 32)) for number, each in items]
            return like + self._gain * torch.stack(drawn).view_as(like)
        if isinstance(self._term, Poisson):
            means = self._term.expected_counts(like).clamp(min=0)
            return torch.poisson(means.cpu(), generator).to(like)
        white = torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu")
        return like + torch.as_tensor(self._noise).to(like.device) * white.to(like)

    def _items(self, residual: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The residual and the weights of each item of the batch."""
        return [*zip(*(v.reshape(self._shape) for v in (residual, self._weights)), strict=True)]

    def _powers(self, residual: Tensor) -> Tensor:
        return torch.stack([noise_power(*each) for each in self._items(residual)])


def _with_data(term: Term, data: Tensor) -> Term:
    """A term that shares all but its data with that one."""
    new = copy.copy(term)
    for table in ("_parameters", "_buffers"):
        vars(new)[table] = {name: v for name, v in vars(term)[table].items() if name != "data"}
    vars(new).pop("data", None)
    new.register_buffer("data", data)
    return new
