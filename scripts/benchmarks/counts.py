"""The Poisson likelihoods against SciPy's L-BFGS-B and MAP-EM, and the bias of the logarithm.

    python -m scripts.benchmarks.counts [speed] [bias]

All have the same projector, in float64, and start from an even image.
Each runs until a millionth of the first gap is left.
A pair is one projection and one backprojection.
"""

import contextlib
import math
import sys
import time
import warnings

import scipy.optimize
import torch
from threadpoolctl import threadpool_limits

import torchqmm as tq

N, VIEWS, SCALE = 256, 190, 0.03  # The potential's scale is a share of the image's mean.


class Counting(tq.Projector):
    products = 0

    def multiply(self, *arguments, **options):
        self.products += 1
        return super().multiply(*arguments, **options)

    def is_user_code(self):
        return False


class Reached(Exception):
    pass


def problem(kind, share):
    """A scan of 5 counts a bin, or a blank of 100. That `share` of the mean is background."""
    angles = torch.arange(VIEWS, dtype=torch.float64) * math.pi / VIEWS
    A, noise = Counting(tq.ParallelBeam(angles, N), (N, N)), torch.Generator().manual_seed(0)
    truth = tq.phantoms.shepp_logan((N, N), torch.float64).clamp(min=0)
    truth *= 5 / A(truth).mean() if kind == "emission" else 4 / A(truth).max()
    signal = A(truth) if kind == "emission" else 100 * (-A(truth)).exp()
    background = share * float(signal.mean())
    counts = torch.poisson(signal + background, noise)
    fit = (
        tq.Emission(A, counts, background)
        if kind == "emission"
        else tq.Transmission(A, counts, 100, background)
    )
    edges = tq.potentials.SmoothedIdentity(SCALE * float(truth.mean()))
    penalty = tq.Term(tq.Gradient((N, N)), None, edges, 6 if kind == "emission" else 50)
    start = torch.full_like(truth, float(truth.mean()) * (kind == "emission"))
    return fit, penalty, start


def ours(fit, penalty, start, watch):
    tq.solve(
        fit + penalty,
        bounds=(0, None),
        stop=tq.stopping.Stationarity(1e-7),
        callback=lambda at: watch(float(at.objective)),
    )


def lbfgsb(fit, penalty, start, watch):
    A, y, r = fit.operator, fit.data, float(fit.background)

    def both(v):
        x = torch.from_numpy(v).view(N, N)
        signal = A(x) if isinstance(fit, tq.Emission) else 100 * (-A(x)).exp()
        mean = (signal + r).clamp(min=1e-12)
        slope = (1 - y / mean) * (1 if isinstance(fit, tq.Emission) else -signal)
        smooth = penalty.surrogate(x)
        watch(value := float((mean - y.xlogy(mean)).sum() + smooth.value))
        return value, (A.adjoint(slope) + smooth.gradient).flatten().numpy()

    options = {"maxcor": 5, "ftol": 0, "gtol": 0, "maxiter": 3000}
    bounds = scipy.optimize.Bounds(0, math.inf)
    with threadpool_limits(1, "blas"):  # More would spin against the projector's threads.
        scipy.optimize.minimize(
            both, start.flatten().numpy(), jac=True, bounds=bounds, options=options
        )


def map_em(fit, penalty, x, watch):
    """De Pierro's MAP-EM, with a separable parabola over the penalty."""
    A, y = fit.operator, fit.data
    sensitivity = A.adjoint(torch.ones_like(y))
    for _ in range(2000):
        mean, smooth = (A(x) + fit.background).clamp(min=1e-300), penalty.surrogate(x)
        watch(float((mean - y.xlogy(mean)).sum() + smooth.value))
        a, c = 2 * smooth.diagonal, x * A.adjoint(y / mean)
        b = sensitivity + smooth.gradient - a * x
        root = (b * b + 4 * a * c).sqrt()
        x = torch.where(b > 0, 2 * c / (b + root), (root - b) / (2 * a))


def timed(solver, given, target):
    fit, began, lowest = given[0], time.perf_counter(), [math.inf]
    fit.operator.products = 0

    def watch(value):
        lowest[0] = min(lowest[0], value)
        if value <= target:
            raise Reached

    with contextlib.suppress(Reached):
        solver(*given, watch)
    return time.perf_counter() - began, fit.operator.products // 2, lowest[0]


def speed():
    print("| problem | solver | seconds | pairs | gap left |\n|---|---|---|---|---|")
    for kind in ("emission", "transmission"):
        for share in (0, 0.1):
            fit, penalty, start = given = problem(kind, share)
            least = timed(ours, given, -math.inf)[2]
            gap = float((fit + penalty)(start)) - least
            for solver in (ours, lbfgsb, map_em)[: 3 if kind == "emission" else 2]:
                seconds, pairs, lowest = timed(solver, given, least + 1e-6 * gap)
                cells = f"{seconds:.2f} | {pairs} | {(lowest - least) / gap:.0e}"
                print(f"| {kind}, background {share} | {solver.__name__} | {cells} |", flush=True)


def bias():
    """Measure the bias on a chest, scanned like the real PET scan: 192 views of 160 bins."""
    angles = torch.arange(192, dtype=torch.float64) * math.pi / 192
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, 640)] * 2, indexing="ij")
    body = (x / 0.7) ** 2 + (y / 0.5) ** 2 < 1
    fine = 0.033 * body * (1 - 0.7 * (((x.abs() - 0.3) / 0.17) ** 2 + (y / 0.28) ** 2 < 1))
    integrals = tq.Projector(tq.ParallelBeam(angles, 160), (640, 640), 0.25, "strip")(fine)
    truth = torch.nn.functional.avg_pool2d(fine[None], 4)[0]
    tissue = -torch.nn.functional.max_pool2d(-truth[None], 9, 1, 4)[0] > 0.032
    print(
        "| blank | zeros | data term | error in the tissue's mean | PSNR |\n|---|---|---|---|---|"
    )
    for blank in (20, 50, 300):
        counts = torch.poisson(blank * (-integrals).exp(), torch.Generator().manual_seed(blank))
        scan = tq.ct.Scan(counts[:, None], angles, torch.full((1, 160), float(blank)))
        given = tq.ct.prepare(scan)
        plain = tq.ct.choose_strength(given.operator, given.sinogram, given.weights)
        for name, chosen in (("`reconstruct`", None), ("least squares", plain)):
            with warnings.catch_warnings(action="ignore"):
                image = tq.ct.reconstruct(scan, chosen=chosen).x
            error, quality = image[tissue].mean() / 0.033 - 1, tq.metrics.psnr(image, truth)
            zeros = (counts == 0).float().mean()
            print(
                f"| {blank} | {zeros:.1%} | {name} | {error:+.1%} | {quality:.1f} dB |", flush=True
            )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["speed", "bias"]:
        {"speed": speed, "bias": bias}[name]()
