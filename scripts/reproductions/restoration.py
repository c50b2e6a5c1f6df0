"""Sections 8.3 and 8.4 of Robini, Yang and Zhu (2018).

python -m scripts.reproductions.restoration [peppers] [copies] [readings] [barbara] [cholesky]
    [rules] [photograph]
"""

import itertools
import math
import sys
import time
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
import skimage.color
import skimage.data
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

import torchqmm as tq
from scripts.benchmarks import problems
from scripts.benchmarks.measuring import peak
from torchqmm.methods import QMM, IncompleteCholesky
from torchqmm.potentials import Huber, Lorentzian, SmoothedIdentity
from torchqmm.schedules import Linear
from torchqmm.stopping import BackwardError, EnergyNorm, GradientNorm, Stationarity

RULE = GradientNorm(1e-6)
AVERAGED = "peppers256_averaged"
PAPER, CONFIG = (0.11, 0.05), (0.04, 0.04)  # The weights of the framelet and of total variation.


def report(name, problem, truth, seeds=3, solve=lambda f: tq.solve(f, stop=RULE)):
    results = [solve(problem(seed)) for seed in range(seeds)]
    rows = []
    for result in results:
        errors = (result.x - truth).square()
        inner = errors[3:-3, 3:-3]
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
        "{}: {:.2f} dB, SSIM {:.4f}; {:.2f} dB inside a border of 3, which has {:.0%} of the error"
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


def deblurring(
    truth: Tensor,
    weights: tuple[float, float],
    seed: int,
    *,
    impulses: float = 0.2,
    convex: bool = False,
    frame: tq.LinearOperator | None = None,
) -> tq.Objective:
    """Build the objective of section 8.3, with the weights of the framelet and of total variation.

    The noise lies 30 dB under the sharp picture, not the blurred one, since only that gives the
    paper's standard deviation of 1.94.
    """
    blur = tq.Convolution(truth.shape, tq.restoration.gaussian_kernel(1, 7), "valid")
    blurred, generator = blur(truth), torch.Generator().manual_seed(seed)
    snr = 30 + 20 * math.log10(blurred.std() / truth.std())
    observed, sigma = tq.restoration.add_noise(blurred, snr, impulses, generator)
    sparse = SmoothedIdentity(Linear(1, 0.01, 25)) if convex else problems.sharpening(Lorentzian())
    variation = SmoothedIdentity(Linear(10, 0.1, 25))
    return (
        tq.Term(blur, observed, Huber(sigma))
        + tq.Term(frame or tq.Framelet(truth.shape), None, sparse, weights[0])
        + tq.Term(tq.Gradient(truth.shape), None, variation, weights[1])
    )


def as_if_bicubic(averaged: Tensor) -> Tensor:
    """Give a picture that was halved by averaging 2 × 2 the frequency response of bicubic halving.

    The aliasing that averaging lets through, and bicubic halving would not, stays in the picture.
    """
    frequencies = np.pi * np.arange(len(averaged)) / (2 * len(averaged))
    waves = np.cos(np.outer(frequencies, [0.5, 1.5, 2.5, 3.5]))
    gain = waves @ np.array([111, 29, -9, -3]) / 128 / waves[:, 0]
    spectrum = scipy.fft.dctn(averaged.numpy()) * np.outer(gain, gain)
    return torch.from_numpy(scipy.fft.idctn(spectrum)).clamp(0, 255).round()


def padded_framelet(size: int, **padding: Any) -> tq.LinearOperator:
    """Build the two-level framelet of a square, with the boundary that `numpy.pad` would give."""
    filters = np.array([[1, 2, 1], [math.sqrt(2), 0, -math.sqrt(2)], [-1, 2, -1]]) / 4
    low, bands = np.eye(size), []
    for step in (1, 2):
        padded = np.pad(low, ((step, step), (0, 0)), **padding)
        shifted = np.stack([padded[k * step : k * step + size] for k in range(3)])
        matrices = np.tensordot(filters, shifted, 1)
        pairs = itertools.product(map(scipy.sparse.csr_array, matrices), repeat=2)
        bands += [scipy.sparse.kron(*pair) for pair in pairs][1:]
        low = matrices[0]
    return tq.SparseMatrix(scipy.sparse.vstack(bands), (size, size), (16, size, size))


def restore(name: str, truth: Tensor, weights: tuple[float, float], **options: Any) -> None:
    """Report how well `deblurring` with these arguments restores the picture."""
    report(f"{name}, weights {weights}", partial(deblurring, truth, weights, **options), truth)


def peppers() -> None:
    """Restore peppers with the paper's weights, with those of the config, and with the prior."""
    truth = problems.peppers_truth(AVERAGED)
    restore("the paper's objective", truth, PAPER)
    restore("configs/deblur.toml", truth, CONFIG)
    report("the learnt prior", partial(deblurring, truth, PAPER), truth, solve=with_the_prior)


def copies() -> None:
    """Tell the paper's copy of peppers by its statistics, and measure what aliasing costs."""
    averaged = problems.peppers_truth(AVERAGED)
    pictures = {"Set12": problems.peppers_truth(), "averaged": averaged}
    for name, truth in (pictures | {"as if bicubic": as_if_bicubic(averaged)}).items():
        blurred = deblurring(truth, PAPER, 0).terms[0].operator(truth)
        slopes = tq.Gradient(truth.shape)(truth).norm(dim=0)
        print(
            f"{name}: noise {truth.std() / 10**1.5:.3f}, or {blurred.std() / 10**1.5:.3f} if set "
            f"by the blurred picture; gradients {slopes.std():.2f}; "
            f"framelet coefficients {tq.Framelet(truth.shape)(truth).std():.2f}"
        )
    astronaut = 255 * skimage.color.rgb2gray(skimage.data.astronaut())
    for name, picture in {"cameraman": skimage.data.camera(), "astronaut": astronaut}.items():
        large = torch.tensor(picture, dtype=torch.float64)[None, None]
        halved = interpolate(large, scale_factor=0.5, mode="bicubic", antialias=True)
        averaged = avg_pool2d(large, 2)[0, 0, 1:-1, 1:-1].round()
        restore(f"{name} as if bicubic", as_if_bicubic(averaged), CONFIG)
        restore(f"{name}, bicubic", halved[0, 0, 1:-1, 1:-1].clamp(0, 255).round(), CONFIG)


def readings() -> None:
    """Vary what section 8.3 leaves open, on the copy of peppers that has the paper's statistics."""
    truth = as_if_bicubic(problems.peppers_truth(AVERAGED))
    restore("the paper's objective", truth, PAPER)
    restore("the config's objective", truth, CONFIG)
    restore("no impulses", truth, CONFIG, impulses=0)
    restore("periodic", truth, CONFIG, frame=padded_framelet(len(truth), mode="wrap"))
    extrapolating = padded_framelet(len(truth), mode="reflect", reflect_type="odd")
    restore("extrapolating", truth, CONFIG, frame=extrapolating)
    for weight in (0.015, 0.02, 0.03):
        restore("convex", truth, (weight, 0.03), convex=True)
    for weight in (0.055, 0.07, 0.09, 0.11):
        restore("no total variation", truth, (weight, 0))
    for divisor in (1, 2, 4):
        f = deblurring(truth, (PAPER[0] / divisor, PAPER[1] / divisor), 0)
        history = tq.solve(f, method=QMM(EnergyNorm(1e-3, 4)), stop=RULE, max_iter=26).history
        print(
            f"the paper's weights over {divisor}, 26 steps: {history.inner_iterations.sum()} CG "
            f"iterations, gradient {history.gradient_norm[-1] / history.objective[-1]:.1e} of f",
            flush=True,
        )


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


EXPERIMENTS = ["photograph", "peppers", "copies", "readings", "barbara", "cholesky", "rules"]
for name in sys.argv[1:] or EXPERIMENTS:
    globals()[name]()
