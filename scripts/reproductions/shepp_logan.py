"""Section 8.2 of Robini, Yang and Zhu (2018). `--grid` adds five cells of its table 1."""

import sys

import torch

import torchqmm as tq
from scripts.benchmarks import problems
from torchqmm.potentials import SmoothedIdentity, SmoothedPower
from torchqmm.schedules import Geometric
from torchqmm.stopping import EnergyNorm, GradientNorm, Stationarity

truth, rule = problems.shepp_logan_truth(), GradientNorm(1e-6)
for name, options in {
    "total variation, weight 0.03": (SmoothedIdentity(1e-3), 0.03),
    "the paper's weight and continuation": (),
    "configs/shepp_logan.toml": (SmoothedPower(Geometric(0.1, 1e-3, 15)), 0.02),
}.items():
    results = [tq.solve(problems.shepp_logan(*options, seed=seed), stop=rule) for seed in range(8)]
    psnr = torch.tensor([tq.metrics.psnr(result.x, truth) for result in results])
    print(f"{name}: mean {psnr.mean():.2f} dB; by seed", *(f"{v:.2f}" for v in psnr), flush=True)

if "--grid" in sys.argv:
    for contraction, delay in [(1e-1, 2), (1e-3, 4), (1e-1, 32), (1e-6, 2), (1e-6, 32)]:
        method = tq.methods.QMM(EnergyNorm(contraction, delay))
        result = tq.solve(problems.shepp_logan().float(), method=method, stop=Stationarity(1e-4))
        pairs, psnr = result.history.inner_iterations.sum(), tq.metrics.psnr(result.x, truth)
        print(
            f"contraction {contraction:g}, delay {delay}: {result}, {pairs} pairs, {psnr:.3f} dB",
            flush=True,
        )
