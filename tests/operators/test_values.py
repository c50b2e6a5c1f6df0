import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.sparse
import torch
from helpers import F64, dense, relative
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq

shapes = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)


@given(shapes)
def test_gradient_is_numpy_diff(shape):
    x = torch.randn(shape, dtype=F64)
    expected = [np.diff(x, axis=a, append=x.numpy().take([-1], a)) for a in range(x.ndim)]
    np.testing.assert_allclose(tq.Gradient(shape)(x), expected)


def test_framelet_is_scipy_filtering():
    x = torch.randn(17, 19, dtype=F64)
    filters = np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]]) / 4
    low, expected = x.numpy(), []
    for level in range(2):
        wide = np.zeros((3, 2 ** (level + 1) + 1))
        wide[:, :: 2**level] = filters
        bands = [
            scipy.ndimage.correlate(low, np.outer(a, b), mode="reflect") for a in wide for b in wide
        ]
        low, expected = bands[0], expected + bands[1:]
    np.testing.assert_allclose(tq.Framelet((17, 19))(x), expected, atol=1e-14)
    assert np.sum(np.square(expected)) + np.sum(low**2) == pytest.approx(float(x.square().sum()))


@pytest.mark.parametrize("method", ["direct", "fft"])
@pytest.mark.parametrize("boundary", ["reflect", "zero", "periodic", "valid"])
def test_convolution_is_scipys(boundary, method):
    x, kernel = torch.randn(3, 17, 19, dtype=F64), torch.randn(4, 4, dtype=F64)
    if boundary == "valid":
        expected = scipy.signal.convolve(x, kernel[None], "valid")
    else:
        mode = {"zero": "constant", "periodic": "wrap"}.get(boundary, boundary)
        expected = scipy.ndimage.convolve(x, kernel[None], mode=mode)
    np.testing.assert_allclose(
        tq.Convolution((17, 19), kernel, boundary, method=method)(x), expected, atol=1e-13
    )


def test_a_separable_kernel_may_be_changed_in_place():
    A, x = tq.Convolution((6, 6), torch.ones(3, 3)), torch.rand(6, 6)
    before = A(x)
    A.kernel.mul_(2)
    assert torch.allclose(A(x), 2 * before)


def test_algebra_matches_matrices():
    a, b = torch.randn(2, 4, 4, dtype=F64)
    A, B = tq.SparseMatrix(a), tq.SparseMatrix(scipy.sparse.coo_matrix(b))
    assert relative(dense((2 * A - B).T @ A, (4,)), (2 * a - b).T @ a) < 1e-14
    assert relative(dense(tq.Stack([A, B]), (4,)), torch.cat([a, b])) < 1e-14


def test_dot_test_catches_a_wrong_adjoint():
    wrong = tq.FunctionOperator(lambda x: x.roll(1, -1), (5,), (5,), lambda y: y.roll(1, -1))
    with pytest.raises(ValueError, match="exact transpose"):
        tq.dot_test(wrong)


def test_a_wrapped_module_is_trained_through_its_adjoint():
    layer = torch.nn.Linear(3, 2, bias=False)
    y = torch.randn(2)
    tq.FunctionOperator(layer, (3,), (2,)).adjoint(y).sum().backward()
    assert torch.allclose(layer.weight.grad, y[:, None].expand(2, 3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tq.Gradient((0, 3)), "positive integers"),
        (lambda: tq.Mask([0.5, 1.0]), "true and false"),
        (lambda: tq.Identity((3,)) @ tq.Identity((4,)), "must be A's input"),
        (lambda: tq.Identity((3,)) + tq.Identity((4,)), "shapes differ"),
        (lambda: tq.SparseMatrix(torch.eye(4), in_shape=(3,)), "as many entries"),
        (lambda: tq.SparseMatrix(torch.eye(2) / 0), "finite"),
        (lambda: tq.Identity((2,))(torch.tensor([1, 2])), "floating-point"),
        (lambda: tq.Identity((2,))(np.zeros(2)), "as_tensor"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@given(st.integers(1, 5), st.integers(0, 6), st.integers(0, 6), st.integers(1, 5))
def test_patches_cover_every_pixel_and_hold_their_dcts(patch, rows, columns, stride):
    x = torch.randn(patch + rows, patch + columns, dtype=F64)
    A = tq.PatchDST(x.shape, patch, min(stride, patch))
    for corner, block in [(0, x[:patch, :patch]), (-1, x[-patch:, -patch:])]:
        assert np.allclose(
            A(x)[:, corner, corner], scipy.fft.dctn(block.numpy(), norm="ortho").ravel()
        )
    counts = A.gram_diagonal(torch.ones(A.out_shape, dtype=F64))
    assert counts.min() > 1 - 1e-12
    assert torch.allclose(A.adjoint(A(x)), counts * x)


def test_the_sparse_factor_can_be_trained_through_a_solve():
    y = torch.randn(4, 5, dtype=F64)

    def denoised(sparse):
        f = tq.Term(tq.Identity(y.shape), y) + tq.Term(tq.PatchDST(y.shape, 2, 1, sparse))
        return tq.solve(f, stop=tq.stopping.Stationarity(1e-12)).x

    sparse = torch.randn(4, 4, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(denoised, sparse, fast_mode=True)
