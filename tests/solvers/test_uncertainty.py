"""`tq.uncertainty` against the covariance of a linear solution, and against repeated data."""

import pytest
import torch
from helpers import relative

import torchqmm as tq

N = 1000


def rms(values):
    return float(values.square().mean().sqrt())


def smoothing(data, weight=1.0):
    return tq.Term(tq.Identity((N,)), data, weight=weight) + tq.Term(tq.Gradient((N,)), weight=4.0)


@pytest.mark.parametrize("noise", [None, "given"])
def test_a_linear_solution_has_the_spread_of_its_covariance(noise):
    sigma = torch.linspace(0.1, 0.4, N, dtype=torch.float64)
    weight, truth = 0.04 / sigma**2, torch.linspace(0, 3, N, dtype=torch.float64).sin()
    f = smoothing(truth + sigma * torch.randn(N), weight)
    D = torch.eye(N, dtype=torch.float64).diff(dim=0)
    gain = torch.linalg.solve(weight.diag() + 4 * D.T @ D, weight.diag())
    told = tq.uncertainty(f, tq.solve(f).x, draws=200, noise=noise and sigma)
    assert relative(told, (gain * sigma).norm(dim=1)) < (0.07 if noise else 0.15)


def test_each_item_of_a_batch_has_its_own_noise_and_f_keeps_its_data():
    data = torch.tensor([[0.1], [1.0]]) * torch.randn(2, N)
    f = smoothing(data.clone())
    told = tq.uncertainty(f, x := tq.solve(f).x)
    assert told.shape == (2, N) and rms(told[1]) / rms(told[0]) == pytest.approx(10, rel=0.25)
    assert torch.equal(f.terms[0].data, data) and torch.equal(told, tq.uncertainty(f, x))
    assert not torch.equal(told, tq.uncertainty(f, x, seed=1))


def test_it_follows_correlated_noise_through_total_variation():
    truth, edges = torch.zeros(40, 40), tq.potentials.SmoothedIdentity(0.01)
    truth[10:30, 10:30] = 1
    white = torch.randn(25, 40, 42)
    data = truth + 0.06 * (white[..., 2:] + white[..., 1:-1] + white[..., :-2])

    def objective(data):
        regularizer = tq.Term(tq.Gradient((40, 40)), potential=edges, weight=0.1)
        return tq.Term(tq.Identity((40, 40)), data) + regularizer

    solutions = tq.solve(objective(data)).x
    told = tq.uncertainty(objective(data[0]), solutions[0])
    assert rms(told) == pytest.approx(rms(solutions.std(0)), rel=0.25)


def test_counts_are_drawn_anew():
    f = tq.Emission(tq.Identity((N,)), torch.poisson(torch.full((N,), 100.0)))
    assert rms(tq.uncertainty(f, tq.solve(f).x)) == pytest.approx(10, rel=0.1)


def test_complex_data_have_complex_noise():
    data = torch.randn(4000, dtype=torch.complex64)
    f = tq.Term(tq.Identity((4000,)), data) + tq.Term(tq.Identity((4000,)))
    for noise in (None, 1.0):
        assert rms(tq.uncertainty(f, tq.solve(f).x, noise=noise)) == pytest.approx(0.5, rel=0.1)


def test_what_it_cannot_tell_is_refused():
    f = tq.Term(tq.Identity((N,)), data := torch.randn(N))
    with pytest.raises(ValueError, match="give that as `noise`"):
        tq.uncertainty(f, data)
    with pytest.raises(ValueError, match="no data"):
        tq.uncertainty(tq.Term(tq.Identity((N,))), data)
    with pytest.raises(ValueError, match="draws"):
        tq.uncertainty(f, data, draws=1)


def test_it_takes_what_solve_takes():
    f = tq.Term(tq.Identity((N,)), torch.randn(N)) + tq.Term(tq.Identity((N,)))
    result = tq.solve(f, x0=(start := torch.ones(N)))
    usual = tq.uncertainty(f, result.x, noise=1.0)
    assert torch.equal(tq.uncertainty(f, result.x.numpy(), noise=1.0, x0=start), usual)
    with pytest.raises(TypeError, match="give its `x`"):
        tq.uncertainty(f, result)
    with pytest.raises(ValueError, match="must end in"):
        tq.uncertainty(f, result.x[1:])
