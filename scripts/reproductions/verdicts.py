"""Hold the verdicts of `tq.solve` on random problems against minima that are found without it.

    python -m scripts.reproductions.verdicts [COUNT] [FIRST SEED]

A problem has a condition number of up to 1e14, with its singular values spread or clustered; an
offset, a constant and a scale; least squares or a smoothed ℓ₁ term; either precision; perhaps
bounds; and any method. The minimum comes from Newton's method, by QR and in float64.
A fiftieth as many are plain least squares with too many unknowns for the solver's exhaustive check.
"""

import collections
import multiprocessing
import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch

import torchqmm as tq

METHODS = [None, "quasi-newton", "3mg", "qmm", "gradient"]


class Problem(NamedTuple):
    """‖A x − y‖² + weight Σ (√(δ² + (B x − z)²) − δ) + constant, for lower <= x <= upper."""

    A: np.ndarray
    y: np.ndarray
    B: np.ndarray
    z: np.ndarray
    delta: float
    weight: float
    constant: float
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    dtype: type
    method: str | None
    as_surrogate: bool

    def value(self, x):
        """The objective without its constant."""
        x = x.astype(np.longdouble)
        squares = (self.B @ x - self.z) ** 2
        edges = squares / (np.sqrt(self.delta**2 + squares) + self.delta)
        return ((self.A @ x - self.y) ** 2).sum() + self.weight * edges.sum()

    def linearized(self, x, delta):
        """M and v such that ‖M d − v‖² is the second-order model, up to a constant."""
        t = self.B @ x - self.z
        root = np.sqrt(delta**2 + t**2)
        rows = np.sqrt(self.weight * delta**2 / root**3 / 2)
        targets = -self.weight * t / root / (2 * rows)
        return np.vstack([self.A, rows[:, None] * self.B]), np.append(self.y - self.A @ x, targets)


def draw(seed, sizes=(2, 5, 12, 30, 60)):
    random = np.random.default_rng(seed)
    dtype, n = random.choice([np.float32, np.float64]), int(random.choice(sizes))
    m, decades = n + int(random.integers(0, n + 4)), random.uniform(0, 7)
    shares = [np.linspace(0, 1, n), random.random(n) < 0.3, np.arange(n) == 0][random.integers(3)]
    U, V = (np.linalg.qr(random.normal(size=(k, n)))[0] for k in (m, n))
    unit, gain = 10 ** random.uniform(-4, 4, 2)
    A = gain / unit * (U * 10 ** (-decades * shares)) @ V.T
    offset = unit * random.choice([0, 0, 10 ** random.uniform(0, 3 if dtype is np.float32 else 7)])
    centre = offset * (np.ones(n) if random.random() < 0.5 else random.normal(size=n))
    truth = centre + unit * random.normal(size=n)
    y = A @ truth + gain * 10 ** random.uniform(-3, 0) * random.normal(size=m)
    B = np.diff(np.eye(n), axis=0)[: n if random.random() < 0.4 and n < 100 else 0]
    delta, weight = unit * 10 ** random.uniform(-5, 0), gain**2 / unit * 10 ** random.uniform(-4, 0)
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if random.random() < 0.3 and n < 100:
        lower = centre - unit * random.random(n)
        upper = np.where(random.random(n) < 0.5, centre + unit * random.random(n), np.inf)
    constant = random.choice([0, 0, gain**2 * 10 ** random.uniform(0, 10)])
    start = np.clip(centre * random.integers(2), lower, upper)
    A, y, z, lower, upper, start = (
        v.astype(dtype).astype(float) for v in (A, y, B @ centre, lower, upper, start)
    )
    way = dtype, METHODS[random.integers(len(METHODS))], random.random() < 0.25
    return Problem(A, y, B, z, delta, weight, constant, lower, upper, start, *way)


def minimizer(p):
    """Damped Newton steps within the bounds, while the smoothing shrinks to the problem's."""
    x = np.clip(np.linalg.lstsq(p.A, p.y, rcond=1e-3)[0], p.lower, p.upper)
    for delta in p.delta * 10.0 ** np.arange(7 * bool(len(p.B)), -1, -1):
        value = p._replace(delta=delta).value
        for _ in range(200):
            M, v = p.linearized(x, delta)
            size, room = np.abs(M).max(), np.stack([p.lower - x, p.upper - x])
            unit = np.abs(v).max() + 1e-30 * np.abs(p.y).max()
            fit = scipy.optimize.lsq_linear(M / size, v / unit, room * size / unit, "bvls", 1e-15)
            points = (np.clip(x + fit.x * unit / size / 2**k, p.lower, p.upper) for k in range(50))
            before = value(x)
            x = next((point for point in points if value(point) < before), x)
            if value(x) >= before * (1 - 1e-13):
                break
    return x


def solved(p):
    A, y, B, z, lower, upper, start = (
        torch.from_numpy(v.astype(p.dtype)) for v in (p.A, p.y, p.B, p.z, p.lower, p.upper, p.start)
    )
    f = terms = tq.Term(tq.SparseMatrix(A), y)
    if len(B):
        f = terms = terms + tq.Term(
            tq.SparseMatrix(B), z, tq.potentials.SmoothedIdentity(p.delta), p.weight
        )
    if p.as_surrogate:

        def f(x):
            s = terms.surrogate(x)
            return tq.Surrogate(s.value + p.constant, s.gradient, s.curvature, s.diagonal)
    elif p.constant:
        f = terms + tq.Term(tq.SparseMatrix(0 * A[:1]), y.new_full((1,), p.constant**0.5))
    bounds = (lower, upper) if lower.isfinite().any() else None
    max_iter = (300 if len(start) < 100 else 20) if p.method == "qmm" else 1000
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tq.ConvergenceWarning)
        return tq.solve(f, start, method=p.method, bounds=bounds, max_iter=max_iter)


class Outcome(NamedTuple):
    seed: int
    status: str
    false: bool
    condition: float  # Of the Hessian at the minimum, or of the surrogate's curvature if worse.
    gap: float
    remaining: float


def judge(seed, **options):
    """A verdict is false if it leaves 1e-3 of the attainable decrease, or 1e-3 of the minimum,
    and that is more than a hundred times what rounding the minimizer costs."""
    p = draw(seed, **options)
    best, result = minimizer(p), solved(p)
    lowest = p.value(best)
    gap, attainable = (float(p.value(x) - lowest) for x in (result.x.numpy(), p.start))
    M = p.linearized(best, p.delta)[0]
    q = p.weight / np.hypot(p.delta, p.B @ best - p.z)
    W = p.A.T @ p.A + p.B.T * q / 2 @ p.B
    rounding = np.finfo(p.dtype).eps ** 2 * (best**2 @ W.diagonal() + p.y @ p.y)
    scale = attainable if p.as_surrogate else min(attainable, max(lowest, 1e-15 * attainable))
    false = result.converged and gap > max(1e-3 * scale, 100 * rounding)
    condition = np.linalg.norm(W, 2) / np.linalg.svd(M, compute_uv=False)[-1] ** 2
    return Outcome(seed, result.status.value, bool(false), condition, gap, float(result.remaining))


def _large(seed):
    return judge(seed, sizes=(520,))


def report(title, outcomes):
    print(f"{title}: {dict(collections.Counter(t.status for t in outcomes))}")
    print(f"  falsely converged: {[t.seed for t in outcomes if t.false]}")
    easy = [t for t in outcomes if t.condition < 1e4]
    missed = [t.seed for t in easy if t.status != "converged"]
    print(
        f"  of {len(easy)} with a condition number under 1e4, not converged: {missed}", flush=True
    )


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], *["2000", "0"][len(sys.argv) - 1 :]])
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, (1,)) as pool:
        report("2 to 60 unknowns", pool.map(judge, range(first, first + count), 4))
        report("520 unknowns", pool.map(_large, range(first, first + count // 50), 1))
