"""Counts, against their formulas and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import F64, autograd_gradient, relative, slow, turn
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq

SIZE, TIGHT = 12, tq.stopping.Stationarity(1e-8)
A = tq.Projector(tq.ParallelBeam(turn(10, torch.pi) + 0.1, 13), (SIZE, SIZE))
TRUTH = tq.phantoms.shepp_logan((SIZE, SIZE), F64).clamp(min=0)


def counted(kind, background, level=1.0):
    """The term, and its formula."""

    def mean(x):
        return (A(x) if kind == "emission" else 20 * level * (-A(x)).exp()) + background

    counts = torch.poisson(mean(TRUTH * (2 * level if kind == "emission" else 1)))
    if kind == "emission":
        term = tq.Emission(A, counts, background)
    else:
        term = tq.Transmission(A, counts, 20 * level, background)
    return term, lambda x: (mean(x) - counts * mean(x).clamp(min=1e-300).log()).sum()


def edges(weight=0.3, scale=0.1):
    return tq.Term(tq.Gradient((SIZE, SIZE)), None, tq.potentials.SmoothedIdentity(scale), weight)


CASES = pytest.mark.parametrize(
    ("kind", "background"), [(k, r) for k in ("emission", "transmission") for r in (0.0, 0.7)]
)


@CASES
def test_the_value_and_the_gradient_are_the_formulas(kind, background):
    (f, formula), x = counted(kind, background), torch.rand(SIZE, SIZE, dtype=F64) / 2
    assert (f.data == 0).any()
    for value, gradient in [
        (f(x), autograd_gradient(f, x)),
        (f.surrogate(x).value, f.surrogate(x).gradient),
    ]:
        assert relative(value, formula(x)) < 1e-13
        assert relative(gradient, autograd_gradient(formula, x)) < 1e-12


@CASES
@given(st.floats(-3, 0.5))
def test_the_surrogate_lies_above_for_all_nonnegative_images(kind, background, power):
    f, x = counted(kind, background)[0], 10**power * torch.rand(SIZE, SIZE, dtype=F64)
    at, others = (
        f.surrogate(x),
        torch.rand(20, SIZE, SIZE, dtype=F64) * torch.logspace(-6, 1, 20)[:, None, None],
    )
    for d in (*(others - x), -x, 1e-3 * x):
        assert f(x + d) <= at.value + (d * (at.gradient + at.curvature(d) / 2)).sum() + 1e-9


@CASES
@pytest.mark.parametrize("method", [None, slow("qmm"), slow("3mg")])
def test_the_minimum_is_scipys_and_the_way_there_never_rises(kind, background, method):
    term, formula = counted(kind, background)

    def both(v):
        x = torch.tensor(v).view(SIZE, SIZE).requires_grad_()
        value = formula(x) + edges()(x)
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    options = {"ftol": 0, "gtol": 1e-9}
    theirs = scipy.optimize.minimize(
        both, np.full(SIZE**2, 0.3), jac=True, bounds=[(1e-12, None)] * SIZE**2, options=options
    )
    ours = tq.solve(
        term + edges(), torch.zeros_like(TRUTH), method=method, bounds=(0, None), stop=TIGHT
    )
    assert abs(float(ours.objective) - theirs.fun) < 1e-7 and np.allclose(
        ours.x.flatten(), theirs.x, atol=1e-3
    )
    assert ours.history.objective.diff().max() < 1e-9
    assert relative(ours.history.objective[-1], ours.objective) < 1e-12


@pytest.mark.parametrize("kind", ["emission", "transmission"])
@pytest.mark.parametrize("level", [0.03, 1, 1e5])
def test_float32_converges_at_any_dose(kind, level):
    f = counted(kind, 0.0, level)[0] + (
        edges(0.3 / level**0.25, 0.1 * level) if kind == "emission" else edges(0.3 * level**0.5)
    )
    best = tq.solve(f, bounds=(0, None), stop=TIGHT).x
    assert relative(tq.solve(f.float(), bounds=(0, None)).x, best) < 5e-3


def test_batch_items_are_alone_and_may_have_no_counts():
    counts = torch.stack([counted("emission", 0.0)[0].data, torch.zeros(A.out_shape)])
    result = tq.solve(tq.Emission(A, counts) + edges(), stop=TIGHT)
    assert result.converged and not result.x[1].any()
    assert relative(result.x[0], tq.solve(tq.Emission(A, counts[0]) + edges(), stop=TIGHT).x) < 1e-9


@pytest.mark.parametrize("kind", ["emission", "transmission"])
def test_the_optimizer_follows_new_counts(kind):
    f, x = counted(kind, 0.0)[0] + edges(), torch.zeros_like(TRUTH)
    optimizer = tq.QMMOptimizer([x], f, stop=TIGHT)
    first = optimizer.step()
    optimizer.step()
    f.terms[0].data += 1
    while not optimizer.converged:
        value = optimizer.step()
    assert relative(x, tq.solve(f, stop=TIGHT).x) < 1e-5 and relative(value, f(x)) < 1e-12
    assert relative(optimizer.history.objective[1], first) < 1e-12


@pytest.mark.parametrize("make", [tq.Emission, lambda B, y, r: tq.Transmission(B, y, 9 * r, r)])
def test_implicit_gradients(make):
    B = tq.Convolution((6,), [0.2, 0.5, 0.3])
    inputs = torch.tensor([[1, 4, 9, 2, 0.1, 0.2], [0.5, 1, 1, 2, 1, 2]], dtype=F64)

    def minimum(counts, background):
        f = make(B, counts, background) + tq.Term(tq.Gradient((6,)), weight=0.1)
        return tq.solve(f, bounds=(0, None), stop=tq.stopping.Stationarity(1e-13)).x

    assert torch.autograd.gradcheck(minimum, [each.clone().requires_grad_() for each in inputs])


@pytest.mark.parametrize("kind", ["emission", "transmission"])
def test_the_derivatives_with_respect_to_no_counts_and_no_background(kind):
    u, counts, background = (torch.tensor(v, dtype=F64) for v in ([1, 2, 3], [0, 0, 4], [0, 1, 0]))
    inputs, B = (counts.requires_grad_(), background.requires_grad_()), tq.Identity((3,))
    if kind == "emission":
        f, mean = tq.Emission(B, *inputs), u + background
    else:
        f, mean = tq.Transmission(B, counts, 5.0, background), 5 * (-u).exp() + background
    expected = torch.autograd.grad((mean - counts * mean.log()).sum(), inputs)
    for ours, theirs in zip(torch.autograd.grad(f(u), inputs), expected, strict=True):
        assert relative(ours, theirs) < 1e-12


def test_the_value_is_exact_far_from_any_fit():
    f = tq.Transmission(tq.Identity((2,)), [1e-3, 0.0], 1e9)
    assert (
        relative(f(torch.zeros(2, dtype=F64)), 2e9 - 1e-3 * torch.tensor(1e9, dtype=F64).log())
        < 1e-13
    )


@pytest.mark.parametrize("kind", ["emission", "transmission"])
def test_a_slab_of_bins_does_not_depend_on_the_others(kind):
    counts = torch.tensor([[0, 0, 0], [0, 1, 0], [9, 0, 30]], dtype=F64)
    blank, u = torch.tensor([[0], [0.5], [40]], dtype=F64), torch.rand(3, 3, dtype=F64)

    def seen(rows):
        B = tq.Identity(u[rows].shape)
        f = tq.Emission(B, counts[rows])
        f = f if kind == "emission" else tq.Transmission(B, counts[rows], blank[rows])
        (part,) = f.point_at(u[rows])[0].parts
        bound = part.along(u[rows][None], (-0.5, 1.0))()
        sums = torch.cat([part.value, part.flat.constant, bound, part.misfit(), part.data_size()])
        return sums, torch.cat([part.derivative, part.q, part.unexplained()])

    sums, bins = zip(*(seen(slice(k, k + 1)) for k in range(3)), strict=True)
    assert relative(sum(sums), seen(slice(3))[0]) < 1e-14
    assert relative(torch.cat(bins, 1), seen(slice(3))[1]) < 1e-14


def test_a_checkpoint_continues_exactly_and_an_older_residual_is_not_trusted(tmp_path):
    f, path = counted("transmission", 0.0, 0.03)[0] + edges(), tmp_path / "run.npz"
    tq.solve(f, max_iter=4, checkpoint=path)
    assert torch.equal(tq.solve(f, max_iter=8, checkpoint=path).x, tq.solve(f, max_iter=8).x)
    point = f.point_at(TRUTH)[0]
    older = [[each + 1 for each in state[:-1]] for state in point.state()]
    assert torch.equal(point.restored(older).gradient, point.gradient)


def test_bad_input_is_named():
    B = tq.Identity((2,))
    for make, words in [
        (lambda: tq.Emission(B, [1, -1]), "cannot be negative"),
        (lambda: tq.Emission(B, [1, 1], -1), "background must be"),
        (lambda: tq.Emission(B, [1, 1], torch.ones(3)), "does not broadcast"),
        (lambda: tq.Transmission(B, [1, 1], 0), "blank is zero"),
        (lambda: tq.solve(tq.Emission(tq.Fourier((2,)), [1, 1])), "real operator"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            make()
