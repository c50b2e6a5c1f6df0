"""Beck and Pan (2018)."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import F64, never_rises
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq
from torchqmm.composite import (
    AbsoluteSum,
    Concave,
    Maximum,
    Model,
    Polynomial,
    QuadraticForm,
    Smooth,
    localize,
    minimize,
    stationarity,
)

TWICE_Q2 = torch.tensor(
    [
        [-24, 2, -8, 0, -5, 0, -6],
        [2, -26, 0, -6, 1, -1, -3],
        [-8, 0, -22, -7, 0, 4, -1],
        [0, -6, -7, -18, 5, -1, 1],
        [-5, 1, 0, 5, -34, 0, -3],
        [0, -1, 4, -1, 0, -28, -7],
        [-6, -3, -1, 1, -3, -7, -32],
    ],
    dtype=F64,
)
CUBIC = Polynomial({(2, 1, 0): 2, (0, 3, 0): 5, (1, 0, 2): 5, (0, 0, 3): 8})
BOX = torch.tensor([[-100, -78, -123], [1000, 802, 77]], dtype=F64).unbind()


def cubic(x):
    a, b, c = x.unbind(-1)
    return 2 * a**2 * b + 5 * b**3 + 5 * a * c**2 + 8 * c**3


@pytest.mark.parametrize(
    ("Q", "counts"), [(TWICE_Q2[:5, :5], (32, 12, 20, 4)), (TWICE_Q2 / 2, (124, 42, 86, 2))]
)
def test_table_2(Q, counts):
    vertices = torch.tensor(list(itertools.product([-1, 1], repeat=len(Q))), dtype=F64)
    tangent = Concave(lambda x: ((x @ Q) * x).sum(-1), proximal=1)  # Its S sees only the slope.
    majorizers = tangent, QuadraticForm(Q, "sdp"), QuadraticForm(Q)
    found = [int((stationarity(h, vertices, bounds=(-1, 1)) < 1e-9).sum()) for h in majorizers]
    values = ((vertices @ Q) * vertices).sum(1)
    assert (*found, int((values == values.min()).sum())) == counts


def test_example_14():
    starts = BOX[0] + (BOX[1] - BOX[0]) * torch.rand(400, 3, dtype=F64)
    result = minimize(CUBIC, starts, bounds=BOX, stop=tq.stopping.ObjectiveDecrease(1e-15))
    assert result.objective.min() == pytest.approx(-158_372_760, abs=1e-3)
    assert (result.objective < -158_372_759).double().mean() == pytest.approx(0.75, abs=0.08)
    assert 15 < result.history.inner_iterations.sum(0).double().mean() < 25
    assert torch.allclose(result.objective, cubic(result.x))
    falls = -result.history.objective.diff(dim=0)
    assert (falls >= result.history.stationarity[:-1] - 1e-4).all()  # Their lemma 3.


@given(
    st.dictionaries(
        st.tuples(*[st.integers(0, 2)] * 3), st.integers(-5, 5), min_size=1, max_size=5
    ),
    st.integers(0, 99),
)
def test_a_polynomial_is_majorized_and_its_majorizer_minimized(monomials, seed):
    x, *others = 4 * torch.rand(50, 3, dtype=F64, generator=torch.Generator().manual_seed(seed)) - 2
    h = Polynomial(monomials)

    def f(y):
        return sum(c * (y ** torch.tensor(powers)).prod() for powers, c in monomials.items())

    model = h(x, (-2, 2))
    assert model.value == pytest.approx(float(f(x)))
    assert all(f(y) - 1e-9 <= model.bound(y) >= model.bound(model.minimizer) - 1e-9 for y in others)


def test_sums_of_majorizers_touch_and_dominate():
    Q = torch.randn(4, 4, dtype=F64)
    h = (
        QuadraticForm(Q, "sdp")
        + Concave(lambda x: -x.exp().sum())
        + Smooth(lambda x: x.sin().sum(), 1)
    )
    x = torch.rand(4, dtype=F64)
    assert (
        tq.check_surrogate(
            lambda y: h(y, (-1, 1)), x, lambda y: y @ Q @ y - y.exp().sum() + y.sin().sum()
        )
        is None
    )
    assert h(x, (-1, 1)).minimizer.abs().max() <= 1


def uphill(x):
    return Model(1e-10 * x @ x, lambda y: 1e-10 * y @ y, 2 * x)


def distance(centre):
    return Smooth(lambda x: (x - centre).square().sum(-1), 2)


@pytest.mark.parametrize("accuracy", [0.1, 0.9])
def test_the_smallest_enclosing_circle_by_inexact_steps(accuracy):
    points = torch.tensor([[0, 0], [6, 0], [3, 5], [3, 1], [2, 2]], dtype=F64)
    h = Maximum(map(distance, points))
    iterates = [torch.tensor([9.0, -7.0], dtype=F64)]
    result = minimize(h, iterates[0], accuracy=accuracy, callback=lambda it: iterates.append(it.x))
    assert result.converged
    assert result.x.tolist() == pytest.approx([3, 1.6], abs=1e-6)
    # These majorizers are the functions themselves, so S is the whole way down to the minimum.
    exact = result.history.objective - 3.4**2
    assert (-result.history.objective.diff() >= accuracy * exact[:-1] - 1e-9).all()
    assert (result.history.stationarity >= exact - 1e-9).all()


def test_a_sum_of_absolute_values_in_a_box_is_the_linear_program():
    A, b = torch.randn(12, 3, dtype=F64), 3 * torch.randn(12, dtype=F64)
    pairs = [
        [Concave(lambda x, k=k, s=s: s * (A[k] @ x - b[k]), 0.05) for s in (1, -1)]
        for k in range(12)
    ]
    result = minimize(AbsoluteSum(pairs), torch.zeros(3, dtype=F64), bounds=(-0.5, 0.5))
    rows, limits = np.hstack([torch.cat([A, -A]), -torch.eye(12).repeat(2, 1)]), torch.cat([b, -b])
    box = [(-0.5, 0.5)] * 3 + [(0, None)] * 12
    peer = scipy.optimize.linprog([0] * 3 + [1] * 12, rows, limits.numpy(), bounds=box)
    assert result.objective == pytest.approx(peer.fun, rel=1e-8)
    assert never_rises(result.history.objective)


def test_localization_shrugs_off_outliers_and_each_item_is_its_own():
    anchors, sources = 100 * torch.rand(40, 15, 2, dtype=F64), 100 * torch.rand(40, 2, dtype=F64)
    ranges = (anchors - sources[:, None]).norm(dim=-1) + 0.3 * torch.randn(40, 15)
    ranges[:, :3] = 140 * torch.rand(40, 3)
    ranges = ranges.abs()
    result = localize(anchors, ranges)
    assert result.converged
    fits = [
        scipy.optimize.least_squares(lambda x, a=a, r=r: np.hypot(*(a - x).T) - r, a.mean(0)).x
        for a, r in zip(anchors.numpy(), ranges.numpy(), strict=True)
    ]
    errors = [(x - sources).norm(dim=1).median() for x in (result.x, torch.tensor(np.array(fits)))]
    assert 8 * errors[0] < errors[1]
    assert torch.allclose(localize(anchors[7], ranges[7]).x, result.x[7], atol=1e-2)


def test_a_missing_range_is_no_measurement():
    anchors = torch.tensor([[0, 0, 0], [4, 0, 0], [0, 4, 0], [0, 0, 4], [9, 9, 9]], dtype=F64)
    ranges = (anchors - 1.5).norm(dim=1).index_fill(0, torch.tensor(4), torch.nan)
    assert localize(anchors, ranges).x.tolist() == pytest.approx([1.5] * 3, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: minimize(Concave(torch.sum), x), "no minimum"),
        (lambda x: minimize(Maximum([Concave(torch.sum)]), x), "strongly convex"),
        (lambda x: minimize(CUBIC, x), "3 unknowns"),
        (lambda x: tq.check_surrogate(uphill, x), "higher at its minimizer"),
        (lambda x: localize(torch.eye(2), x), "needs 3 ranges"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(2))


@pytest.mark.parametrize("faulty", [Smooth(lambda x: x.square().sum(), 0.5), uphill])
def test_a_faulty_majorizer_is_not_passed_over(faulty):
    with pytest.warns(tq.ConvergenceWarning, match="objective rose"):
        result = minimize(faulty, torch.ones(2))
    assert result.x.tolist() == [1, 1]


@pytest.mark.parametrize(("offset", "outlier"), [(5e6, 20), (0, 65535)])
def test_neither_map_coordinates_nor_a_wild_range_hide_the_source(offset, outlier):
    anchors, source = np.array([[0, 0], [8, 0], [0, 6], [8, 6], [4, 8]]), np.array([2, 1])
    ranges = [*np.hypot(*(anchors[:4] - source).T), outlier]
    result = localize((anchors + offset).tolist(), ranges)
    assert np.allclose(result.x.numpy() - offset, source, atol=1e-4)
    assert result.objective == pytest.approx(outlier**2 - 53)


def test_anchors_in_a_line_give_one_of_two_sources_and_a_warning():
    with pytest.warns(UserWarning, match="mirror image"):
        x = localize([[0, 0], [4, 0], [8, 0]], [5, 3, 5]).x
    assert x.abs().tolist() == pytest.approx([4, 3], abs=1e-4)


def test_the_check_passes_at_a_zero_and_within_bounds():
    x = torch.zeros(3, dtype=F64)
    assert tq.check_surrogate(Smooth(lambda y: (1 - y.cos()).sum(), 1), x) is None
    assert tq.check_surrogate(Smooth(lambda y: y.cosh().log().sum(), 1), x + 10) is None
    assert tq.check_surrogate(Concave(lambda y: -y.exp().sum()), x, bounds=(-1, 1)) is None


@pytest.mark.slow
def test_localization_converges_at_every_level_of_noise():
    anchors, noise = 10 * torch.rand(9, 12, 3, dtype=F64), 10.0 ** -torch.arange(1.0, 10)
    ranges = (anchors - 4).norm(dim=-1) + noise[:, None] * torch.randn(9, 12)
    result = localize(anchors, ranges + 5 * (torch.arange(12) < 2))
    assert result.converged
    assert ((result.x - 4).norm(dim=1) < 10 * noise + 1e-5).all()
