"""The contract of complex operators, and solving for complex unknowns."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.ndimage
import torch
from helpers import F64, never_rises, relative
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq

C128, TIGHT = torch.complex128, tq.stopping.Stationarity(1e-10)


def random(*shape):
    return torch.randn(shape, dtype=C128)


def dense(function, shape):
    count = math.prod(shape)
    return function(torch.eye(count, dtype=C128).view(count, *shape)).flatten(1).T


def points(count, axes):
    return torch.rand(count, axes, dtype=F64) - 0.5


OPERATORS = {
    "fourier": lambda: tq.Fourier((4, 5)),
    "fourier-1d-masked": lambda: tq.Fourier((7,), torch.rand(7) < 0.6),
    "coils": lambda: tq.Fourier((4, 3), random(3), random(2, 4, 3)),
    "points": lambda: tq.Fourier((4, 5), points=points(9, 2)),
    "points-and-coils": lambda: tq.Fourier((5,), torch.rand(6), random(3, 5), points(6, 1)),
    "convolution": lambda: tq.Convolution((5, 6), random(2, 3)),
    "convolution-fft": lambda: tq.Convolution((5, 6), random(3, 3), "valid", method="fft"),
    "scaled": lambda: (1 - 2j) * tq.Gradient((3, 4)),
    "function": lambda: tq.FunctionOperator(torch.fft.fft2, (3, 4), (3, 4)),
    "after-a-real-one": lambda: tq.Fourier((2, 3, 3)) @ tq.Gradient((3, 3)),
    "stack": lambda: tq.Stack([tq.Identity((3, 4)), tq.Fourier((3, 4))]),
    "real": lambda: tq.Projector(tq.ParallelBeam([0.3, 1.0], 5), (3, 4)),
    "real-convolution": lambda: tq.Convolution((5, 6), np.outer([1, 2], [3, 1, 2])),
}


@pytest.fixture(params=OPERATORS)
def A(request):
    return OPERATORS[request.param]()


def test_the_adjoint_is_the_conjugate_transpose(A):
    assert relative(dense(A.adjoint, A.out_shape), dense(A, A.in_shape).mH) < 1e-12
    assert tq.dot_test(A) < 1e-13 and tq.dot_test(A, dtype=torch.complex64) < 1e-5


def test_a_real_input_loses_nothing(A):
    for function, shape in [(A, A.in_shape), (A.adjoint, A.out_shape)]:
        x = torch.randn(2, *shape, dtype=F64)
        assert relative(function(x), function(x + 0j)) < 1e-14


def test_derivatives(A):
    for function, shape in [(A, A.in_shape), (A.adjoint, A.out_shape)]:
        assert torch.autograd.gradcheck(function, random(*shape).requires_grad_(), fast_mode=True)


def test_gram_diagonal(A):
    weights = torch.rand(2, *A.out_shape, dtype=F64)
    expected = (weights.flatten(1) @ dense(A, A.in_shape).abs() ** 2).view(2, *A.in_shape)
    assert relative(A.gram_diagonal(weights), expected) < (
        0.4 if A.squared_product(weights, True) is None else 1e-12
    )


def test_copies_and_casts_keep_the_imaginary_part(A):
    expected = A(x := random(*A.in_shape))
    for duplicate in (copy.deepcopy(A), pickle.loads(pickle.dumps(A)), A.to(F64)):
        assert relative(duplicate(x), expected) < 1e-14
    single = A.float()(x.to(torch.complex64))
    assert single.dtype == torch.complex64 and relative(single, expected) < 1e-4
    assert A.to("meta").adjoint(A(x.to("meta"))).shape == x.shape


@pytest.mark.parametrize("real", [False, True])
def test_a_ridge_problem_has_the_dense_solution(A, real):
    y, M = random(*A.out_shape), dense(A, A.in_shape)
    normal, right = M.mH @ M + 2 * torch.eye(M.shape[1]), M.mH @ y.flatten()
    expected = torch.linalg.solve(*((normal.real, right.real) if real else (normal, right)))
    f = tq.Term(A, y) + tq.Term(tq.Identity(A.in_shape), weight=2)
    result = tq.solve(f, torch.zeros(A.in_shape, dtype=F64) if real else None, stop=TIGHT)
    assert result.x.dtype == expected.dtype and relative(result.x.flatten(), expected) < 1e-7
    assert relative(result.objective, f(result.x)) < 1e-13


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3))
def test_fourier_is_numpys_centred_transform(shape):
    x, coils, axes = random(*shape), random(2, *shape), tuple(range(1, len(shape) + 1))
    shifted = np.fft.ifftshift((coils * x).numpy(), axes)
    expected = np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)
    assert np.allclose(tq.Fourier(shape, coils=coils)(x), expected, 0, 1e-13)


@pytest.mark.parametrize(("shape", "error"), [((31,), 1e-10), ((12, 17), 1e-10), ((6, 9, 4), 1e-6)])
def test_points_give_the_sum_that_defines_them(shape, error):
    x, places = random(*shape), points(50, len(shape))
    pixels = torch.cartesian_prod(*(torch.arange(n, dtype=F64) - n // 2 for n in shape))
    waves = (-2j * math.pi * places @ pixels.view(x.numel(), -1).T.to(C128)).exp()
    A, expected = tq.Fourier(shape, points=places), waves @ x.flatten() / x.numel() ** 0.5
    assert relative(A(x), expected) < error and relative(A(x.to(torch.complex64)), expected) < 3e-5


def test_a_complex_kernel_is_scipys():
    x, kernel = random(6, 7), random(3, 3)
    assert np.allclose(
        tq.Convolution((6, 7), kernel)(x), scipy.ndimage.convolve(x.numpy(), kernel.numpy())
    )


def test_a_missing_conjugate_is_caught():
    phase = random(4)
    A = tq.FunctionOperator(lambda x: phase * x, (4,), (4,), lambda y: phase * y)
    with pytest.raises(ValueError, match="conjugated"):
        tq.dot_test(A)
    with pytest.raises(ValueError, match="adjoint"):
        tq.solve(tq.Term(A, random(4)))


def test_a_function_of_real_inputs_has_a_real_unknown():
    A, x = tq.FunctionOperator(torch.fft.rfft, (6,), (4,)), torch.rand(6, dtype=F64)
    found = tq.solve(tq.Term(A, A(x)), stop=TIGHT).x
    assert tq.dot_test(A) < 1e-13 and found.dtype == F64 and relative(found, x) < 1e-7


def mri(y, coils, weight=0.3):
    A = tq.Fourier((4, 5), torch.arange(5) != 1, coils)
    edges = tq.potentials.SmoothedIdentity(0.3)
    return tq.Term(A, y, tq.potentials.Green(2.0)) + tq.Term(
        tq.Gradient((4, 5)), None, edges, weight
    )


@pytest.mark.parametrize("method", ["quasi-newton", "qmm", "3mg"])
def test_potentials_see_the_modulus(method):
    y, coils = random(3, 2, 4, 5), random(2, 4, 5)
    f, seen = mri(y, coils, torch.rand(3, 1, 1, 1, dtype=F64)), []
    result = tq.solve(f, method=method, stop=TIGHT, callback=lambda at: seen.append(at.x))
    x = result.x.clone().requires_grad_()
    assert torch.autograd.grad(f(x).sum(), x)[0].abs().max() < 1e-6
    assert never_rises(result.history.objective) and torch.equal(seen[-1], result.x)
    turned = tq.solve(mri(1j * y, coils, f.terms[1].weight), stop=TIGHT).x
    assert relative(turned, 1j * result.x) < 1e-6


def test_the_optimizer_the_surrogate_and_a_function_of_it():
    f, x = mri(random(2, 4, 5), random(2, 4, 5)), torch.zeros(4, 5, dtype=C128)
    optimizer, expected = tq.QMMOptimizer([x], f, stop=TIGHT), tq.solve(f, stop=TIGHT).x
    while not optimizer.converged:
        optimizer.step()
    assert relative(x, expected) < 1e-6
    assert relative(tq.solve(f.surrogate, torch.zeros_like(x), stop=TIGHT).x, expected) < 1e-6
    with pytest.raises(ValueError, match="no bounds"):
        tq.solve(f, bounds=(0, None))


def test_implicit_gradients_of_data_and_coils():
    inputs = random(2, 4, 5).requires_grad_(), random(2, 4, 5).requires_grad_()
    stop = tq.stopping.Stationarity(1e-13)
    assert torch.autograd.gradcheck(
        lambda *v: tq.solve(mri(*v), stop=stop).x, inputs, fast_mode=True
    )


@pytest.mark.parametrize("shape", [(40, 33), (16, 18, 20)])
def test_coil_maps_are_the_true_ones_up_to_a_phase(shape):
    grid = torch.stack(
        torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij"), -1
    )
    truth = (grid.to(torch.complex64) @ (0.7 * random(len(shape), 5)).to(torch.complex64)).exp()
    truth = (truth / truth.norm(dim=-1, keepdim=True)).movedim(-1, 0)
    inside = grid.norm(dim=-1) < 0.8
    kspace = tq.Fourier(shape, coils=truth)(inside * (1 + torch.rand(shape)))
    assert (tq.mri.coil_maps(kspace).conj() * truth).sum(0).abs()[inside].min() > 0.995
    kspace[:, 1::2] = 0
    with pytest.raises(ValueError, match="fully sampled"):
        tq.mri.coil_maps(kspace)
