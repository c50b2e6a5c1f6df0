"""Data terms that are written here, against autograd and Newton's method on dense matrices."""

import pytest
import torch
from helpers import F64, autograd_gradient, relative, turn

import torchqmm as tq
from torchqmm.objectives.data_terms.base import DataTerm

SHAPE, TIGHT = (6, 6), tq.stopping.Stationarity(1e-12)
A = tq.Projector(tq.ParallelBeam(turn(8, torch.pi) + 0.1, 7), SHAPE)
SMOOTH = tq.Term(tq.Gradient(SHAPE), weight=0.2)


class Saturated(DataTerm):
    """Least squares for a detector that saturates: at its ceiling, any higher prediction fits."""

    @staticmethod
    def derivatives(u, data, ceiling):
        active = ((data < ceiling) | (u < data)).to(u.dtype)
        error = active * (u - data)
        return error**2, 2 * error, 2 * active

    @staticmethod
    def curvature_bound(u, lowest, highest, data, ceiling):
        return torch.full_like(u, 2)


class LogLink(DataTerm):
    """Counts whose mean is exp(A x). Its curvature grows with u, so the bound needs `highest`."""

    @staticmethod
    def derivatives(u, counts):
        return u.exp() - counts * (1 + u - counts.log()), u.exp() - counts, u.exp()

    @staticmethod
    def curvature_bound(u, lowest, highest, counts):
        return highest.exp()

    @staticmethod
    def usual_curvature(u, counts):
        return u.exp().maximum(counts)


def made(kind):
    """The term, and its formula."""
    clean = A(torch.rand(SHAPE, dtype=F64) / 2)
    weight = 0.5 + torch.rand(A.out_shape, dtype=F64)
    if kind is Saturated:
        data = (clean + 0.1 * torch.randn_like(clean)).clamp(max=1.5)
        assert 0.1 < (data == 1.5).double().mean() < 0.9

        def costs(u):
            return torch.where(data < 1.5, u - data, (u - data).clamp(max=0)) ** 2

        return Saturated(A, data, weight=weight, ceiling=1.5), lambda x: (
            weight * costs(A(x))
        ).sum()
    data = 1 + torch.poisson(clean.exp())

    def deviance(x):
        return (weight * (A(x).exp() - data - data * (A(x) - data.log()))).sum()

    return LogLink(A, data, weight=weight), deviance


KINDS = pytest.mark.parametrize("kind", [Saturated, LogLink])


@KINDS
def test_the_value_the_gradient_and_the_hessian_are_autograds(kind):
    (f, formula), (x, v) = made(kind), torch.rand(2, *SHAPE, dtype=F64) / 2
    assert relative(f(x), formula(x)) < 1e-13 and relative(f.surrogate(x).value, f(x)) < 1e-13
    for gradient in (autograd_gradient(f, x), f.surrogate(x).gradient):
        assert relative(gradient, autograd_gradient(formula, x)) < 1e-12
    (part,) = f.point_at(x)[0].parts
    second = torch.autograd.functional.hvp(formula, x, v)[1]
    assert relative(part.hessian()(v[None])[0], second) < 1e-12


@KINDS
@pytest.mark.parametrize("method", [None, "qmm", "3mg"])
def test_the_minimum_is_newtons_and_the_way_there_never_rises(kind, method):
    term, formula = made(kind)

    def dense(v):
        return formula(v.view(SHAPE)) + SMOOTH(v.view(SHAPE))

    x = torch.full((36,), 0.3, dtype=F64)
    for _ in range(12):
        hessian = torch.autograd.functional.hessian(dense, x)
        x = x - torch.linalg.solve(hessian, autograd_gradient(dense, x))
    result = tq.solve(
        term + SMOOTH, method=method, stop=tq.stopping.Stationarity(1e-8), max_iter=200
    )
    assert result.converged and relative(result.x.flatten(), x) < 1e-5
    assert result.history.objective.diff().max() < 1e-9


def test_implicit_gradients_reach_the_data():
    B = tq.Convolution((5,), [0.2, 0.5, 0.3])

    def minimum(data):
        return tq.solve(LogLink(B, data) + tq.Term(tq.Gradient((5,)), weight=0.1), stop=TIGHT).x

    assert torch.autograd.gradcheck(
        minimum, (1 + torch.rand(5, dtype=F64)).requires_grad_(), fast_mode=True
    )


def test_bad_arrays_are_named():
    B = tq.Identity((2,))
    for ceiling, words in [
        (torch.nan, "ceiling must be finite"),
        ([1, 2, 3], "a ceiling of shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            Saturated(B, [1.0, 2.0], ceiling=ceiling)
