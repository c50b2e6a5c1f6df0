import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from helpers import F64, dense, relative, turn

import torchqmm as tq

A = tq.Projector(tq.ParallelBeam(turn(12, 3.0), 9), (5, 6))


def test_scipy_both_ways():
    x, theirs = torch.rand(5, 6, dtype=F64), tq.nn.to_scipy(A)
    np.testing.assert_allclose(theirs @ np.eye(30), dense(A, (5, 6)), atol=1e-14)
    found = scipy.sparse.linalg.lsqr(
        theirs, A(x).flatten().numpy(), atol=1e-12, btol=1e-12, iter_lim=500
    )[0]
    np.testing.assert_allclose(found, x.flatten(), atol=1e-7)
    assert relative(tq.solve(tq.Term(tq.nn.from_scipy(theirs, (5, 6), (12, 9)), A(x))).x, x) < 1e-6


def test_pylops_both_ways():
    pylops = pytest.importorskip("pylops")
    assert pylops.utils.dottest(tq.nn.to_pylops(A))
    assert (tq.nn.to_pylops(A) @ np.ones((5, 6))).shape == (12, 9)
    theirs = tq.nn.from_scipy(pylops.FirstDerivative((5, 6), axis=0, kind="forward"))
    fit = tq.Term(tq.Identity((5, 6)), torch.rand(5, 6, dtype=F64))
    ours = tq.Mask(torch.arange(2).view(2, 1, 1).expand(2, 5, 6) == 0) @ tq.Gradient((5, 6))
    assert relative(tq.solve(fit + tq.Term(theirs)).x, tq.solve(fit + tq.Term(ours)).x) < 1e-4


def test_deepinv_both_ways():
    deepinv = pytest.importorskip("deepinv")
    z, y = torch.rand(2, 1, 5, 6), torch.rand(2, 1, 12, 9)
    expected = tq.nn.DataConsistency(A, weight=2.0)(z, y).detach()
    assert relative(tq.nn.to_deepinv(A, tol=1e-6).prox_l2(z, y, gamma=0.5), expected) < 1e-3

    inexact = deepinv.physics.Tomography(8, 12, adjoint_via_backprop=False, normalize=False)
    with pytest.raises(ValueError, match="exact transpose"):
        tq.nn.from_deepinv(inexact, (1, 12, 12))
    for physics in (
        deepinv.physics.Blur(torch.rand(1, 1, 3, 3), padding="reflect"),
        deepinv.physics.Tomography(8, 12, normalize=False),
    ):
        theirs, x = tq.nn.from_deepinv(physics, (1, 12, 12)), torch.rand(2, 1, 12, 12)
        assert tq.dot_test(theirs, dtype=torch.float32) < 1e-5
        result = tq.solve(
            tq.Term(theirs, physics.A(x)) + tq.Term(tq.Gradient((1, 12, 12)), weight=1e-3)
        )
        assert relative(physics.A(result.x), physics.A(x)) < 0.01


def test_a_clone_of_the_physics_has_an_operator_of_its_own():
    pytest.importorskip("deepinv")
    physics, x = tq.nn.to_deepinv(tq.Convolution((5, 6), torch.ones(3, 3))), torch.rand(1, 1, 5, 6)
    clone = physics.clone()
    clone.operator.kernel.mul_(2)
    assert torch.allclose(clone.A(x), 2 * physics.A(x))
    assert torch.allclose(clone.A_adjoint(x), 2 * physics.A_adjoint(x))
