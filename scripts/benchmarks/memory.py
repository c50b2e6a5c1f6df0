"""The peak memory of `solve` against its estimate, with memory to spare and short of it.

    python -m scripts.benchmarks.memory

Each run has a process of its own. Peaks are of the resident size, above that of the problem, as
Linux counts it.
"""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch

import torchqmm as tq
from torchqmm.kernels.runtime import memory
from torchqmm.objectives.outputs import stored_outputs
from torchqmm.solvers import footprint
from torchqmm.solvers.methods.choice import choose_method
from torchqmm.solvers.methods.quasi_newton import QuasiNewton


def problem(name: str, n: int) -> tq.Objective:
    shape, noise = (n, n, n), torch.Generator().manual_seed(0)
    kind, _, views = name.partition("-")
    turn = torch.arange(n * int(views or 100) // 100, dtype=torch.float64)
    turn *= 2 * math.pi / len(turn)
    if kind in ("cone", "robust"):
        A = tq.Projector(tq.ConeBeam(turn, (n, n), 1.5, 4 * n, 6 * n), shape, model="separable")
    elif kind == "stack":
        shape = (n // 4, 2 * n, 2 * n)
        A = tq.Projector(tq.ParallelBeam(turn / 2, 2 * n), shape, model="fourier")
    else:
        A = tq.Identity(shape := (n // 2, n, n) if kind == "framelet" else shape)
    y = A(tq.phantoms.shepp_logan(shape))
    level = 0.01 * float(y.max()) * (10 if isinstance(A, tq.Identity) else 1)
    y += level * torch.randn(y.shape, generator=noise)
    weights = 0.5 + torch.rand(y.shape, generator=noise)
    stiffness = float(A.gram_diagonal(weights).mean())
    if kind == "framelet":
        shape = (n // 8, n, n)
        fit = tq.Term(tq.Identity(shape), y[: n // 8].clone())
        return fit + tq.Term(
            tq.Framelet(shape, 1), None, tq.potentials.SmoothedIdentity(0.01), 0.02
        )
    strength = tq.ct.Strength(1.5 * level * stiffness**0.5, level, stiffness)
    return strength.objective(A, y, weights, "robust" if kind == "robust" else "edges")


def measure(name: str, n: int, short: bool, bounded: bool) -> str:
    bounds, stop = (0, None) if bounded else None, tq.stopping.Stationarity(3e-3)
    tq.solve(problem(name, 32), bounds=bounds, stop=stop)  # Load the kernels.
    f = problem(name, n)
    method = QuasiNewton(1) if short else choose_method(None, f, bounded)
    estimate = footprint.needed(f, f.zero_start(), method, bounds, short)
    memory.release()
    Path("/proc/self/clear_refs").write_text("5")
    before = memory.resident()
    with memory.capped(before + 1.02 * estimate if short else None):
        result = tq.solve(f, bounds=bounds, stop=stop)
    peak = memory.peak() - before
    copy, data = 4 * math.prod(f.in_shape), 4 * stored_outputs(f)
    return (
        f"| {name}{', x ≥ 0' * bounded} | {data / copy:.2f} | {'short' if short else 'ample'} "
        f"| {peak / copy:.1f} | {estimate / peak:.2f} | {result.iterations} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    usual = ["cone-25", "cone-100", "robust-25", "stack-200", "denoise", "framelet"]
    parser.add_argument("names", nargs="*", default=usual, help="a number is views, in % of --size")
    parser.add_argument("--size", type=int, default=256)
    arguments = parser.parse_args()
    print("| problem | data / x | memory | peak / x | estimate / peak | iterations |")
    print("|---|---|---|---|---|---|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in arguments.names:
            for short in (False, True):
                bounded = name not in ("denoise", "framelet")
                print(
                    pool.submit(measure, name, arguments.size, short, bounded).result(), flush=True
                )


if __name__ == "__main__":
    main()
