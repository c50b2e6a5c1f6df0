"""Several unknowns, and channels that share their edges."""

import pytest
import torch
from helpers import F64, autograd_gradient, relative

import torchqmm as tq

SHAPE, TIGHT = (9, 8), tq.stopping.Stationarity(1e-8)
U, V = tq.unknowns(SHAPE, (2, *SHAPE))


def generalized_variation(data):
    norm = tq.potentials.SmoothedIdentity(0.05)
    f = tq.Term(U, data) + tq.Term(tq.Gradient(SHAPE) @ U - V, None, norm, 0.3)
    return f + tq.Term(tq.SymmetricGradient(SHAPE) @ V, None, norm, 0.6)


def test_a_ramp_costs_nothing():
    ramp = torch.arange(9, dtype=F64)[:, None] / 3 - torch.arange(8) / 2
    assert relative(U(tq.solve(generalized_variation(ramp), stop=TIGHT).x), ramp) < 1e-6


def test_the_optimizer_updates_each_in_place_and_resumes():
    f = generalized_variation(torch.randn(3, *SHAPE, dtype=F64))
    expected = tq.solve(f, bounds=U.bounds(0, None), stop=TIGHT).x
    assert U(expected).min() == 0 and V(expected).min() < 0

    def started():
        u, v = torch.zeros(3, *SHAPE, dtype=F64), torch.zeros(3, 2, *SHAPE, dtype=F64)
        return u, v, tq.QMMOptimizer([u, v], f, bounds=U.bounds(0, None), stop=TIGHT)

    (*_, first), (u, v, optimizer) = started(), started()
    first.step()
    optimizer.load_state_dict(first.state_dict())
    v += 1
    while not optimizer.converged:
        optimizer.step()
    assert relative(u, U(expected)) < 1e-5 and relative(v, V(expected)) < 1e-4


def test_unknowns_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="do not make up"):
        tq.QMMOptimizer([*torch.zeros(2, *SHAPE)], generalized_variation(torch.zeros(SHAPE)))


@pytest.mark.parametrize("shape", [(7,), (5, 6), (3, 4, 5)])
def test_channels_share_one_norm(shape):
    G, x = tq.Gradient(shape, 0.5), torch.randn(2, 3, *shape, dtype=F64)
    f = tq.Term(tq.Channels(G, 3), None, tq.potentials.Lorentzian(2.0))

    def formula(x):
        return (G(x).square().sum((1, 2)) / 4).log1p().flatten(1).sum(1)

    assert relative(f.surrogate(x).value, formula(x)) < 1e-13
    assert relative(f.surrogate(x).gradient, autograd_gradient(formula, x)) < 1e-13
