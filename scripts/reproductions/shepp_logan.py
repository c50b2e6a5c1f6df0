"""Section 8.2 of Robini, Yang and Zhu (2018).

`--readings` varies what the paper leaves open, and `--grid` adds cells of its table 1.
"""

import sys

import torch

import torchqmm as tq
from scripts.benchmarks import problems
from torchqmm.potentials import Potential, SmoothedIdentity
from torchqmm.stopping import EnergyNorm, GradientNorm

SIZE = 0.085  # The paper omits the pixel size. This one, in cm, gives its final objective.
TRUTH, RULE = problems.shepp_logan_truth(), GradientNorm(1e-6)


def report(
    name: str, potential: Potential | None = None, weight: float = 0.016, size: float = SIZE
) -> None:
    """Print the PSNR and the final objective over eight draws of the noise."""
    draws = (problems.shepp_logan(potential, weight, seed, size) for seed in range(8))
    results = [tq.solve(f, stop=RULE) for f in draws]
    psnr = torch.tensor([tq.metrics.psnr(result.x, TRUTH) for result in results])
    values = torch.tensor([float(result.objective) for result in results])
    print(
        f"{name}: objective {values.mean():.2f} ± {values.std():.2f},",
        f"{psnr.mean():.2f} ± {psnr.std():.2f} dB; by seed",
        *(f"{value:.2f}" for value in psnr),
        flush=True,
    )


def densities(model: str) -> None:
    """Print the share of nonzeros in the matrix D, and in every 101st row of DᵀD."""
    fit = problems.shepp_logan(size=SIZE, model=model).terms[0]
    live = fit.weight.expand(fit.data.shape).flatten().numpy() > 0
    pattern = fit.operator.to_scipy()[live] > 1e-9
    gram = pattern[:, ::101].T @ pattern
    shares = [matrix.nnz / (matrix.shape[0] * matrix.shape[1]) for matrix in (pattern, gram)]
    print(f"{model}: D is {shares[0]:.2%} dense, and DᵀD {shares[1]:.0%}", flush=True)


report("the paper's weight and continuation")
for weight in (0.01, 0.015, 0.02):
    report(f"total variation, weight {weight}", SmoothedIdentity(1e-3), weight)

if "--readings" in sys.argv:
    for model in ("line", "linear", "strip"):
        densities(model)
    for size in (0.08, 0.09, 0.1):
        report(f"pixels of {size} cm", size=size)

if "--grid" in sys.argv:
    for contraction, delay in [(1e-2, 2), (1e-3, 4)]:
        method = tq.methods.QMM(EnergyNorm(contraction, delay))
        result = tq.solve(problems.shepp_logan(size=SIZE), method=method, stop=RULE)
        pairs, psnr = result.history.inner_iterations.sum(), tq.metrics.psnr(result.x, TRUTH)
        print(
            f"contraction {contraction:g}, delay {delay}: {result}, {pairs} pairs, {psnr:.3f} dB",
            flush=True,
        )
