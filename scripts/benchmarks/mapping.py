"""Time T2 mapping at 256² by `Nonlinear` and by `torch.optim.LBFGS`, to the same objective.

Ours is a whole default solve. L-BFGS gets the faster of two memories, and is stopped as soon as it
is within 1e-4 of our objective, which it could not know in practice.
"""

import argparse
import contextlib
import time

import torch

import torchqmm as tq

SIZE, NOISE, CLOSE, PATIENCE = 256, 0.02, 1e-4, 20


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


def by_lbfgs(loss, start, target, memory, limit):
    """The seconds and the evaluations that it takes, and the objective that it reaches."""
    x, began, values = start.clone().requires_grad_(), time.perf_counter(), []
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS([x], max_iter=10**5, history_size=memory, **options)

    def closure():
        optimizer.zero_grad()
        (value := loss(x)).backward()
        values.append(float(value.detach()))
        if values[-1] <= target or time.perf_counter() - began > limit:
            raise Done
        return value

    with contextlib.suppress(Done):
        optimizer.step(closure)
    return time.perf_counter() - began, len(values), min(values)


def compare(case, dtype, seed):
    objective, in_torch, start, truth = problem(case, dtype, seed)
    times = []
    for _ in range(3):
        began = time.perf_counter()
        result = tq.solve(objective(), start)
        times.append(time.perf_counter() - began)
    ours, target = min(times), float(in_torch(result.x)) * (1 + CLOSE)
    close = result.history.objective <= target
    sooner = ours - result.seconds + float(result.history.seconds[close][0])
    runs = [by_lbfgs(in_torch, start, target, m, PATIENCE * ours) for m in (5, 5, 20)]
    theirs, count, value = min(runs, key=lambda run: (run[2] > target, run[0]))
    error = (result.x - truth)[1][truth[0] > 0].square().mean().sqrt()
    print(
        f"{case}, {dtype}: torchqmm {ours:.2f} s ({times[0]:.2f} s at first, as close after "
        f"{sooner:.2f} s), {result.iterations} iterations, {result.status}, rate ± {error:.3f}; "
        f"L-BFGS {theirs:.2f} s, {count} evaluations{', short of it' * (value > target)}: "
        f"{theirs / ours:.1f} times ours, {theirs / sooner:.1f} at equal accuracy",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["pixels", "edges", "k-space"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for case in arguments.cases:
        for dtype in (torch.float32, torch.float64):
            compare(case, dtype, arguments.seed)
