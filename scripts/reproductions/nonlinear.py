"""Hold `Nonlinear` and `Smooth` against SciPy's `least_squares` on 35 classic problems.

Each is solved from its standard start, and from 10 and 100 times that. With `--seed`, each entry
of a start is also multiplied by a random factor between 1/2 and 2. A `converged` is false if SciPy,
started at our result, still lowers the sum of squares noticeably.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import scipy.optimize
import torch

import torchqmm as tq
from scripts.reproductions.classic_problems import PROBLEMS

_SAME, _ZERO = 1e-5, 1e-12  # Two sums of squares agree to this share, or are both under this.


def by_scipy(residuals, start):
    """The sum of squares that its default method reaches, with exact Jacobians."""

    def jacobian(x):
        return torch.autograd.functional.jacobian(
            residuals, torch.tensor(x), vectorize=True
        ).numpy()

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}
    with np.errstate(all="ignore"):
        fit = scipy.optimize.least_squares(
            lambda x: residuals(torch.tensor(x)).numpy(), start.double().numpy(), jacobian, **tight
        )
    return 2 * fit.cost


def as_low(value, other):
    return bool(value <= other * (1 + _SAME) + _ZERO)


def by_us(residuals, start, term="Nonlinear"):
    if term == "Nonlinear":
        return tq.solve(tq.Nonlinear(residuals, start.shape), start)
    return tq.solve(tq.Smooth(lambda x: residuals(x).square().sum(), start.shape), start)


def main(term, factors, seed):
    warnings.simplefilter("ignore", tq.ConvergenceWarning)
    torch.manual_seed(seed or 0)
    for factor in factors:
        counts = Counter()
        for name, (residuals, start, minima) in PROBLEMS.items():
            start = factor * start if start.any() or factor == 1 else start + factor
            start = start if seed is None else start * 2 ** (2 * torch.rand_like(start) - 1)
            if not residuals(start).square().sum() < 1e300:
                continue
            result, theirs = by_us(residuals, start, term), by_scipy(residuals, start)
            value = float(result.objective)
            false = result.converged and not as_low(value, by_scipy(residuals, result.x))
            counts.update(
                problems=1,
                converged=result.converged,
                falsely=false,
                as_low_as_scipy=as_low(value, theirs),
                least=as_low(value, minima[0]),
                least_by_scipy=as_low(theirs, minima[0]),
            )
            print(
                f"{name:25} ×{factor:<3} {value:12.6g} SciPy {theirs:12.6g} known {minima[0]:10.6g}"
                f" {result.iterations:5} iterations, {result.status}{', falsely' * false}"
            )
        print(f"from {factor} times the start: {dict(counts)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--term", choices=["Nonlinear", "Smooth"], default="Nonlinear")
    parser.add_argument("--factors", type=int, nargs="+", default=[1, 10, 100])
    parser.add_argument("--seed", type=int)
    main(**vars(parser.parse_args()))
