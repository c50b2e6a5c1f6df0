"""Sections 8.3 and 8.4 of Robini, Yang and Zhu (2018).

python -m scripts.reproductions.restoration [peppers] [barbara] [cholesky] [rules] [photograph]
"""

import sys
import time
from functools import partial

import skimage.data
import torch

import torchqmm as tq
from scripts.benchmarks import problems
from scripts.benchmarks.measuring import peak
from torchqmm.methods import QMM, IncompleteCholesky
from torchqmm.stopping import BackwardError, EnergyNorm, GradientNorm, Stationarity

RULE = GradientNorm(1e-6)


def report(name, problem, truth, seeds=3, solve=lambda f: tq.solve(f, stop=RULE)):
    results = [solve(problem(seed)) for seed in range(seeds)]
    rows = []
    for result in results:
        errors = (result.x - truth).square()
        inner = errors[5:-5, 5:-5]
        psnr = tq.metrics.psnr(result.x, truth)
        rows.append(
            [
                psnr,
                tq.metrics.ssim(result.x, truth, data_range=255),
                psnr + 10 * (errors.mean() / inner.mean()).log10(),
                1 - inner.sum() / errors.sum(),
                result.seconds,
            ]
        )
    table = torch.tensor(rows)
    line = (
        "{}: {:.2f} dB, SSIM {:.4f}; {:.2f} dB inside a border of 5, which has {:.0%} of the error"
    )
    line += "; {:.1f} s; by seed"
    print(line.format(name, *table.mean(0)), *(f"{v:.2f}" for v in table[:, 0]), flush=True)


def with_the_prior(f):
    """Once total variation has shown the impulses, a Lorentzian all but ignores them."""
    fit, shape = f.terms[0], f.in_shape
    sigma, slope = fit.potential.scale, tq.Gradient(shape)
    edges = tq.potentials.SmoothedIdentity(1.0)
    rough = tq.solve(fit + tq.Term(slope, None, edges, 0.06), stop=Stationarity(1e-3))
    robust = tq.Term(fit.operator, fit.data, tq.potentials.Lorentzian(3 * sigma), 9 * sigma**2)
    prior = tq.Learnt(shape, 12 * sigma, 0.007) + tq.Term(slope, None, edges, 0.005 * sigma)
    return tq.solve(robust + prior, rough.x, stop=Stationarity(1e-3))


def peppers():
    name = "peppers256_averaged"
    truth, problem = problems.peppers_truth(name), partial(problems.peppers, name=name)
    report("the paper's weights", problem, truth)
    report("configs/deblur.toml", partial(problem, weights=(0.04, 0.04)), truth)
    report("the learnt prior", problem, truth, solve=with_the_prior)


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
    """Measure the time and memory for 12 megapixels in colour."""
    truth = torch.tensor(skimage.data.coffee()).permute(2, 0, 1).float().tile(8, 7)[:, :3000, :4000]
    kernel = tq.restoration.gaussian_kernel(1.5)
    blurred = tq.Convolution(truth.shape[1:], kernel)(truth) + 2 * torch.randn(truth.shape)
    start = time.perf_counter()
    result = tq.restoration.deblur(blurred, kernel, prior="plain")
    print(f"{result.status} in {time.perf_counter() - start:.0f} s and {peak()}:", end=" ")
    print(*(f"{tq.metrics.psnr(x, truth):.2f} dB" for x in (blurred, result.x)), sep=" to ")


for name in sys.argv[1:] or ["photograph", "peppers", "barbara", "cholesky", "rules"]:
    globals()[name]()
