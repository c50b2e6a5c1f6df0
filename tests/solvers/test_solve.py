import math

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import (
    DEVICES,
    F64,
    autograd_gradient,
    never_rises,
    relative,
    slow,
    slow_except,
    small_ct,
    turn,
)
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq
from torchqmm import potentials as P
from torchqmm.schedules import Linear
from torchqmm.stopping import BackwardError, FixedCount, GradientNorm, ObjectiveDecrease, StepSize

METHODS = {
    "quasi-newton": "quasi-newton",
    "qmm": "qmm",
    "3mg": "3mg",
    "long-memory": tq.methods.Subspace(4, "jacobi"),
    "qmm-memory": tq.methods.QMM(FixedCount(4), memory=1, preconditioner="auto"),
    "backward-error": tq.methods.QMM(BackwardError(1e-9), preconditioner="none"),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def scipy_minimum(f, bounds=(None, None)):
    def evaluate(flat):
        x = torch.tensor(flat).view(f.in_shape)
        return float(f(x)), autograd_gradient(f, x).flatten().numpy()

    count, options = math.prod(f.in_shape), {"ftol": 0, "gtol": 1e-9}
    found = scipy.optimize.minimize(
        evaluate,
        np.zeros(count),
        jac=True,
        method="L-BFGS-B",
        bounds=[bounds] * count,
        options=options,
    )
    return torch.tensor(found.x).view(f.in_shape)


@pytest.fixture(scope="module", params=[(None, None), (0.05, 0.6)], ids=["free", "bounded"])
def solved(request):
    return request.param, scipy_minimum(small_ct(), request.param)


@each_method
@pytest.mark.parametrize("device", DEVICES)
def test_reaches_scipys_minimum_monotonically(method, solved, device):
    (lower, upper), expected = solved
    f, seen = small_ct().to(device), []
    result = tq.solve(
        f,
        method=method,
        bounds=lower and (lower, upper),
        stop=GradientNorm(1e-7),
        callback=seen.append,
    )
    assert result.converged and relative(result.x.cpu(), expected) < 1e-5
    assert never_rises(result.history.objective)
    assert len(seen) == result.iterations
    for iterate in seen[:: len(seen) // 5]:
        assert iterate.objective == pytest.approx(float(f(iterate.x)), rel=1e-12)
    assert not lower or all(lower <= it.x.min() and it.x.max() <= upper for it in seen)


@given(
    st.sampled_from(list(METHODS.values())),
    st.sampled_from([P.Lorentzian, P.GemanMcClure, P.Welsch, P.TukeyBiweight, P.SmoothedPower]),
    st.booleans(),
    st.integers(0, 10**6),
)
def test_nonconvex_objectives_never_rise(method, kind, bounded, seed):
    torch.manual_seed(seed)
    weights = 10 ** (6 * torch.rand(25, dtype=F64) - 3)
    f = tq.Term(
        tq.SparseMatrix(torch.randn(25, 12, dtype=F64)), torch.randn(25), kind(2.0), weights
    )
    f += tq.Term(tq.Gradient((12,)), potential=kind(0.1))
    bounds = (-torch.rand(12), 0.2) if bounded else None
    result = tq.solve(f, torch.randn(12, dtype=F64), method=method, bounds=bounds, max_iter=25)
    assert never_rises(result.history.objective, 1e-12)


@pytest.mark.parametrize("method", ["quasi-newton", "qmm"])
def test_the_gradient_falls_to_rounding_level(method):
    f = small_ct()
    with pytest.warns(tq.ConvergenceWarning, match="rounding"):
        result = tq.solve(f, method=method, stop=GradientNorm(0))
    assert result.status == "precision_limit"
    assert autograd_gradient(f, result.x).norm() < 2e-13


@pytest.mark.parametrize(
    ("method", "bounds"),
    [
        ("quasi-newton", (0, None)),
        ("3mg", None),
        slow("quasi-newton", None),
        slow("3mg", (0, None)),
    ],
)
def test_float32_directions_reach_float64_accuracy(method, bounds):
    f = small_ct(size=128, views=40, weight=0.3)
    result = tq.solve(f, method=method, stop=GradientNorm(1e-12), bounds=bounds)
    gradient = autograd_gradient(f, result.x)
    if bounds:
        gradient = torch.where((result.x == 0) & (gradient > 0), 0, gradient)
    assert gradient.norm() < 1.1e-12 * result.objective
    assert never_rises(result.history.objective, 1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("method", ["quasi-newton", "qmm"])
def test_the_default_rule_ignores_units(method, dtype):
    base, *scaled = (
        tq.solve(small_ct(scale=s, dtype=dtype), method=method) for s in (1, 1e-6, 1e6)
    )
    for result, scale in zip(scaled, (1e-6, 1e6), strict=True):
        assert result.converged and result.x.dtype == dtype
        assert relative(result.x / scale, base.x) < 1e-4
        assert abs(result.iterations - base.iterations) <= 0.1 * base.iterations


@pytest.mark.parametrize("name", slow_except(METHODS, "quasi-newton", "qmm", "3mg"))
@pytest.mark.parametrize("largest", [3, slow(1e3)])
def test_batch_items_equal_their_own_runs(name, largest):
    method = METHODS[name]
    scales = torch.tensor([1e-3, 1, largest, 0], dtype=F64)
    fit, edges = small_ct(size=10).terms
    data = scales[:, None, None] * fit.data
    batch = tq.solve(tq.Term(fit.operator, data) + edges, method=method)
    for item in range(4):
        alone = tq.solve(tq.Term(fit.operator, data[item]) + edges, method=method)
        assert (batch.x[item] - alone.x).norm() <= 1e-9 * alone.x.norm()
        assert batch.history.inner_iterations[:, item].sum() == alone.history.inner_iterations.sum()


@each_method
def test_zero_data_give_zero_at_once(method):
    result = tq.solve(small_ct(scale=1e-300).float().terms[0], method=method)
    assert result.converged and result.iterations == 0 and not result.x.any()


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("method", [None, "qmm"])
def test_an_exact_fit_converges_though_f_tends_to_zero(method, dtype):
    A = tq.Projector(tq.ParallelBeam(turn(5, math.pi), 16), (12, 12))
    data = A(torch.rand(12, 12, dtype=dtype))
    result = tq.solve(tq.Term(A, data), method=method)
    assert result.converged and relative(A(result.x), data) < (
        1e-5 if dtype == torch.float32 else 1e-8
    )


@each_method
def test_convergence_waits_for_continuation(method):
    f = small_ct(P.Blend(P.MinimalSurfaces(0.1), P.Lorentzian(0.1), Linear(0, 1, 30)), size=10)
    assert tq.solve(f, method=method, stop=GradientNorm(1e9)).iterations >= 30
    early = tq.solve(f, method=method, max_iter=1)
    assert early.status == "iteration_limit" and not early.converged
    assert early.objective == pytest.approx(float(f(early.x)), rel=1e-13)
    assert early.history.objective[-1] == pytest.approx(float(early.objective), rel=1e-13)


def test_the_papers_outer_rules_stop_at_the_first_iterate_that_meets_them():
    f = small_ct()
    path = [torch.zeros(20, 20, dtype=F64)]
    run = tq.solve(f, method="qmm", callback=lambda it: path.append(it.x)).history
    sizes = torch.stack(path).flatten(1).norm(dim=1).clamp(min=1)
    rules = {
        GradientNorm: run.gradient_norm[1:] / run.objective[1:].clamp(min=1),
        StepSize: torch.stack(path).diff(dim=0).flatten(1).norm(dim=1) / sizes[:-1],
        ObjectiveDecrease: -run.objective.diff() / run.objective[:-1].clamp(min=1),
    }
    for rule, measure in rules.items():
        expected = 1 + int((measure <= 1e-3).nonzero()[0])
        assert tq.solve(f, method="qmm", stop=rule(1e-3)).iterations == expected


@each_method
def test_a_users_surrogate(method):
    X, labels = torch.randn(60, 4, dtype=F64), torch.randint(2, (60,)).double()

    def loss(w):
        return torch.nn.functional.binary_cross_entropy_with_logits(X @ w, labels, reduction="sum")

    def bohning(w):
        return tq.Surrogate(
            loss(w), X.T @ ((X @ w).sigmoid() - labels), lambda d: X.T @ (X @ d) / 4
        )

    result = tq.solve(bohning, torch.zeros(4, dtype=F64), method=method, stop=GradientNorm(1e-8))
    assert autograd_gradient(loss, result.x).norm() < 1e-6


def test_a_users_surrogate_may_use_autograd_and_bring_a_preconditioner():
    stiffness, calls = torch.logspace(-4, 4, 9, dtype=F64), []

    def surrogate(x):
        value = (stiffness * (x.requires_grad_() - 1) ** 2).sum()
        (gradient,) = torch.autograd.grad(value, x)
        return tq.Surrogate(value, gradient, lambda d: 2 * stiffness * d, preconditioner=inverse)

    def inverse(r):
        calls.append(r)
        return r / stiffness

    result = tq.solve(surrogate, torch.zeros(9, dtype=F64), method="qmm")
    assert calls and result.history.inner_iterations.tolist() == [0, 1]
    assert relative(result.x, torch.ones(9)) < 1e-12


def test_a_wrong_surrogate_is_reported():
    def too_flat(x):
        return tq.Surrogate((x**2).sum(), 2 * x, lambda d: d / 10)

    with pytest.warns(tq.ConvergenceWarning, match="does not lie above"):
        result = tq.solve(too_flat, torch.ones(3), method="qmm")
    assert result.status == "objective_rose" and result.objective == 3


@pytest.mark.parametrize("method", ["qmm", "3mg"])
def test_a_non_finite_item_stops_alone_at_its_last_finite_iterate(method):
    target = torch.tensor([[1.0], [9.0]])

    def breaks_past_five(x):
        value = torch.where(x > 5, math.nan, (x - target) ** 2).sum(1)
        return tq.Surrogate(value, 2 * (x - target), lambda d: 4 * d)

    with pytest.warns(tq.ConvergenceWarning, match="NaN"):
        result = tq.solve(breaks_past_five, torch.zeros(2, 1), method=method)
    assert result.statuses == ("converged", "non_finite")
    assert result.x.flatten().tolist() == pytest.approx([1, 4.5], rel=1e-4)


def test_a_callback_can_stop_the_run_and_a_bar_shows_it(capsys):
    result = tq.solve(small_ct(), callback=lambda it: it.iteration == 3, progress=True)
    assert (result.status, result.iterations) == ("interrupted", 3)
    assert "3 iterations" in capsys.readouterr().err


def test_bounds_are_met_exactly_in_float32():
    f = tq.Term(tq.Identity((2,)), torch.tensor([-1.0, 1.0]))
    low, high = tq.solve(f, bounds=(-0.1, 0.1)).x.tolist()
    assert -0.1 <= low < -0.09999 and 0.09999 < high <= 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "quasi-newton"),
        ({"stop": 1e-5}, "GradientNorm"),
        ({"bounds": (1, 0)}, "lower must not exceed"),
        ({"bounds": 0}, "a pair"),
        ({"bounds": (torch.zeros(3), None)}, "does not broadcast"),
        ({"max_iter": -1}, "max_iter"),
        ({"x0": torch.zeros(3)}, "must end in"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tq.solve(small_ct(), **options)


def test_the_first_step_from_scratch_follows_the_fbp():
    f = small_ct(size=32, views=48)
    fit = f.terms[0]
    first = tq.solve(f, max_iter=1)
    assert first.history.objective[0] == f(torch.zeros_like(first.x))
    assert relative(first.x, tq.fbp(fit.operator, fit.data, "hann")) < 0.1
    assert first.objective < tq.solve(f, method="quasi-newton", max_iter=1).objective
    sharp = small_ct(tq.potentials.Lorentzian(0.1))
    assert torch.equal(*(tq.solve(sharp, method=m, max_iter=1).x for m in (None, "quasi-newton")))
