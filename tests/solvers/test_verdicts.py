"""`converged` means that the minimum is reached."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import skimage.data
import torch
from helpers import F64, relative, slow, small_ct

import torchqmm as tq
from scripts.reproductions import verdicts

S = (32, 32)
PICTURE = torch.tensor(skimage.data.camera() / 255).view(32, 16, 32, 16).mean((1, 3))


def edges(scale, weight):
    return tq.Term(tq.Gradient(S), None, tq.potentials.SmoothedIdentity(scale), weight)


def as_surrogate(f, constant=0.0):
    def function(x):
        s = f.surrogate(x)
        return tq.Surrogate(s.value + constant, s.gradient, s.curvature, s.diagonal)

    return function


@pytest.mark.parametrize("count", [15, slow(80)])
def test_no_verdict_on_random_problems_is_false(count):
    trials = [verdicts.judge(seed, sizes=(2, 5, 12, 30)) for seed in range(count)]
    assert [t.seed for t in trials if t.false] == []
    assert np.mean([t.status == "converged" for t in trials if t.condition < 1e4]) >= 0.95


@pytest.mark.parametrize("method", [None, "quasi-newton", "qmm", "gradient"])
def test_a_parabola_through_years(method):
    year = np.arange(1990.0, 2025)
    y = 0.02 * (year - 2007) ** 2 + np.random.default_rng(0).standard_normal(35)
    best = ((np.polyval(np.polyfit(year - 2007, y, 2), year - 2007) - y) ** 2).sum()
    result = tq.solve(tq.Term(tq.SparseMatrix(np.vander(year, 3)), y), method=method)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-8)


def test_one_flat_direction_among_many_steep_ones():
    U, V = (torch.linalg.qr(torch.randn(m, 600, dtype=F64))[0] for m in (700, 600))
    sizes = torch.cat([torch.linspace(1, 0.5, 599), torch.tensor([3e-7])])
    y = torch.randn(700, dtype=F64) + 10 * U[:, -1]
    result = tq.solve(tq.Term(tq.SparseMatrix(U * sizes @ V.T), y))
    assert result.objective == pytest.approx(float((y - U @ (U.T @ y)).square().sum()), rel=1e-6)


def test_total_variation_on_a_16_bit_picture_is_not_black():
    y = 65535 * PICTURE + 6500 * torch.randn(S)
    f = tq.Term(tq.Identity(S), y) + edges(1e-6, 1e4)
    assert tq.solve(f, max_iter=500).objective < f(y)


@pytest.mark.parametrize("scale", [slow(1e-9), 1e-6, slow(1e-4)])
@pytest.mark.filterwarnings("ignore::torchqmm.ConvergenceWarning")
def test_a_corner_sharper_than_float32_gets_no_false_verdict(scale):
    y = 65535 * PICTURE + 6500 * torch.randn(S)
    f = (tq.Term(tq.Identity(S), y) + edges(scale, 1e4)).float()
    result = tq.solve(f, max_iter=300)
    assert not result.converged or result.objective < f(y.float())


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_what_masked_pixels_hold_changes_nothing(dtype):
    blur, good = tq.Convolution(S, tq.restoration.gaussian_kernel(1.0)), torch.rand(S) < 0.4
    y = (blur(PICTURE) + 0.01 * torch.randn(S)).to(dtype)
    fits = (tq.Term(tq.Mask(good) @ blur, y.where(good, fill)) for fill in (0, -9999))
    a, b = (tq.solve(fit + edges(0.01, 2e-3)) for fit in fits)
    assert b.converged and relative(b.x, a.x) < 1e-4
    assert abs(a.iterations - b.iterations) <= 0.1 * a.iterations


def test_a_constant_in_a_surrogate_changes_nothing():
    start = torch.zeros(20, 20, dtype=F64)
    a, b = (tq.solve(as_surrogate(small_ct(), c), start) for c in (0, 1e9))
    assert relative(b.x, a.x) < 1e-6 and abs(a.iterations - b.iterations) <= 2


@pytest.mark.parametrize("shifted", [False, True])
def test_an_offset_in_x_costs_no_accuracy_at_a_loose_tolerance(shifted):
    y, rule = PICTURE + 0.05 * torch.randn(S), tq.stopping.Stationarity(1e-2)
    f, moved = (tq.Term(tq.Identity(S), y + c) + edges(1e-3, 0.1) for c in (0, 1e6))
    found = tq.solve(moved, torch.full_like(y, 1e6 * shifted), stop=rule).x - 1e6
    assert f(found) < (1 + 3e-4) * tq.solve(f).objective


@pytest.mark.parametrize("weight", [1e7, slow(1e11)])
def test_a_stall_in_float32_says_so(weight):
    n = 1000
    y = (np.sin(np.linspace(0, 6, n)) + 2 + 0.3 * np.random.default_rng(0).normal(size=n)).astype(
        "f4"
    )
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    f = tq.Term(tq.Identity((n,)), y) + tq.Term(tq.SparseMatrix(D), weight=weight)
    with pytest.warns(tq.ConvergenceWarning, match="float64"):
        result = tq.solve(f)
    W = (scipy.sparse.eye_array(n) + weight * D.T @ D).tocsc()
    best = torch.from_numpy(scipy.sparse.linalg.spsolve(W, y.astype(float)))
    assert result.status == "precision_limit" and f(result.x.double()) > 1.001 * f(best)


@pytest.mark.parametrize("method", [None, "3mg", "qmm"])
@pytest.mark.parametrize("size", [12, slow(40)])
@pytest.mark.parametrize("weight", [1e-3, 1])
def test_ordinary_float32_runs_converge(method, size, weight):
    f = small_ct(size=size, weight=weight, dtype=torch.float32)
    result = tq.solve(f, method=method, bounds=(0, None))
    best = tq.solve(f.double(), bounds=(0, None)).objective
    assert result.converged and f(result.x.double()) < best * (1 + 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_null_space_is_neither_a_decrease_nor_entered(dtype):
    A, y = torch.randn(12, 4, dtype=dtype).repeat(1, 2), torch.randn(12, dtype=dtype)
    for operator in (tq.SparseMatrix(A), tq.FunctionOperator(lambda x: x @ A.T, (8,), (12,))):
        result = tq.solve(tq.Term(operator, y))
        assert result.converged and relative(result.x, A.pinverse(1e-4) @ y) < 1e-3


def test_a_minimum_of_zero_at_zero():
    result = tq.solve(
        small_ct().terms[1] + tq.Term(tq.Identity((20, 20))), torch.rand(20, 20, dtype=F64)
    )
    assert result.converged and result.x.abs().max() < 1e-12 and result.iterations < 100


def test_the_result_estimates_what_is_left():
    f = small_ct(size=40, views=24)
    lowest = tq.solve(f, stop=tq.stopping.Stationarity(1e-7)).objective
    for options in ({"max_iter": 60}, {"stop": tq.stopping.GradientNorm(1e-3)}, {}):
        result = tq.solve(f, **options)
        assert 0.1 < result.remaining / (result.objective - lowest) < 10
    assert tq.solve(f, max_iter=1).remaining == torch.inf
    batch = tq.Term(tq.Identity((3,)), torch.ones(2, 4, 3))
    assert tq.solve(batch).remaining.shape == (2, 4)
