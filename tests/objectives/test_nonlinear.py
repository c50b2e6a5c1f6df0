import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import F64, never_rises, relative, slow, slow_except, small_ct
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchqmm as tq
from scripts.reproductions.classic_problems import PROBLEMS
from scripts.reproductions.nonlinear import as_low, by_scipy, by_us
from torchqmm import potentials as P

TIGHT = tq.stopping.Stationarity(1e-10)
TIMES = 0.2 * torch.arange(1, 7, dtype=F64)


def decay(x):
    return x[..., :1] * (-x[..., 1:] * TIMES.to(x)).exp()


def noisy_decays(*batch):
    truth = 0.5 + torch.rand(*batch, 2, dtype=F64)
    return decay(truth) + 0.01 * torch.randn(*batch, 6, dtype=F64)


def fitted(data, **options):
    """SciPy's fit of each decay."""
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"} | options
    fits = [
        scipy.optimize.least_squares(
            lambda x, y=y: (decay(torch.tensor(x)) - y).numpy(), [0.9, 0.9], **tight
        ).x
        for y in data.reshape(-1, 6)
    ]
    return torch.tensor(np.array(fits)).view(*data.shape[:-1], 2)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_classic_problem_reaches_its_known_minimum(name):
    residuals, start, minima = PROBLEMS[name]
    result = by_us(residuals, start)
    assert result.converged and never_rises(result.history.objective, 1e-9)
    # From their standard starts, SciPy ends in the same local minima of these two.
    local = name in ("freudenstein_roth", "trigonometric")
    expected = by_scipy(residuals, start) if local else minima[0]
    assert float(result.objective) == pytest.approx(expected, rel=1e-5, abs=1e-18)


@pytest.mark.parametrize("name", slow_except(PROBLEMS, "rosenbrock", "wood", "bard", "chebyquad"))
def test_smooth_solves_the_classic_problems_too(name):
    residuals, start, _ = PROBLEMS[name]
    result = by_us(residuals, start, "Smooth")
    assert result.converged and as_low(float(result.objective), by_scipy(residuals, start))


@pytest.mark.filterwarnings("ignore::torchqmm.ConvergenceWarning")
@pytest.mark.parametrize("name", ["brown_almost_linear", "box", slow("chebyquad"), slow("bard")])
def test_a_far_start_gives_no_false_verdict(name):
    residuals, start, _ = PROBLEMS[name]
    result = by_us(residuals, 100 * start)
    assert not result.converged or as_low(float(result.objective), by_scipy(residuals, result.x))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("method", [None, "quasi-newton", "qmm", slow("3mg")])
def test_each_item_of_a_batch_is_scipys_fit(method, dtype):
    data = noisy_decays(2, 3)
    f, start = tq.Nonlinear(decay, (2,), data.to(dtype)), torch.ones(2, dtype=dtype)
    result = tq.solve(f, start, method=method)
    assert result.converged and relative(result.x, fitted(data)) < 1e-4
    alone = tq.solve(tq.Nonlinear(decay, (2,), data[1, 2].to(dtype)), start, method=method)
    assert relative(alone.x, result.x[1, 2]) < 1e-5


@pytest.mark.parametrize("layout", ["first", "last", "coupled"])
def test_a_map_with_bounds_is_scipys_fit_of_each_pixel(layout):
    data, turned = noisy_decays(9, 8), layout != "last"
    mixing = torch.linalg.qr(torch.randn(8, 8, dtype=F64)).Q if layout == "coupled" else None

    def model(x):
        out = decay(x.movedim(0, -1) if turned else x)
        return out if mixing is None else mixing @ out  # It changes no norm.

    shape = (2, 9, 8) if turned else (9, 8, 2)
    f = tq.Nonlinear(model, shape, data if mixing is None else mixing @ data)
    result = tq.solve(f, torch.full(shape, 0.9, dtype=F64), bounds=(0.7, 1.2), stop=TIGHT)
    x = result.x.movedim(0, -1) if turned else result.x
    assert (x == 0.7).any() and relative(x, fitted(data, bounds=(0.7, 1.2))) < 1e-6
    assert result.iterations < 30


def test_a_robust_potential_and_masked_data():
    data = noisy_decays()
    data[2] += 5
    f = tq.Nonlinear(decay, (2,), data, P.Lorentzian(0.1))
    x = tq.solve(f, torch.full((2,), 0.9, dtype=F64), stop=TIGHT).x
    assert relative(x, fitted(data, loss="cauchy", f_scale=0.1)) < 1e-6
    masked = np.ma.masked_greater(data.numpy(), 4)
    assert relative(tq.solve(tq.Nonlinear(decay, (2,), masked), x).x, x) < 0.01


@pytest.mark.parametrize("kind", ["Nonlinear", "Smooth"])
def test_a_linear_function_has_the_minimum_of_its_term(kind):
    fit, edges = (f := small_ct(size=14)).terms
    A, data = fit.operator, fit.data
    term = tq.Nonlinear(A, A.in_shape, data) if kind == "Nonlinear" else tq.Smooth(fit, A.in_shape)
    start = torch.zeros(A.in_shape, dtype=F64)
    result, expected = (tq.solve(g, start, bounds=(0, None)) for g in (term + edges, f))
    assert result.converged and never_rises(result.history.objective)
    assert float(result.objective) == pytest.approx(float(expected.objective), rel=1e-8)


@given(
    st.integers(0, 10**6),
    st.sampled_from([None, "quasi-newton", "qmm", "3mg", "gradient"]),
    st.booleans(),
)
def test_f_never_rises_on_a_wild_model(seed, method, bounded):
    torch.manual_seed(seed)
    M, data = 3 * torch.randn(4, 7, dtype=F64), torch.randn(3, 7, dtype=F64)
    f = tq.Nonlinear(lambda x: (x @ M).sin() * (x @ M).exp(), (4,), data, P.Huber(2.0))
    f += 0.1 * tq.Smooth(lambda x: (5 - x.square().sum(-1)).log() ** 2, (4,))  # NaN far away.
    values, bounds = [], (-0.5, 0.8) if bounded else None
    start = torch.rand(3, 4, dtype=F64) - 0.3
    tq.solve(
        f,
        start,
        method=method,
        bounds=bounds,
        max_iter=12,
        callback=lambda at: values.append(f(at.x)),
    )
    assert never_rises(torch.stack([f(start), *values]), 1e-12)


@pytest.mark.parametrize("size", [6, 200])
def test_phase_retrieval_leaves_the_summit_at_zero(size):
    M = torch.randn(size, 8 * size, dtype=torch.complex128)
    truth = torch.randn(size, dtype=torch.complex128)

    def intensities(x):
        return (x @ M).abs() ** 2

    result = tq.solve(tq.Nonlinear(intensities, (size,), intensities(truth)))
    phase = (result.x.conj() @ truth).sgn()
    assert result.converged and relative(phase * result.x, truth) < 1e-6


@pytest.mark.parametrize(
    "cost", [lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, lambda x: x.prod() + (x**4).sum()]
)
def test_smooth_leaves_a_saddle(cost):
    start = torch.zeros(3, dtype=F64)
    result = tq.solve(tq.Smooth(cost, (3,)), start)
    assert result.converged and result.objective < cost(start) - 1e-3


def test_what_has_no_minimum_does_not_converge(recwarn):
    with pytest.warns(tq.ConvergenceWarning):
        assert not tq.solve(tq.Smooth(lambda x: x[0] ** 2 - x[1], (2,)), torch.ones(2)).converged
    with pytest.warns(tq.ConvergenceWarning, match="NaN"):
        result = tq.solve(
            tq.Nonlinear(torch.log, (2,), torch.ones(2, 2)), [[1.0, 1.0], [-1.0, 1.0]]
        )
    assert result.statuses == ("converged", "non_finite")
    assert not recwarn.list  # NumPy's own warnings about infinities must not reach the user.


def test_complex_data_of_several_real_unknowns_under_the_optimizer():
    U, V = tq.unknowns((4, 4), (1,))
    F, size, phase = (
        tq.Fourier((4, 4)),
        1 + torch.rand(4, 4, dtype=F64),
        torch.tensor([0.4], dtype=F64),
    )
    f = tq.Nonlinear(
        lambda x: F(U(x) * (1j * V(x)[..., None]).exp()), U.in_shape, F(size * (1j * phase).exp())
    )
    unknowns = [torch.ones_like(size), torch.zeros_like(phase)]
    optimizer = tq.QMMOptimizer(unknowns, f, max_iter=50)
    while not optimizer.converged:
        optimizer.step()
    assert relative(unknowns[0], size) < 1e-8 and relative(unknowns[1], phase) < 1e-8


def test_smooth_of_a_complex_unknown():
    data = torch.randn(2, 5, dtype=torch.complex128)
    f = tq.Term(tq.Identity((5,)), data) + 3 * tq.Smooth(
        lambda x: (x * x.conj()).real.sum(-1), (5,)
    )
    assert relative(tq.solve(f, stop=TIGHT).x, data / 4) < 1e-8


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] * (-x[1] * TIMES).exp(),
        lambda x: x[:, :1] * (-x[:, 1:] * TIMES).exp(),
        lambda x: (
            torch.stack([torch.ones_like(TIMES), -TIMES], 1) @ torch.stack([x[0].log(), x[1]])
        ).exp(),
    ],
)
def test_a_function_may_take_one_item_or_a_batch(function):
    for batch in [(), (2,), (6,)]:
        data = noisy_decays(*batch)
        x = tq.solve(tq.Nonlinear(function, (2,), data), torch.ones(2, dtype=F64)).x
        assert relative(x, fitted(data)) < 1e-5


def test_a_function_that_holds_a_tensor_for_each_item():
    centres, start = torch.rand(3, 4, dtype=F64), torch.ones(3, 4, dtype=F64)
    assert (
        relative(
            tq.solve(tq.Smooth(lambda x: (x - centres).cosh().sum(-1), (4,)), start).x, centres
        )
        < 1e-4
    )
    f = tq.Nonlinear(lambda x: (x - centres).sinh(), (4,), batch=3)
    assert relative(tq.solve(f, start).x, centres) < 1e-8
    with pytest.raises(ValueError, match="batch=3"):
        tq.solve(tq.Nonlinear(lambda x: (x - centres).sinh(), (4,)), start)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x - 1).log().cumsum(0),
        lambda x: (x - 1000).relu().cumsum(0),
        lambda x: x / x.mean(),
        lambda x: (x - x.mean()).exp(),
        lambda x: x.mul_(2).roll(1, 0),
    ],
)
def test_a_function_of_one_item_is_never_given_a_batch(function):
    x = torch.rand(3, 64, 64, dtype=F64) + torch.tensor([2, 10, 2000]).view(3, 1, 1)
    expected = torch.stack([function(item.clone()).square().sum() for item in x])
    assert relative(tq.Nonlinear(function, (64, 64))(x), expected) < 1e-12
    inside = torch.func.grad(lambda w: w * tq.Nonlinear(function, (64, 64))(x).sum())
    assert relative(inside(torch.ones((), dtype=F64)), expected.sum()) < 1e-12


def test_a_function_that_could_be_either_must_be_told():
    x = torch.rand(4, 4)
    with pytest.raises(ValueError, match="batched=False or batched=True"):
        tq.Nonlinear(lambda v: v.cumsum(1), (4, 4))
    for batched in (False, True):
        f = tq.Nonlinear(lambda v: v.cumsum(1), (4, 4), batched=batched)
        assert relative(f(x), x.cumsum(1 - batched).square().sum()) < 1e-6


def test_a_sum_over_a_tensor_for_each_item_is_refused():
    weights = torch.rand(3, 1, 4)
    with pytest.raises(ValueError, match="each of the 3 items"):
        tq.Smooth(lambda x: (weights * x**2).sum(), (1, 4))(torch.rand(3, 1, 4))


def test_one_number_for_each_item():
    f = tq.Nonlinear(lambda x: x.square().sum(-1), (1,), [4.0, 9.0])
    assert relative(tq.solve(f, [1.0]).x, torch.tensor([[2.0], [3.0]])) < 1e-8


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, cotangent):
        return cotangent * ctx.saved_tensors[0].exp()


def test_a_function_without_second_derivatives_is_solved_but_not_differentiated():
    data = torch.tensor([1.5, 3.0], dtype=F64, requires_grad=True)
    x = tq.solve(tq.Nonlinear(lambda v: Once.apply(v) + v, (2,), data)).x
    assert relative((x.exp() + x).detach(), data.detach()) < 1e-10
    with pytest.raises(NotImplementedError, match="second derivatives"):
        x.sum().backward()


def network():
    layers = nn.Unflatten(1, (1, -1)), nn.Conv2d(1, 3, 3), nn.Softplus(), nn.Conv2d(3, 1, 1)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())


@pytest.mark.parametrize("bounds", [None, (0.3, None)])
def test_gradcheck_through_a_network_and_a_model(bounds):
    net = network().double()
    names = [name for name, _ in net.named_parameters()]

    def minimum(data, rate, *weights):
        given = dict(zip(names, weights, strict=True))
        prior = tq.Smooth(lambda x: torch.func.functional_call(net, given, x), (4, 4))
        fit = tq.Nonlinear(lambda x: x + rate * x**3, (4, 4), data, P.MinimalSurfaces())
        result = tq.solve(fit + 5 * prior, data.detach(), stop=TIGHT, bounds=bounds)
        return result.x, result.objective

    inputs = torch.rand(2, 4, 4, dtype=F64), torch.tensor(0.5, dtype=F64), *net.parameters()
    assert torch.autograd.gradcheck(
        minimum, [v.detach().requires_grad_() for v in inputs], fast_mode=True
    )


def test_inference_mode_and_a_checkpoint(tmp_path):
    residuals, start, _ = PROBLEMS["osborne_1"]
    f = tq.Nonlinear(residuals, (5,))
    whole = tq.solve(f, start)
    with torch.inference_mode():
        assert torch.equal(tq.solve(tq.Nonlinear(residuals, (5,)), start.clone()).x, whole.x)
    tq.solve(f, start, max_iter=4, checkpoint=tmp_path / "run.npz")
    assert torch.equal(tq.solve(f, start, checkpoint=tmp_path / "run.npz").x, whole.x)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: tq.Nonlinear("exp", (2,)), TypeError, "function or a module"),
        (lambda: tq.Nonlinear(decay, (2,), torch.ones(5)), ValueError, r"must end in \(6,\)"),
        (lambda: tq.Nonlinear(lambda x: x @ torch.ones(3), (2,)), ValueError, "takes neither"),
        (lambda: tq.Nonlinear(lambda x: np.exp(x.numpy()), (2,)), TypeError, "in torch"),
        (lambda: tq.Nonlinear(nn.Dropout(), (50,)), ValueError, "eval"),
        (lambda: tq.Smooth(torch.exp, (2,)), ValueError, "not one number"),
        (lambda: tq.Smooth(lambda x: 1j * x.sum(), (2,)), TypeError, "real numbers"),
        (lambda: tq.solve(tq.Nonlinear(lambda x: x.detach(), (2,))), TypeError, "cannot follow"),
        (
            lambda: tq.Nonlinear(torch.exp, (2,)).surrogate(torch.ones(2)),
            TypeError,
            "give f itself",
        ),
    ],
)
def test_a_mistake_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_detached_part_is_named():
    f = tq.Nonlinear(lambda x: x + x.detach().exp(), (2,), torch.full((2,), 3.0, dtype=F64))
    with pytest.warns(UserWarning, match="detach nothing"):
        tq.solve(f, max_iter=0)
