"""The contract test holds the norm of every operator against its dense matrix. Here is the rest."""

import math

import pytest
import torch
from helpers import F64, dense, relative

import torchqmm as tq


class Matrix(tq.LinearOperator):
    """A complex one takes only complex inputs."""

    def __init__(self, matrix):
        super().__init__(matrix.shape[1:], matrix.shape[:1])
        self.matrix = torch.nn.Parameter(matrix)

    def forward(self, x):
        return x @ self.matrix.T


def test_a_crowded_spectrum_meets_the_tolerance():
    exact = math.sqrt(8) * math.cos(math.pi / 2 / 96)
    assert tq.Gradient((96, 96)).norm() == pytest.approx(exact, rel=1e-4)
    tight = tq.Gradient((96, 96)).norm(tolerance=1e-10, dtype=F64)
    assert tight.dtype == F64 and tight == pytest.approx(exact, rel=1e-10)


def test_one_slightly_larger_value_among_many_is_found():
    gains = torch.ones(200_000)
    gains[7] = 1.01
    A = tq.FunctionOperator(lambda x: gains * x, gains.shape, gains.shape)
    assert A.norm() == pytest.approx(1.01, rel=1e-4)


@pytest.mark.parametrize("factor", [0.0, 1e-25, 1e25, 2j])
def test_any_scale(factor):
    norm = (factor * tq.Identity((5,))).norm()
    assert (norm.shape, norm.dtype) == ((), torch.float32)
    assert float(norm) == pytest.approx(abs(factor), rel=1e-5, abs=0)


@pytest.mark.parametrize("dtype", [torch.float32, F64, torch.complex64, torch.complex128])
def test_value_and_gradient_are_those_of_the_svd(dtype):
    A = Matrix(torch.randn(9, 7, dtype=dtype))
    norm, expected = A.norm(tolerance=1e-6), torch.linalg.matrix_norm(A.matrix, 2)
    assert norm.dtype == dtype.to_real() and relative(norm.detach(), expected.detach()) < 1e-6
    ours, theirs = (torch.autograd.grad(each, A.matrix)[0] for each in (norm, expected))
    assert relative(ours, theirs) < 1e-4


def test_the_gradient_reaches_a_kernel_and_is_finite_at_zero():
    def norm(kernel):
        return tq.Convolution((5, 6), kernel).norm(tolerance=1e-10)

    kernel = torch.rand(2, 3, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(norm, kernel, fast_mode=True)
    zero = torch.zeros(2, 3, dtype=F64, requires_grad=True)
    assert not torch.autograd.grad(norm(zero), zero)[0].any()


def test_each_item_has_its_own():
    masks, coils = torch.rand(2, 3, 4, 5, dtype=F64), torch.randn(2, 4, 5, dtype=torch.complex128)
    masks[1, 1] = 0
    each = [dense(tq.Fourier((4, 5), mask, coils), (4, 5)) for mask in masks.flatten(0, 1)]
    expected = torch.linalg.matrix_norm(torch.stack(each), 2).view(2, 3)
    torch.testing.assert_close(tq.Fourier((4, 5), masks, coils).norm(), expected, rtol=1e-4, atol=0)
    gains = torch.tensor([[1.0], [3.0]])
    hidden = tq.FunctionOperator(lambda x: gains * x, (4,), (4,))
    torch.testing.assert_close(hidden.norm(), gains[:, 0])


def test_real_inputs_with_complex_outputs():
    A = tq.FunctionOperator(torch.fft.rfft, (8,), (5,))
    assert A.norm() == pytest.approx(math.sqrt(8), rel=1e-4)


def test_it_repeats_and_leaves_the_global_generator_alone():
    A, state = tq.Gradient((9, 9)), torch.get_rng_state()
    with torch.inference_mode():
        first = A.norm()
    assert first == A.norm() and torch.equal(state, torch.get_rng_state())


def test_trouble_is_named():
    with pytest.warns(tq.ConvergenceWarning, match="max_iter") as caught:
        assert 2 < tq.Gradient((64, 64)).norm(max_iter=3) < math.sqrt(8)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="float64"):
        tq.Gradient((4,)).norm(tolerance=1e-9)
    with pytest.raises(FloatingPointError, match="NaN"):
        (math.nan * tq.Identity((4,))).norm()
