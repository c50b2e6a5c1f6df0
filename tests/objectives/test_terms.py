import math

import pytest
import torch
from helpers import F64, autograd_gradient, dense, relative
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq
from torchqmm import potentials as P
from torchqmm.schedules import Geometric, Linear, Schedule

KINDS = [
    getattr(P, name) for name in P.__all__ if name not in ("Blend", "Potential", "check_admissible")
]


@given(st.sampled_from(KINDS), st.integers(0, 10**6), st.floats(-3, 2))
def test_the_surrogate_touches_f_and_lies_above_it(kind, seed, log_step):
    torch.manual_seed(seed)

    def weights(*shape):
        return 10 ** (6 * torch.rand(shape, dtype=F64) - 3)

    G, F = tq.Gradient((5, 6)), tq.Framelet((5, 6))
    f = (
        tq.Term(tq.Identity((5, 6)), torch.randn(2, 5, 6, dtype=F64), kind(0.7), weights(5, 6))
        + tq.Term(G, potential=kind(0.3), weight=weights(2, 1, 5, 6))
        + tq.Term(G, torch.randn(2, 5, 6, dtype=F64), kind(torch.rand(2, 1, 1, 1) + 0.1))
        + tq.Term(F, potential=kind(0.1), weight=0.2)
    )
    x, d = torch.randn(2, 2, 5, 6, dtype=F64)
    d *= 10**log_step
    s = f.surrogate(x)
    assert relative(s.value, f(x)) < 1e-13
    assert relative(s.gradient, autograd_gradient(f, x)) < 1e-12
    above = s.value + ((s.gradient + s.curvature(d) / 2) * d).sum((1, 2))
    assert (f(x + d) <= above * (1 + 1e-13)).all()


def test_the_diagonal_is_the_curvatures():
    f = tq.Term(tq.Gradient((4, 5)), potential=P.Huber(0.5)) + tq.Term(
        tq.Framelet((4, 5)), weight=3
    )
    s = f.surrogate(torch.randn(4, 5, dtype=F64))
    matrix = dense(lambda basis: torch.stack([s.curvature(e) for e in basis]), (4, 5))
    assert relative(s.diagonal.flatten(), matrix.diagonal()) < 1e-14


def test_gradient_components_share_one_norm():
    x = torch.tensor([[0.0, 3.0], [4.0, 3.0]], dtype=F64)
    term = tq.Term(tq.Gradient((2, 2)), potential=P.SmoothedIdentity(1e-9))
    assert term(x) == pytest.approx(5 + 1)
    assert tq.Term(term.operator, potential=term.potential, group_dims=0)(x) == pytest.approx(8)
    assert term(1e200 * x) == pytest.approx(6e200)


def test_the_papers_continuation_schemes():
    t, delta, p = torch.tensor([0.004], dtype=F64), 1e-3, 20
    delta_p, kappa = delta * (100 - 99 * p / 50), p / 50

    def relaxed(potential, weight=1.0):
        return tq.Term(tq.Identity((1,)), potential=potential, weight=weight)(t, step=p)

    identity = P.SmoothedIdentity(Linear(100 * delta, delta, 50))
    assert relaxed(identity, 1 / delta) == pytest.approx(
        delta_p / delta * (math.hypot(1, t / delta_p) - 1)
    )
    root = (delta**2 + t**2) ** 0.25 - delta**0.5
    expected = kappa * root + (1 - kappa) * (math.hypot(delta_p, t) - delta_p)
    assert relaxed(P.Blend(identity, P.SmoothedPower(delta), Linear(0, 1, 50))) == pytest.approx(
        float(expected)
    )
    sharp = P.Blend(P.MinimalSurfaces(delta), P.Lorentzian(delta), Linear(0, 1, 50))
    assert relaxed(sharp) == pytest.approx(kappa * math.log(17) + (1 - kappa) * (17**0.5 - 1))
    assert relaxed(None, Geometric(100, 1, 40)) == pytest.approx(10 * 0.004**2)
    assert relaxed(None, Schedule(lambda step: step + 1, 5)) == pytest.approx(6 * 0.004**2)


def test_data_of_weight_zero_may_be_nan():
    f = tq.Term(tq.Identity((2,)), torch.tensor([math.nan, 2]), weight=torch.tensor([0.0, 1]))
    assert tq.solve(f).x.tolist() == [0, 2]


def test_an_objective_moves_as_a_module():
    f = tq.Term(tq.Identity((2,)), torch.ones(2), P.Huber(torch.tensor(1.0)), torch.ones(2))
    assert tq.solve(sum([f, tq.Term(tq.Gradient((2,)))]).double()).x.dtype == F64
    assert all(buffer.dtype == F64 for buffer in f.buffers())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda G: tq.Term(G, weight=-1), "nonnegative"),
        (lambda G: tq.Term(G, weight=Linear(-1, 1, 3)), "nonnegative"),
        (lambda G: tq.Term(G, potential=P.Huber(0)), "positive"),
        (lambda G: tq.Term(G, potential=P.Huber), "instance"),
        (lambda G: tq.Term(G, torch.full((2, 3, 4), math.inf)), "weight zero"),
        (lambda G: tq.Term(G, None, P.Huber(), torch.ones(2, 3, 4)), "one value for each norm"),
        (lambda G: tq.Term(G) + tq.Term(tq.Identity((3,))), "one input shape"),
        (lambda G: tq.Term(G, torch.ones(5, 2, 3, 4), weight=torch.ones(6, 1, 1, 1)), "batch"),
        (lambda G: tq.Term(torch.eye(3)), "SparseMatrix"),
    ],
)
def test_bad_terms_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(tq.Gradient((3, 4)))
