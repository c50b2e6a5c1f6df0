"""Time `tq.solve` and its peers to the same gradient rule, and plot the objective gap.

    pip install ".[benchmark]" && python -m scripts.benchmarks.solvers [--device cuda] [PROBLEM ...]

The last column is when our objective first fell as low as that row's ever did.
Matrices are built and kernels compiled beforehand, for everyone; `projectors` times that.
"""

import argparse
import contextlib
import math
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import torchqmm as tq
from scripts.benchmarks import peers, problems

PROBLEMS = {  # The objective, the tolerance of the gradient rule, and a lower bound.
    "walnut": (problems.walnut, 1e-5, None),
    "irregular": (problems.walnut_irregular, 1e-5, None),
    "nonnegative": (problems.walnut, 1e-5, 0.0),
    "framelet": (problems.walnut_framelet, 1e-5, None),
    "shepp-logan": (problems.shepp_logan, 1e-6, None),
    "peppers": (problems.peppers, 1e-6, None),
    "barbara": (problems.barbara, 1e-6, None),
    "stack": (partial(problems.walnut_irregular, 16), 1e-5, None),
}
OURS, BASELINE = "tq.solve", "SciPy L-BFGS-B (baseline)"
FURTHER, DIRECT = "tq.solve, to a tenth of the tolerance", "the baseline without continuation"


def time_peer(peer, tolerance, limit):
    """Run a peer. Returns rows of (seconds, objective), and whether the rule was met."""
    rows, met, start = [], [], time.perf_counter()

    def record(value, gradient_norm):
        rows.append((time.perf_counter() - start, value))
        met.append(gradient_norm <= tolerance * max(1, value))
        if met[-1] or rows[-1][0] > limit:
            raise TimeoutError

    with contextlib.suppress(TimeoutError):
        peer(record)
    return np.array(rows), met[-1], len(rows)


def time_ours(f, tolerance, lower, **options):
    bounds, start = None if lower is None else (lower, None), time.perf_counter()
    result = tq.solve(f, stop=tq.stopping.GradientNorm(tolerance), bounds=bounds, **options)
    seconds, history = time.perf_counter() - start, result.history
    x = result.x.requires_grad_()  # Check the rule again, in float64 and by autograd.
    gradient = torch.autograd.grad(f(x).sum(), x)[0]
    gradient = (
        gradient if lower is None else torch.where((x <= lower) & (gradient > 0), 0, gradient)
    )
    met = (gradient.norm(dim=(-2, -1)) <= tolerance * result.objective.clamp(min=1)).all()
    rows = np.stack([history.seconds, history.objective.view(len(history), -1).sum(1)], 1)
    rows[-1, 0] = seconds
    return rows, bool(met), int(history.inner_iterations.view(len(history), -1).amax(1).sum())


def contenders(name, device, limit):
    make, tolerance, lower = PROBLEMS[name]
    f = make().to(device)
    tq.solve(f, max_iter=3, bounds=None if lower is None else (lower, None))
    ours = partial(time_ours, f, tolerance, lower)
    if name == "stack":
        return {OURS: ours}
    restoration = name in ("peppers", "barbara")
    problem = (peers.Convolved if restoration else peers.HandWritten)(f, device)
    others = {BASELINE: partial(peers.scipy_peer, "L-BFGS-B", lower=lower, continuation=True)}
    runs = {OURS: ours}
    if f.continuation_steps:
        others[DIRECT] = partial(peers.scipy_peer, "L-BFGS-B")
    if restoration:  # Torch's convolutions are several times faster in single precision.
        runs[FURTHER] = partial(time_ours, f, tolerance / 10, lower)
        narrow = peers.Convolved(f, device, torch.float32)
        others["the baseline in float32"] = lambda _, record: others[BASELINE](narrow, record)
    if name == "walnut":
        start = tq.solve(f, max_iter=1).x.flatten().cpu().numpy()
        others["the baseline, given our first step"] = partial(
            peers.scipy_peer, "L-BFGS-B", start=start
        )
        runs["tq.solve, 3MG"] = partial(ours, method="3mg")
        runs["tq.solve, the paper's QMM"] = partial(
            ours, method=tq.methods.QMM(tq.stopping.EnergyNorm(0.1, 1))
        )
        others |= {
            "torch.optim.LBFGS": peers.torch_lbfgs,
            "qmm.mmmg": peers.qmm_3mg,
            "SciPy nonlinear CG": partial(peers.scipy_peer, "CG"),
            "SciPy truncated Newton": partial(peers.scipy_peer, "Newton-CG"),
            "deepinv FISTA": peers.deepinv_fista,
            "L-BFGS-B on ASTRA": peers.astra_lbfgs,
        }
    limit *= 8 if name == "framelet" else 1
    return runs | {
        k: partial(time_peer, partial(v, problem), tolerance, limit) for k, v in others.items()
    }


def first_under(rows, objective):
    """The time at which the objective first fell that low."""
    times = rows[rows[:, 1] <= objective, 0]
    return f"{times[0]:.2f}" if len(times) else "–"


def compare(name, arguments, axis):
    timed = {}
    for label, run in contenders(name, arguments.device, arguments.limit).items():
        try:
            repeats = [run()]
        except ImportError as error:
            print(f"| {name} | {label} | not installed: {error.name} |")
            continue
        while (
            label in (OURS, FURTHER, BASELINE, DIRECT)
            and len(repeats) < 5
            and len(repeats) * repeats[0][0][-1, 0] < 13
        ):
            repeats.append(run())
        timed[label] = sorted(repeats, key=lambda each: each[0][-1, 0])[(len(repeats) - 1) // 2]
    lowest = min(rows[:, 1].min() for rows, met, _ in timed.values() if met)
    for label, (rows, met, pairs) in timed.items():
        seconds = f"{rows[-1, 0]:.2f}" if met else f"not in {rows[-1, 0]:.0f}"
        reached = rows[:, 1].min()
        cells = [name, label, seconds, first_under(rows, lowest * (1 + 1e-4)), pairs]
        cells += [
            f"{reached:.6f}",
            first_under(timed.get(FURTHER, timed[OURS])[0], reached * (1 + 1e-9)),
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        axis.semilogy(
            rows[:, 0], np.minimum.accumulate(rows[:, 1]) / lowest - 1 + 1e-12, label=label
        )
    axis.set(title=name, xlabel="seconds", ylabel="relative objective gap", xscale="log")
    axis.legend(fontsize=7)


def svmbir_walnut():
    """svmbir minimizes its own objective, so it is compared by the image."""
    import svmbir

    fit = problems.walnut_fit()
    geometry = {"dist_source_detector": 300, "magnification": 300 / 110, "delta_channel": 0.35}
    with tempfile.TemporaryDirectory() as cache:
        for call in ("first call", "matrix cached"):
            start = time.perf_counter()
            image = svmbir.recon(
                fit.data[:, None].numpy(), -problems.turn(120).numpy() - math.pi / 2, "fan-flat",
                num_rows=328, num_cols=328, center_offset=-0.8, svmbir_lib_path=cache, verbose=0,
                num_threads=torch.get_num_threads(), **geometry,
            )  # fmt: skip
            seconds, image = time.perf_counter() - start, torch.tensor(image[0])
            psnr = max(problems.walnut_psnr(v.rot90(k)) for v in (image, image.T) for k in range(4))
            print(f"svmbir on the walnut, {call}: {seconds:.1f} s, {psnr:.2f} dB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*PROBLEMS, "svmbir"])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--limit", type=float, default=30, help="seconds allowed to a peer")
    parser.add_argument("--output", type=Path, default=Path("results/benchmark.png"))
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse")
    names = [name for name in arguments.problems if name != "svmbir"]
    figure = Figure((5 * max(1, len(names)), 4), layout="constrained")
    print(
        "| problem | solver | s to the rule | to a gap of 1e-4 | pairs | objective | ours there |"
    )
    with threadpool_limits(1, "blas"):  # Idle BLAS threads would spin against torch's.
        for number, name in enumerate(names, 1):
            compare(name, arguments, figure.add_subplot(1, len(names), number))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output)
    if "svmbir" in arguments.problems:
        svmbir_walnut()


if __name__ == "__main__":
    main()
