import dataclasses

import pytest
import torch
from helpers import F64, small_ct

import torchqmm as tq
from torchqmm.composite import Smooth, minimize


def descent(power, lipschitz, iterations, start=1.0):
    h = Smooth(lambda x: (x**power).sum(-1), lipschitz)
    x0 = torch.tensor(start, dtype=F64)[..., None]
    return minimize(h, x0, stop=tq.stopping.GradientNorm(0), max_iter=iterations)


@pytest.mark.parametrize("lipschitz", [4, 50])
def test_a_square_converges_linearly(lipschitz):
    result = descent(2, lipschitz, 60)
    found = tq.diagnose(result)
    assert (found.convergence, found.exponent, found.monotone) == ("linear", 0.5, True)
    assert found.rate == pytest.approx(1 - 2 / lipschitz)
    assert found.path_length == pytest.approx(1 - float(result.x))


@pytest.mark.parametrize(("power", "lipschitz"), [(4, 12), (4, 100), (6, 30)])
def test_higher_powers_converge_sublinearly(power, lipschitz):
    found = tq.diagnose(descent(power, lipschitz, 150))
    assert found.convergence == "sublinear"
    assert found.rate == pytest.approx(1 / (power - 2), abs=0.03)
    assert found.exponent == pytest.approx(1 - 1 / power, abs=0.01)


@pytest.mark.parametrize(("lipschitz", "iterations"), [(4, 0), (4, 6), (1e5, 50)])
def test_too_few_iterations_are_called_that(lipschitz, iterations):
    found = tq.diagnose(descent(2, lipschitz, iterations))
    assert found.convergence is found.rate is found.exponent is None
    assert "too few iterations to tell" in str(found)


def test_each_item_has_its_own_diagnosis():
    result = descent(2, 4, 40, [0.0, 3.0])
    assert tq.diagnose(result, 0).path_length == 0
    assert tq.diagnose(result).path_length == pytest.approx(3)


def test_the_smooth_solvers_are_diagnosed_too():
    assert tq.diagnose(tq.solve(small_ct(), method="qmm")).convergence == "linear"
    relaxed = small_ct() + tq.Term(
        tq.Identity((20, 20)), weight=tq.schedules.Schedule(lambda k: 1e3 * (k == 3), 5)
    )
    result = tq.solve(relaxed, max_iter=20)
    assert tq.diagnose(result).monotone
    unaware = dataclasses.replace(result.history, continuation=0)
    assert not tq.diagnose(dataclasses.replace(result, history=unaware)).monotone


def test_sound_surrogates_pass_the_check():
    f = small_ct(tq.potentials.Lorentzian(0.1))
    assert tq.check_surrogate(f.surrogate, torch.rand(2, 20, 20, dtype=F64), f) is None


@pytest.mark.parametrize(
    ("offset", "tilt", "stiffest", "message"),
    [(1e-3, 0, 100, "does not touch"), (0, 0.01, 100, "gradient"), (0, 0, 90, "curvature")],
)
def test_each_fault_of_a_surrogate_is_named(offset, tilt, stiffest, message):
    weights = torch.ones(500, dtype=F64).index_fill(0, torch.tensor(0), 100)
    claimed = torch.full_like(weights, 2).index_fill(0, torch.tensor(0), stiffest)

    def f(x):
        return (weights * x**2).sum() / 2

    def surrogate(x):
        return tq.Surrogate(f(x) + offset, weights * x + tilt, lambda d: claimed * d)

    with pytest.raises(ValueError, match=message):
        tq.check_surrogate(
            surrogate, torch.ones(500, dtype=F64).index_fill(0, torch.tensor(0), 0), f
        )
