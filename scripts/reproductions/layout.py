"""Tables 2 and 5 of Robini et al. (2024), on 1138_bus from one random start."""

from dataclasses import dataclass, field

import scipy.io
import torch

import torchqmm as tq
from scripts.benchmarks import problems
from torchqmm.methods import QMM, IncompleteCholesky
from torchqmm.stopping import EnergyNorm, Stationarity

graph = scipy.io.mmread(problems.data("graphs/1138_bus.mtx"))
D = tq.embedding.graph_distances(graph, "neighborhood")
x0 = D.max() * (torch.rand(len(D), 2, generator=torch.Generator().manual_seed(0)) - 0.5)
weights = (D**-2).fill_diagonal_(0)
inverse = (2 * (weights.sum(1).diag() - weights)).pinverse(1e-12)  # Of the curvature.


@dataclass(frozen=True)
class Watched(EnergyNorm):
    """Records the true contractions: `delay` iterations before each stop, and at it."""

    seen: list = field(default_factory=list)

    def test_at(self, point):
        enough, gradient = super().test_at(point), point.gradient[0]
        units = 2 * weights[0].sum() / point.diagonal()[0, 0, 0]  # The solver rescales lengths.
        possible = units * (gradient @ inverse * gradient).sum()

        def watched(gains, *rest):
            if done := enough(gains, *rest):
                left = 1 - torch.cat(gains) / possible
                self.seen.append(left[[-1 - self.delay, -1]])
            return done

        return watched


def draw(rule):
    method, stop = QMM(rule, preconditioner=IncompleteCholesky(1e-2)), Stationarity(1e-4)
    return tq.embedding.layout(
        graph, "neighborhood", x0=x0, method=method, stop=stop, dtype=D.dtype
    )


reference = draw(EnergyNorm(1e-10, 5))
print("| contraction | delay | iterations | stress | CG a step | Tucker distance | inner | outer |")
for settings in [(1e-2, 5), (1e-4, 5), (1e-8, 5), *((1e-6, delay) for delay in (1, 3, 5, 8))]:
    result = draw(rule := Watched(*settings))
    inner, outer = torch.stack(rule.seen).amax(0)
    print(
        f"| {rule.contraction:g} | {rule.delay} | {result.iterations} | {result.objective:.2f} "
        f"| {result.history.inner_iterations[1:].double().mean():.1f} "
        f"| {tq.embedding.tucker_distance(result.x, reference.x, D):.1e} "
        f"| {inner:.2e} | {outer:.1e} |",
        flush=True,
    )
