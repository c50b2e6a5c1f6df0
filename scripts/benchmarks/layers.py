"""Time a training step through data consistency beside deepinv's, and the implicit backward."""

import time
import warnings

import deepinv
import torch

import torchqmm as tq
from scripts.benchmarks import problems
from scripts.benchmarks.measuring import fresh, peak, seconds

SIZE, VIEWS, WEIGHT = 128, 40, 10.0


def training_step(prox, z, truth):
    z = z.clone().requires_grad_()
    x = prox(z)
    (x - truth).square().sum().backward()
    return x.detach(), z.grad


def to_equal_accuracy(name, make, z, truth):
    """Each side solves with its own projector, at its loosest setting that errs by under 1e-3.

    That setting is found on one image, since deepinv would take minutes on all eight.
    """
    exact = training_step(make(1e-6, truth[:1]), z[:1], truth[:1])
    for tolerance in (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6):
        found = training_step(make(tolerance, truth[:1]), z[:1], truth[:1])
        error = max(float((a - b).norm() / b.norm()) for a, b in zip(found, exact, strict=True))
        if error < 1e-3:
            break
    taken = seconds(training_step, make(tolerance, truth), z, truth)
    print(f"{name}: {taken:.2f} s a step, with errors of {error:.0e} in x or its gradient")


def data_consistency():
    torch.manual_seed(0)
    truth = torch.stack([tq.phantoms.random_ellipses((SIZE, SIZE))[None] for _ in range(8)])
    z = truth + 0.1 * torch.randn_like(truth)
    physics = deepinv.physics.Tomography(VIEWS, SIZE, normalize=False)
    bins = physics.A(truth).shape[2]
    A = tq.Projector(tq.ParallelBeam(problems.turn(VIEWS, 180), bins), (SIZE, SIZE), model="linear")

    def ours(tolerance, truth):
        layer, data = (
            tq.nn.DataConsistency(A, weight=WEIGHT, stop=tq.stopping.Stationarity(tolerance)),
            A(truth),
        )
        return lambda z: layer(z, data)

    def peer(tolerance, truth):
        theirs = physics.A(truth)
        return lambda z: physics.prox_l2(
            z, theirs, 1 / WEIGHT, solver="CG", tol=tolerance, max_iter=200
        )

    print(f"torchqmm's first step: {seconds(training_step, ours(1e-3, truth), z, truth):.2f} s")
    to_equal_accuracy("torchqmm", ours, z, truth)
    to_equal_accuracy("deepinv", peer, z, truth)


def forward_and_backward(iterations):
    warnings.simplefilter("ignore", tq.ConvergenceWarning)
    A, truth = (
        problems.walnut_projector(),
        0.04 * tq.phantoms.shepp_logan((328, 328), torch.float64),
    )
    data = (A(truth) + 0.005 * torch.randn(A.out_shape)).requires_grad_()
    f = tq.Term(A, data) + problems.walnut_edges()
    options = {"max_iter": iterations, "stop": tq.stopping.GradientNorm(0)} if iterations else {}
    for _ in range(2):
        start = time.perf_counter()
        result = tq.solve(f, **options)
        forward = time.perf_counter() - start
        backward = seconds((result.x - truth).square().sum().backward)
    times = f"forward {forward:.2f} s, backward {backward:.2f} s"
    return f"{result.iterations} iterations: {times}, {peak()}"


if __name__ == "__main__":
    for count in (20, 200, None):
        fresh(forward_and_backward, count)
    data_consistency()
