import dataclasses

import pytest
import torch
from helpers import F64, relative, small_ct

import torchqmm as tq


def wrapped(f, traits):
    fit, edges = f.terms
    A = fit.operator
    own = tq.FunctionOperator(A, A.in_shape, A.out_shape, A.adjoint, traits=traits)
    own.gram_diagonal = A.gram_diagonal
    return tq.Term(own, fit.data) + edges


def test_a_users_operator_with_a_projectors_traits_is_solved_as_one():
    f = small_ct(size=128, views=60, weight=0.3)
    expected, bare = tq.solve(f), tq.solve(wrapped(f, None))
    result = tq.solve(wrapped(f, f.terms[0].operator.traits()))
    assert torch.equal(result.x, expected.x) and result.iterations < 0.7 * bare.iterations
    assert relative(bare.x, expected.x) < 1e-3


@pytest.mark.parametrize("costly", [False, True])
def test_only_a_costly_operator_is_given_float32(costly):
    f, seen = small_ct(size=128, views=20), set()
    g = wrapped(f, dataclasses.replace(f.terms[0].operator.traits(), costly=costly))
    g.terms[0].operator.register_forward_pre_hook(lambda _, x: seen.add(x[0].dtype))
    tq.solve(g, max_iter=3)
    assert seen == ({F64, torch.float32} if costly else {F64})


def test_a_spectrum_speeds_up_an_operator_that_is_no_projector():
    def gain(down, across):
        return 1 / (1e-4 + down**2 + across**2)

    root = gain(torch.fft.fftfreq(64).double()[:, None], torch.fft.rfftfreq(64).double()).sqrt()
    data = torch.randn(64, 64, dtype=F64)

    def solved(traits):
        smooth = lambda x: torch.fft.irfft2(root * torch.fft.rfft2(x))  # noqa: E731
        return tq.solve(
            tq.Term(tq.FunctionOperator(smooth, (64, 64), (64, 64), smooth, traits=traits), data)
        )

    plain, helped = solved(None), solved(tq.Traits(spectrum=gain))
    assert helped.iterations < plain.iterations / 3
    assert relative(helped.x, torch.fft.irfft2(torch.fft.rfft2(data) / root)) < 1e-3


def test_a_misleading_inverse_costs_nothing_but_time():
    f = small_ct()
    result = tq.solve(wrapped(f, tq.Traits(inverse=lambda y: -f.terms[0].operator.adjoint(y))))
    assert relative(result.x, tq.solve(f).x) < 1e-3


def test_traits_pass_through_multiples_and_masks():
    A = small_ct().terms[0].operator
    y = A(torch.rand(1, *A.in_shape))
    assert torch.allclose((4 * A).traits().inverse(4 * y), A.traits().inverse(y))
    masked = (tq.Mask(torch.rand(A.out_shape) < 0.9) @ A).traits()
    assert masked.costly and masked.spectrum and not masked.inverse
    assert (A.T @ A).traits() == tq.Traits()
