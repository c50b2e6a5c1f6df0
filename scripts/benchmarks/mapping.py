"""Time T2 mapping at 256² by `Nonlinear` and by `torch.optim.LBFGS`, to the same objective.

Ours is timed over a whole default solve, from making the term to the verdict. L-BFGS gets the
faster of two memories, and is stopped as soon as it is as low, which it could not know in practice.
Both are also timed to a rough answer, within 1e-4 of that objective.
"""

import argparse
import contextlib
import math
import time

import torch

import torchqmm as tq

SIZE, NOISE, ROUGH, PATIENCE = 256, 0.02, 1e-4, 12
AS_LOW = {torch.float32: 1e-6, torch.float64: 1e-9}  # Relative, and above each one's rounding.


def problem(case, dtype, seed):
    """Eight echoes from 12 to 96 ms. x holds the density, and the rate 1 / T2 for each 100 ms."""
    torch.manual_seed(seed)
    shape, times = (2, SIZE, SIZE), 0.12 * torch.arange(1, 9, dtype=dtype).view(-1, 1, 1)
    first, second = (tq.phantoms.random_ellipses(shape[1:]).to(dtype) for _ in range(2))
    density = 0.4 + 0.6 * first / first.max()
    if case != "pixels":  # A regularizer also decides the rate in the air.
        density = density * (tq.phantoms.shepp_logan(shape[1:]) > 0.01)
    truth = torch.stack([density, 0.5 + 2.5 * second / second.max()])
    sampled = torch.rand(8, SIZE, 1) < 0.3
    sampled[:, SIZE // 2 - 8 : SIZE // 2 + 8] = True
    scanner = tq.Fourier(shape[1:], mask=sampled) if case == "k-space" else torch.nn.Identity()

    def echoes(x):
        return scanner(x[0] * (-times * x[1]).exp())

    clean = echoes(truth)
    data = clean + NOISE * torch.randn_like(clean) * (sampled if case == "k-space" else 1)

    def objective():
        f = tq.Nonlinear(echoes, shape, data)
        edges = tq.potentials.MinimalSurfaces(0.02)
        return (
            f
            if case == "pixels"
            else f + tq.Term(tq.Gradient(shape, dims=(1, 2)), None, edges, 2e-4)
        )

    def in_torch(x):
        misfit = echoes(x) - data
        loss = (torch.view_as_real(misfit) if misfit.is_complex() else misfit).square().sum()
        if case == "pixels":
            return loss
        down, across = x.diff(dim=1, append=x[:, -1:]), x.diff(dim=2, append=x[:, :, -1:])
        return loss + 2e-4 * ((1 + (down**2 + across**2) / 0.02**2).sqrt() - 1).sum()

    return objective, in_torch, torch.ones(shape, dtype=dtype), truth


class Done(Exception):
    pass


def by_lbfgs(loss, start, targets, memory, limit):
    """The seconds that it takes to each of the targets, which fall; infinite beyond the limit."""
    x, began, times = start.clone().requires_grad_(), time.perf_counter(), []
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS([x], max_iter=10**5, history_size=memory, **options)

    def closure():
        optimizer.zero_grad()
        (value := loss(x)).backward()
        taken = time.perf_counter() - began
        times.extend(taken for target in targets[len(times) :] if value <= target)
        if len(times) == len(targets) or taken > limit:
            raise Done
        return value

    with contextlib.suppress(Done):
        optimizer.step(closure)
    return times + [math.inf] * (len(targets) - len(times))


def by_us(objective, start):
    """The result, and the seconds to a rough answer and to the end."""
    began, stamps = time.perf_counter(), []
    result = tq.solve(objective(), start, callback=lambda _: stamps.append(time.perf_counter()))
    whole, values = time.perf_counter() - began, result.history.objective[1:]
    return result, stamps[int((values <= values[-1] * (1 + ROUGH)).nonzero()[0])] - began, whole


def compare(case, dtype, seed):
    objective, in_torch, start, truth = problem(case, dtype, seed)
    results, *ours = zip(*(by_us(objective, start) for _ in range(3)), strict=True)
    result, first, ours = results[0], ours[1][0], [*map(min, ours)]
    targets = [float(in_torch(result.x)) * (1 + share) for share in (ROUGH, AS_LOW[dtype])]
    runs = [by_lbfgs(in_torch, start, targets, m, PATIENCE * ours[1]) for m in (5, 5, 20)]
    theirs = [*map(min, zip(*runs, strict=True))]
    error = (result.x - truth)[1][truth[0] > 0].square().mean().sqrt()
    print(f"{case}, {dtype}: {result.status} in {result.iterations} iterations, rate ± {error:.3f}")
    for name, a, b in zip(("rough", f"whole ({first:.2f} s at first)"), ours, theirs, strict=True):
        print(f"  {name}: torchqmm {a:.2f} s, L-BFGS {b:.2f} s, {b / a:.1f} times", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["pixels", "edges", "k-space"])
    parser.add_argument("--seed", type=int, default=2)
    arguments = parser.parse_args()
    for case in arguments.cases:
        for dtype in (torch.float32, torch.float64):
            if case != "k-space" or dtype == torch.float32:  # The other would take ten minutes.
                compare(case, dtype, arguments.seed)
