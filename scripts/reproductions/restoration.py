"""Sections 8.3 and 8.4 of Robini, Yang and Zhu (2018).

python -m scripts.reproductions.restoration [peppers] [barbara] [cholesky] [rules] [photograph]
"""

import sys
import time

import skimage.data
import torch

import torchqmm as tq
from scripts.benchmarks import problems
from scripts.benchmarks.measuring import peak
from torchqmm.methods import QMM, IncompleteCholesky
from torchqmm.stopping import BackwardError, EnergyNorm, GradientNorm

RULE = GradientNorm(1e-6)


def report(name, problem, truth, seeds=3):
    results = [tq.solve(problem(seed), stop=RULE) for seed in range(seeds)]
    inside = slice(3, -3), slice(3, -3)
    table = torch.tensor(
        [
            [
                tq.metrics.psnr(result.x, truth),
                tq.metrics.ssim(result.x, truth, data_range=255),
                tq.metrics.psnr(result.x[inside], truth[inside]),
                result.seconds,
            ]
            for result in results
        ]
    )
    line = "{}: {:.2f} dB, SSIM {:.4f}, {:.2f} dB without a border of 3, {:.1f} s; by seed"
    print(line.format(name, *table.mean(0)), *(f"{v:.2f}" for v in table[:, 0]), flush=True)


def peppers():
    truth = problems.peppers_truth()
    report("the paper's weights", problems.peppers, truth)
    report("configs/deblur.toml", lambda seed: problems.peppers(seed, (0.04, 0.04)), truth)
    report("with no impulses", lambda seed: problems.peppers(seed, (0.01, 0.01), 0), truth, 1)


def barbara():
    report("learnt DST", problems.barbara, problems.barbara_truth())
    report("plain DCT", lambda seed: problems.barbara(seed, False), problems.barbara_truth())


def compare(f, methods, start, iterations):
    for name, method in methods.items():
        result = tq.solve(f, start, method=method, stop=GradientNorm(0), max_iter=iterations)
        history = result.history
        print(
            f"{name}: {history.inner_iterations[1:].double().mean():.1f} CG iterations a step, "
            f"gradient {history.gradient_norm[-1]:.3g}, {result}",
            flush=True,
        )


def cholesky():
    """Figure 14, over the 26 outer iterations of the paper's own restoration."""
    methods = {
        f"{name}, contraction {contraction:g}": QMM(EnergyNorm(contraction, 4), 0, choice)
        for contraction in (1e-2, 1e-8)
        for name, choice in [("Jacobi", "jacobi"), ("Cholesky", IncompleteCholesky(1e-3))]
    }
    compare(problems.peppers(), methods, None, 26)


def rules():
    """Figure 19, over the 85 outer iterations of the paper's own restoration."""
    inner = [EnergyNorm(1e-2, 4), EnergyNorm(1e-3, 5), BackwardError(1e-14)]
    compare(problems.barbara(), {repr(rule): QMM(rule) for rule in inner}, None, 85)


def photograph():
    """The time and memory for 12 megapixels in colour."""
    truth = torch.tensor(skimage.data.coffee()).permute(2, 0, 1).float().tile(8, 7)[:, :3000, :4000]
    kernel = tq.restoration.gaussian_kernel(1.5)
    blurred = tq.Convolution(truth.shape[1:], kernel)(truth) + 2 * torch.randn(truth.shape)
    start = time.perf_counter()
    result = tq.restoration.deblur(blurred, kernel)
    print(f"{result.status} in {time.perf_counter() - start:.0f} s and {peak()}:", end=" ")
    print(*(f"{tq.metrics.psnr(x, truth):.2f} dB" for x in (blurred, result.x)), sep=" to ")


for name in sys.argv[1:] or ["photograph", "peppers", "barbara", "cholesky", "rules"]:
    globals()[name]()
