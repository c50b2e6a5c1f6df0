"""Where an embedding starts. Points are columns, and the largest dissimilarity is about one."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.graphs import annealing
from .problem import Stress

# Chosen on power grids, meshes and social networks. Small problems can afford several attempts.
_PAIR_VISITS, _EPOCHS, _ATTEMPTS = 8e7, (30, 60), (2, 32)
_FADING = 1, 0.3, 0.1, 0.03  # The weights, in turn, of the pairs whose dissimilarity is guessed.
_SETTLING = 30  # Jacobi steps.


def random(stress: Stress, dimensions: int, generator: np.random.Generator) -> Tensor:
    """Points drawn uniformly from the unit cube about the origin."""
    return torch.from_numpy(generator.random((dimensions, stress.size)) - 0.5).to(stress.b)


def default(stress: Stress, dimensions: int, generator: np.random.Generator) -> Tensor:
    """The start that suits this stress, found by stochastic descent."""
    if stress.rows < stress.size:
        return _from_pivots(stress, dimensions, generator)
    # Near pairs alone let a map fold, and far ones alone make the paths too long: try both.
    if (whole := stress.completed()) is stress:
        return _annealed(stress, dimensions, generator)
    unfolded, known = _annealed(whole, dimensions, generator), stress.b > 0
    guessed = (stress.b[known].mean() * whole.a[known].mean() / whole.a).nan_to_num_(0, 0, 0)
    for share in _FADING:  # The paths lose their weight slowly, so that nothing snaps into a fold.
        b = torch.where(known, stress.b, share * guessed)
        unfolded = _settled(Stress(b * whole.a, b, stress.size), unfolded)
    found = [_settled(stress, x) for x in (_annealed(stress, dimensions, generator), unfolded)]
    return min(found, key=lambda x: float(stress.evaluate(x)[0]))


def _settled(stress: Stress, x: Tensor) -> Tensor:
    """Take a few damped Jacobi steps, after which a start's stress shows how good its basin is."""
    for _ in range(_SETTLING):
        x = x - stress.evaluate(x)[1] / (1.2 * stress.diagonal)
    return x


def _annealed(stress: Stress, dimensions: int, generator: np.random.Generator) -> Tensor:
    """The best of some runs of stochastic descent, which find deeper minima than any MM step."""
    n, order = stress.size, generator.permutation(stress.size)
    a, b = (annealing.by_diagonals(table.cpu().numpy(), order) for table in (stress.a, stress.b))
    affordable = _PAIR_VISITS / (n * (n // 2))
    epochs = int(np.clip(affordable, *_EPOCHS))
    attempts = int(np.clip(affordable / epochs / 8, *_ATTEMPTS))
    diagonals = np.broadcast_to(np.arange(1, n // 2 + 1), (attempts, epochs, n // 2))
    shifts = generator.permuted(diagonals, axis=2).reshape(attempts, -1)
    # From satisfying even the lightest pair at once, to a fraction of a Jacobi step an epoch.
    last = 0.3 / float(stress.diagonal.median())
    sample = b[len(b) // 2 :: 1 + len(b) // 64]
    lightest = float(sample.min(where=sample > 0, initial=np.inf))
    first = np.clip(0.5 / lightest**2, 10 * last, 1e8 * last)
    starts = (generator.random((attempts, dimensions, n)) - 0.5).astype(b.dtype)
    annealing.relax(starts, a, b, shifts, np.geomspace(first, last, shifts.shape[1]))
    found = torch.from_numpy(starts[:, :, order.argsort()]).to(stress.b).contiguous()
    return min(found, key=lambda x: float(stress.evaluate(x)[0]))


def _from_pivots(stress: Stress, dimensions: int, generator: np.random.Generator) -> Tensor:
    """Anneal the pivots alone, and put each other point among its nearest ones."""
    k = stress.rows
    among = Stress(stress.a[:, :k].contiguous(), stress.b[:, :k].contiguous(), k)
    pivots = _annealed(among, dimensions, generator)
    nearness = (stress.b[:, k:] / stress.a[:, k:]).topk(min(k, dimensions + 2), 0)
    shares = (2 * nearness.values.log()).softmax(0)
    others = (pivots[:, nearness.indices] * shares).sum(1)
    # Points with the same distances to those pivots coincide, and would never part.
    nudges = random(stress, dimensions, generator)[:, k:] / nearness.values[0] / 10
    return torch.cat([pivots, others + nudges], 1)


def completed(given: Tensor, fresh: Tensor) -> Tensor:
    """Fill the NaN columns of `given` from `fresh`, turned and moved to match the others."""
    known = given.isfinite().all(0)
    if not known.any():
        return fresh
    here, there = (x[:, known].mean(1, keepdim=True) for x in (given, fresh))
    U, _, Vh = torch.linalg.svd((given[:, known] - here) @ (fresh[:, known] - there).T)
    return torch.where(known, given, U @ Vh @ (fresh - there) + here)


def parted(x: Tensor, held: Tensor, generator: np.random.Generator) -> Tensor:
    """Nudge points that coincide or all lie in one plane, since no step would part them."""
    _, group, counts = x.unique(dim=1, return_inverse=True, return_counts=True)
    nudges = torch.from_numpy(generator.normal(0, 3e-3, x.shape)).to(x)
    flat = torch.linalg.matrix_rank(x - x.mean(1, keepdim=True), rtol=1e-5) < len(x)
    return torch.where(((counts[group] > 1) | flat) & ~held, x + nudges, x)
