import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import F64, dense, never_rises, relative, small_ct
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq
from torchqmm.kernels.algebra import cholesky
from torchqmm.methods import QMM, IncompleteCholesky
from torchqmm.objectives.assembly import assemble
from torchqmm.potentials import Huber, Lorentzian, MinimalSurfaces

SHAPE = (22, 19)


def deblurring(batch=()):
    blur = tq.Convolution(SHAPE, tq.restoration.gaussian_kernel(1, 5), "valid")
    data = blur(tq.phantoms.shepp_logan(SHAPE, F64)) + 0.02 * torch.randn(*batch, *blur.out_shape)
    edges = tq.Term(tq.Gradient(SHAPE), None, MinimalSurfaces(0.01), 0.01)
    return tq.Term(blur, data, Huber(0.02)) + edges


@pytest.mark.parametrize(
    "make",
    [
        lambda: tq.Framelet(SHAPE),
        lambda: tq.PatchDST(SHAPE, (4, 3), (3, 2), torch.randn(12, 12)),
        lambda: tq.Decimation(SHAPE, 3) @ tq.Convolution(SHAPE, torch.rand(4, 5)),
        lambda: tq.SparseMatrix(scipy.sparse.random(50, 22 * 19, 0.02, random_state=0), SHAPE),
    ],
)
def test_the_assembled_curvature_is_the_dense_one(make):
    f, x = deblurring() + tq.Term(make(), None, Lorentzian()), torch.randn(2, *SHAPE, dtype=F64)
    for item, lower in zip(x, assemble(f.point_at(x)[0].parts), strict=True):
        W = dense(f.surrogate(item.expand(item.numel(), *SHAPE)).curvature, SHAPE)
        assert relative(torch.tensor(lower.toarray()), W.tril()) < 1e-12


@given(st.integers(0, 1000), st.integers(1, 12))
def test_with_nothing_dropped_the_factor_is_exact(seed, size):
    root = scipy.sparse.random(size, size, 0.4, random_state=seed)
    W, v = root @ root.T + scipy.sparse.eye(size), torch.randn(1, size, dtype=F64)
    assert np.allclose(W @ cholesky.solve([cholesky.factor(W, 0)], v)[0].numpy(), v[0])


@pytest.mark.parametrize("tolerance", [0, 0.3, 0.7])
def test_a_breakdown_leaves_a_positive_definite_preconditioner(tolerance):
    root = np.random.default_rng(0).normal(size=(12, 4))  # Singular, and far from diagonal.
    factor = cholesky.factor(scipy.sparse.csr_array(root @ root.T), tolerance)
    M = cholesky.solve([factor] * 12, torch.eye(12, dtype=F64))
    assert torch.allclose(M, M.T)
    assert torch.linalg.eigvalsh(M).min() > 0


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_it_needs_fewer_inner_iterations_than_jacobi(bounds):
    f, inner = deblurring((2,)), tq.stopping.EnergyNorm(1e-6, 2)
    jacobi, factored = (
        tq.solve(f, method=QMM(inner, preconditioner=choice), bounds=bounds, max_iter=6).history
        for choice in ("jacobi", IncompleteCholesky(1e-3))
    )
    assert never_rises(factored.objective)
    assert relative(factored.objective, jacobi.objective) < 0.01
    if bounds is None:
        assert 3 * factored.inner_iterations.sum() < jacobi.inner_iterations.sum()


def test_a_run_resumes_with_its_factor(tmp_path):
    f, options = deblurring(), {"method": tq.methods.QuasiNewton(5, IncompleteCholesky())}
    tq.solve(f, max_iter=3, checkpoint=tmp_path / "run.npz", **options)
    resumed = tq.solve(f, max_iter=6, checkpoint=tmp_path / "run.npz", **options)
    assert torch.equal(resumed.x, tq.solve(f, max_iter=6, **options).x)


def test_what_cannot_be_assembled_is_refused():
    method = QMM(preconditioner=IncompleteCholesky())
    wrapped = tq.Term(tq.Convolution((300,), [1.0, 2.0, 3.0], "periodic"), torch.ones(300))
    with pytest.raises(ValueError, match="joins distant pixels"):
        tq.solve(wrapped, method=method)
    with pytest.raises(ValueError, match="only a sum of terms"):
        tq.solve(small_ct().surrogate, torch.zeros(20, 20, dtype=F64), method=method)
