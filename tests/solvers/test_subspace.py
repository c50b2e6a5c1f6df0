"""The MM subspace method, against the bounds of Chouzenoux and Pesquet."""

import itertools

import pytest
import torch
from helpers import F64, autograd_gradient, relative, small_ct

import torchqmm as tq

PENALTY = tq.Term(tq.Identity((8,)), potential=tq.potentials.MinimalSurfaces(0.5), weight=0.3)


@pytest.mark.parametrize("method", [tq.methods.Subspace(m, "none") for m in (0, 1, 3)])
def test_the_rate_obeys_proposition_2(method):
    X, y = torch.randn(14, 8, dtype=F64), torch.randn(14, dtype=F64)
    f, path = tq.Term(tq.SparseMatrix(X), y) + PENALTY, []
    best = tq.solve(f, stop=tq.stopping.GradientNorm(1e-12)).x
    tq.solve(f, best + 1e-3, method=method, max_iter=6, callback=lambda it: path.append(it.x))
    for x, following in itertools.pairwise(path):
        hessian = torch.autograd.functional.hessian(f, x)
        majorant = torch.stack([f.surrogate(x).curvature(e) for e in torch.eye(8, dtype=F64)])
        kappa = torch.linalg.eigvals(majorant @ hessian.inverse()).real
        sigma = torch.linalg.eigvalsh(hessian)
        spread = (sigma[-1] - sigma[0]) / (sigma[-1] + sigma[0])
        slowest, fastest = 1 - (1 - spread**2) / (1.01 * kappa.max()), 1 - 1 / (1.01 * kappa.min())
        gradient = autograd_gradient(f, x)
        promised = f(x) - f.surrogate(x).value - gradient @ (following - x) / 2
        theta = 1 - 2 * promised / (1.01 * gradient @ hessian.inverse() @ gradient)
        assert fastest <= theta <= slowest < 1
        assert f(following) - f(best) <= theta * (f(x) - f(best))


@pytest.mark.parametrize("method", ["quasi-newton", "3mg", tq.methods.Subspace(5)])
def test_an_iteration_costs_one_pair(method):
    fit, edges = small_ct().terms
    calls = []

    def counted(name, function):
        return lambda x: calls.append(name) or function(x)

    A = fit.operator
    wrapped = tq.FunctionOperator(counted("A", A), A.in_shape, A.out_shape, counted("T", A.adjoint))
    seen = []
    tq.solve(
        tq.Term(wrapped, fit.data) + edges,
        method=method,
        max_iter=12,
        callback=lambda _: seen.append(len(calls)),
    )
    assert sorted(calls[seen[0] : seen[-1]]) == ["A"] * 11 + ["T"] * 11


def test_memory_saves_iterations():
    counts = [tq.solve(small_ct(), method=name).iterations for name in ("gradient", "3mg")]
    assert counts[0] > 2 * counts[1]


def test_the_online_form_reaches_the_batch_minimum():
    X = torch.randn(3000, 8, dtype=F64)
    y = X @ torch.randn(8, dtype=F64) + 0.1 * torch.randn(3000, dtype=F64)
    online = tq.OnlineSubspace(torch.zeros(8, dtype=F64), PENALTY)
    for rows, measurements in zip(X.split(7), y.split(7), strict=True):
        value = online.update(rows, measurements)
    f = tq.Term(tq.SparseMatrix(X), y, weight=1 / 3000) + PENALTY
    assert value == pytest.approx(float(f(online.x)))
    assert relative(online.x, tq.solve(f).x) < 1e-4


def test_forgetting_tracks_a_change():
    online = tq.OnlineSubspace(torch.zeros(4), forgetting=0.7)
    for truth in torch.randn(2, 4):
        for rows in torch.randn(40, 5, 4):
            online.update(rows, rows @ truth)
        assert relative(online.x, truth) < 1e-3
    with pytest.raises(ValueError, match="not used"):
        online.update(rows * torch.nan, rows @ truth)
    assert online.update(rows, rows @ truth).isfinite()
