import numpy as np
import pytest
import scipy.optimize
import sklearn.datasets
import sklearn.decomposition
import sklearn.linear_model
import torch
from helpers import F64, dense, never_rises, relative

import torchqmm as tq
from torchqmm.composite import (
    Penalty,
    alternating_projections,
    lasso,
    moving_balls,
    nmf,
    prox_linear,
    proximal_gradient,
)


def sparse_problem():
    A = tq.Convolution((60,), [1.0, 3.0, 2.0, -1.0], "valid")
    spikes = torch.randn(60, dtype=F64) * (torch.rand(60) < 0.15)
    return A, A(spikes) + 0.05 * torch.randn(A.out_shape, dtype=F64)


@pytest.mark.parametrize("momentum", [False, True])
def test_the_lasso_matches_scikit_learn(momentum):
    A, y = sparse_problem()
    peer = sklearn.linear_model.Lasso(
        0.8 / (2 * len(y)), fit_intercept=False, tol=1e-14, max_iter=10**5
    )
    x = torch.tensor(peer.fit(dense(A, (60,)), y).coef_)
    result = lasso(A, y, 0.8, momentum=momentum)
    assert result.objective == pytest.approx(
        float((A(x) - y).square().sum() + 0.8 * x.abs().sum()), rel=1e-10
    )
    assert torch.equal(result.x == 0, x == 0)
    assert never_rises(result.history.objective)
    if not momentum:
        assert tq.diagnose(result).convergence == "linear"


def test_the_lasso_ignores_units_and_the_rest_of_its_batch():
    A, y = sparse_problem()
    scales = torch.tensor([[1e-6], [1.0], [1e6], [0.0]], dtype=F64)
    result, alone = lasso(A, scales * y, 0.8 * scales), lasso(A, y, 0.8).x
    assert result.converged
    assert all(relative(x, s * alone) < 1e-5 for x, s in zip(result.x[:3], scales, strict=False))
    assert not result.x[3].any()
    assert relative(lasso(A, y.float(), 0.8).x, alone) < 1e-3


def test_with_a_constant_and_no_momentum_it_is_ista():
    A, y = sparse_problem()
    x = torch.zeros(60, dtype=F64)
    for _ in range(5):
        x = torch.nn.functional.softshrink(x - 2 * A.adjoint(A(x) - y) / 100, 0.8 / 100)
    options = {"lipschitz": 100, "momentum": False, "max_iter": 5}
    assert torch.allclose(proximal_gradient(tq.Term(A, y), Penalty.l1(0.8), 0 * x, **options).x, x)


def test_alternating_projections_find_the_gap_between_a_disc_and_a_half_plane():
    result = alternating_projections(
        lambda x: x / x.norm().clamp(min=1),
        lambda x: x.clamp(min=torch.tensor([3, -torch.inf], dtype=F64)),
        torch.tensor([5.0, 4.0], dtype=F64),
    )
    assert torch.cat(result.blocks).tolist() == pytest.approx([1, 0, 3, 0], abs=1e-5)
    assert result.objective == pytest.approx(2)


@pytest.mark.filterwarnings("ignore:Maximum number")
def test_nmf_is_within_a_percent_of_scikit_learn():
    digits = sklearn.datasets.load_digits().data[:300]
    peer = sklearn.decomposition.NMF(8, max_iter=2000, tol=1e-6, random_state=0).fit(digits)
    result = nmf(digits, 8)
    X, Y = result.blocks
    assert min(X.min(), Y.min()) >= 0
    assert np.linalg.norm(digits - (X @ Y).numpy()) < 1.01 * peer.reconstruction_err_
    assert never_rises(result.history.objective)


def test_sparse_nmf_finds_disjoint_parts_in_each_item():
    parts = torch.eye(3, dtype=F64).repeat_interleave(4, 1)
    matrices = torch.rand(2, 30, 3, dtype=F64) ** 3 @ parts
    X, Y = nmf(matrices, 3, nonzeros=(None, 12)).blocks
    assert Y.count_nonzero((1, 2)).tolist() == [12, 12]
    assert relative(X @ Y, matrices) < 1e-4


@pytest.mark.parametrize("outer", ["l1", "linf", "max"])
def test_prox_linear_matches_slsqp_on_the_epigraph(outer):
    t = torch.linspace(0, 2, 9, dtype=F64)
    y = 2 * (-t).exp() + 0.1 * torch.randn(9, dtype=F64)

    def residuals(x):
        errors = x[..., :1] * (x[..., 1:2] * t).exp() - y
        return errors**2 + x.square().sum(-1, keepdim=True) / 100 if outer == "max" else errors

    def room(z):
        values = residuals(torch.tensor(z[:2])).numpy()
        return np.concatenate([z[2:] - values, z[2:] + values])

    start = [2, -1, *[1] * (9 if outer == "l1" else 1)]
    peer = scipy.optimize.minimize(
        lambda z: z[2:].sum(),
        start,
        method="SLSQP",
        constraints={"type": "ineq", "fun": room},
        tol=1e-13,
    )
    result = prox_linear(residuals, torch.tensor([[1, 0], [3, -2]], dtype=F64), outer)
    assert result.objective.tolist() == pytest.approx([peer.fun] * 2, rel=1e-6)
    assert never_rises(result.history.objective)


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


PROGRAMS = {
    "Rosen-Suzuki": (
        lambda x: x**2 @ x.new_tensor([1, 1, 2, 1]) + x @ x.new_tensor([-5, -5, -21, 7]),
        lambda x: (
            x.new_tensor([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]) @ x**2
            + x.new_tensor([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]) @ x
            - x.new_tensor([8, 10, 5])
        ),
        [0, 0, 0, 0],
    ),
    "outside a disc, in odd units": (
        lambda x: 1e-6 * (x - 0.2).square().sum(),
        lambda x: torch.stack([1e4 * (1 - x @ x), x[0] - 0.5]),
        [0, 3],
    ),
    "from the boundary": (rosenbrock, lambda x: (x @ x - 1)[None], [0, 1]),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_moving_balls_matches_slsqp_and_stays_feasible(name):
    f, constraints, start = PROGRAMS[name]
    start, worst = torch.tensor(start, dtype=F64), []
    result = moving_balls(
        f, constraints, start, callback=lambda it: worst.append(constraints(it.x).max())
    )
    size = abs(float(f(start))) or 1
    peer = scipy.optimize.minimize(
        lambda x: float(f(torch.tensor(x))) / size,
        start,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: -constraints(torch.tensor(x)).numpy()},
        tol=1e-13,
    )
    assert result.converged
    assert max(worst) <= 0
    assert result.objective == pytest.approx(size * peer.fun, rel=1e-7)
    assert result.x.tolist() == pytest.approx(peer.x, abs=1e-3)


def test_an_infeasible_start_is_refused():
    with pytest.raises(ValueError, match="violates a constraint by 3"):
        moving_balls(torch.sum, lambda x: x - 1, torch.tensor([4.0]))


@pytest.mark.parametrize("size", [1e-20, 1e6])
def test_the_size_of_the_start_does_not_matter(size):
    target, start = torch.tensor([2.0, 1.0], dtype=F64), torch.full((2,), size, dtype=F64)
    results = [
        prox_linear(lambda x: x - target, start),
        moving_balls(lambda x: (x - target).square().sum(), torch.neg, start),
        lasso(tq.Identity((2,)), target, 0.0, start),
    ]
    assert all(torch.allclose(result.x, target, atol=1e-4) for result in results)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_linear_l1_fit_in_any_units(scale):
    A, b = torch.randn(30, 4, dtype=F64), torch.randn(30, dtype=F64)
    peer = sklearn.linear_model.QuantileRegressor(alpha=0, fit_intercept=False).fit(A, b)
    result = prox_linear(lambda x: A @ x - scale * b, torch.zeros(4, dtype=F64))
    assert result.objective / scale == pytest.approx(np.abs(peer.predict(A) - b.numpy()).sum())


def test_a_bounded_lasso_with_columns_of_any_size():
    A, y = torch.randn(20, 5, dtype=F64), torch.randn(20, dtype=F64)
    sizes = torch.tensor([1, 1e7, 1e-7, 1, 1], dtype=F64)
    peer = sklearn.linear_model.Lasso(0.5 / 40, fit_intercept=False, positive=True, tol=1e-14)
    x = lasso(tq.SparseMatrix(A * sizes), y, 0.5 * sizes, bounds=(0, None)).x
    assert np.allclose(x * sizes, peer.fit(A, y).coef_, atol=1e-6)


def test_a_minimum_of_zero_at_zero_is_reached_and_no_minimum_is_not():
    assert moving_balls(torch.sum, torch.neg, torch.ones(2, dtype=F64)).converged
    with pytest.warns(tq.ConvergenceWarning, match="bounded below"):
        prox_linear(lambda x: 1 - x, torch.zeros(2), "max")


def test_steps_that_leave_the_domain_do_not_slow_the_later_ones():
    A = tq.Projector(tq.ParallelBeam(torch.arange(20, dtype=F64) * torch.pi / 20, 24), (16, 16))
    counts = torch.poisson(A(2 * tq.phantoms.shepp_logan((16, 16), F64)) + 1)
    prior = tq.Term(tq.Gradient((16, 16)), None, tq.potentials.SmoothedIdentity(0.05), 2.0)

    def f(x):
        return ((mean := A(x) + 1) - counts * mean.log()).sum() + prior(x)

    def both(v):
        (value := f(x := torch.tensor(v).view(16, 16).requires_grad_())).backward()
        return value.item(), x.grad.flatten().numpy()

    options = {"jac": True, "bounds": [(0, None)] * 256, "options": {"ftol": 1e-14}}
    best = scipy.optimize.minimize(both, np.ones(256), method="L-BFGS-B", **options).x
    result = proximal_gradient(f, Penalty.constraint(torch.relu), torch.ones(16, 16, dtype=F64))
    assert result.converged and np.allclose(result.x.flatten(), best, atol=1e-3)
