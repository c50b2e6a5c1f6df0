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


SHAPE = (8, 6)


@pytest.fixture
def dinv():
    return pytest.importorskip("deepinv")


def bits(*shape):
    return (torch.rand(shape) > 0.4).float()


def as_complex(pairs):
    return torch.complex(pairs[:, :1], pairs[:, 1:])


@pytest.mark.parametrize("leading", [(1, 1), (2, 1), (1, 3), (2, 3)])
def test_filters_and_masks_act_as_in_deepinv(dinv, leading):
    blur = tq.Convolution(SHAPE, torch.ones(3, 3), "periodic")
    A, x = tq.Mask(torch.ones(SHAPE)) @ blur, torch.rand(2, 3, *SHAPE)
    ours, before = tq.nn.to_deepinv(A), A(x)
    for size in (3, 4):
        taps, mask = torch.rand(*leading, size, 5, requires_grad=True), bits(*leading, *SHAPE)
        theirs = dinv.physics.Blur(taps, padding="circular")
        y, expected = ours(x, filter=taps, mask=mask), mask * theirs.A(x)
        assert torch.allclose(y, expected, atol=1e-5) and torch.equal(ours.A(x), y)
        assert torch.allclose(ours.A_adjoint(x), theirs.A_adjoint(mask * x), atol=1e-5)
        gradients = (torch.autograd.grad(each.square().sum(), taps)[0] for each in (y, expected))
        assert relative(*gradients) < 1e-5
    assert torch.equal(A(x), before)


def test_masks_and_coils_act_as_in_deepinv(dinv):
    mask, coils = bits(3, 1, *SHAPE).repeat(1, 2, 1, 1), torch.randn(3, 4, *SHAPE) * (1 + 2j)
    theirs, x = dinv.physics.MultiCoilMRI(mask, coils, SHAPE), torch.randn(3, 2, *SHAPE)
    ours, y = tq.nn.to_deepinv(tq.Fourier(SHAPE)), theirs.A(x)
    ours.update(mask=mask, coil_maps=coils)
    assert (ours.operator.own_batch, ours.operator.out_shape) == ((3, 1), (4, *SHAPE))
    assert relative(ours.A(as_complex(x)), as_complex(y)) < 1e-5
    assert relative(ours.A_adjoint(as_complex(y)), as_complex(theirs.A_adjoint(y))) < 1e-5
    with pytest.raises(ValueError, match="layout"):
        ours.A(as_complex(x)[:, 0])
    ours.update_parameters(mask=mask[0, 0], coils=coils[0])
    assert ours.operator.own_batch == ()


def test_keywords_reach_into_any_operator(dinv):
    class Gain(tq.LinearOperator):
        def forward(self, x):
            return self.gains * x

    def build(taps, gains, mask):
        gain, blur = Gain(SHAPE, SHAPE), tq.Convolution(SHAPE, taps)
        gain.gains = torch.nn.Parameter(gains)
        radial = tq.Fourier(SHAPE, mask, points=torch.linspace(-0.4, 0.4, 10).view(5, 2))
        return tq.Stack([radial @ blur.T, 2 * blur @ gain])

    old, new = ((torch.rand(3, 3), torch.rand(SHAPE), torch.rand(5)) for _ in range(2))
    physics, x = tq.nn.to_deepinv(build(*old)), torch.rand(2, 1, *SHAPE)
    assert torch.equal(physics.A(x, kernel=new[0], gains=new[1], mask=new[2]), build(*new)(x))

    colour, taps = torch.rand(2, 2, *SHAPE), torch.rand(2, 1, 3, 3)
    physics = tq.nn.to_deepinv(tq.Channels(tq.Convolution(SHAPE, old[0], "valid"), 2))
    assert relative(physics(colour, filter=taps), dinv.physics.Blur(taps)(colour)) < 1e-5
    with pytest.raises(ValueError, match="changes the output"):
        physics.update(filter=torch.rand(5, 5))
    with pytest.raises(ValueError, match="one filter for each"):
        physics.update(filter=torch.rand(2, 2, 3, 3))


def test_a_later_keyword_leaves_earlier_gradients_alone(dinv):
    physics, mask = tq.nn.to_deepinv(tq.Mask(torch.ones(SHAPE))), bits(1, 1, *SHAPE)
    x = torch.rand(1, 1, *SHAPE, requires_grad=True)
    total = physics.A(x, mask=mask).sum() + physics.prox_l2(x, 0 * mask, 1.0).sum()
    physics.update(mask=1 - mask)
    assert relative(torch.autograd.grad(total, x)[0], mask + 1 / (1 + mask)) < 1e-4


@pytest.mark.parametrize("solver", ["CG", "lsqr"])
def test_solvers_take_keywords_and_give_their_gradients(dinv, solver):
    physics = tq.nn.to_deepinv(tq.Convolution(SHAPE, torch.ones(3, 3), "zero"), max_iter=300)
    leaf, z, y = (
        torch.rand(1, 1, *size, dtype=F64, requires_grad=True) for size in ((3, 3), SHAPE, SHAPE)
    )
    for gamma in (torch.tensor([0.5], dtype=F64), None):
        taps = leaf + 5 * (torch.arange(9) == 4).view(3, 3)
        options = {"filter": taps, "solver": solver, "tol": 1e-10}
        x = physics.prox_l2(z, y, gamma, **options) if gamma else physics.A_dagger(y, **options)
        M, ridge = dense(tq.Convolution(SHAPE, taps[0, 0], "zero"), SHAPE), 2.0 if gamma else 0.0
        right = M.T @ y.flatten() + ridge * z.flatten()
        expected = torch.linalg.solve(M.T @ M + ridge * torch.eye(48), right)
        assert relative(x.flatten().detach(), expected.detach()) < 1e-4
        inputs = (leaf, y, z) if gamma else (leaf, y)
        ours, exact = (torch.autograd.grad(v.square().sum(), inputs) for v in (x, expected))
        assert max(map(relative, ours, exact)) < 1e-3


def test_no_keyword_is_dropped_without_a_word(dinv):
    blurs = [tq.Convolution(SHAPE, torch.rand(3, 3)) for _ in range(2)]
    physics, x = tq.nn.to_deepinv(blurs[0] @ blurs[1]), torch.rand(1, 1, *SHAPE)
    for call in (physics, physics.A, physics.A_adjoint, physics.A_dagger):
        with pytest.raises(TypeError, match="mask would have no effect"):
            call(x, mask=x)
    with pytest.raises(TypeError, match="noise_model"):
        physics.update(sigma=0.1)
    with pytest.raises(ValueError, match=r"inner\.filter"):
        physics(x, filter=torch.ones(1, 1))
    assert relative(physics(x, mask=None, **{"inner.filter": [[1.0]]}), blurs[0](x)) < 1e-6
    with pytest.raises(ValueError, match="detach"):
        tq.nn.to_deepinv(tq.Mask(bits(*SHAPE)))(x, mask=bits(*SHAPE).requires_grad_())


def test_deepinvs_own_calls_still_work(dinv):
    noise, x = dinv.physics.GaussianNoise(1.0), torch.rand(2, 1, *SHAPE)
    physics = tq.nn.to_deepinv(tq.Convolution(SHAPE, torch.ones(3, 3)), noise_model=noise)
    given = {"filter": torch.rand(2, 1, 3, 3), "sigma": torch.zeros(2)}
    physics.update(**given)
    assert torch.equal(y := physics(x, **given), physics.A(x)) and not noise.sigma.any()
    fidelity = dinv.optim.L2()
    for model in (dinv.optim.HQS(fidelity, max_iter=20), dinv.optim.MLEM(max_iter=100)):
        assert relative(physics.A(model(y, physics)), y) < 0.05

    ignoring = tq.nn.to_deepinv(tq.Convolution(SHAPE, torch.ones(1, 1)), ignore=["filter"])
    assert torch.equal(ignoring.A(x, filter=given["filter"]), x)
    ours = tq.nn.to_deepinv(tq.Identity(SHAPE))
    theirs = dinv.physics.Blur(torch.ones(1, 1, 3, 3), noise_model=noise)
    assert torch.equal((theirs * ours)(x, **given), theirs.A(x))
    assert torch.equal(theirs.stack(ours)(x, **given)[1], x)


@pytest.mark.filterwarnings("ignore:.*DecomposablePhysics")
def test_real_physics_alone_composed_and_stacked(dinv):
    P, shape = dinv.physics, (2, *SHAPE)
    blur, holes = P.Blur(torch.rand(1, 1, 3, 3), "circular"), P.Inpainting(shape, bits(3, *shape))
    smaller, mri = P.Downsampling(shape, "bilinear", 2), P.MRI(bits(*SHAPE))
    coils = P.MultiCoilMRI(bits(*SHAPE), torch.randn(4, *SHAPE, dtype=torch.complex64), SHAPE)
    x = torch.rand(3, *shape)
    for members in ([blur, mri], [holes, smaller, coils], [holes * blur, smaller]):
        stacked = P.stack(*members)
        A = tq.nn.from_deepinv(stacked, shape)
        expected = tq.Stack([tq.nn.from_deepinv(each, shape) for each in members])
        y = tq.nn.from_deepinv_data(stacked(x))
        assert A.physics is stacked and A.channel_dims == 1 and A.out_shape == expected.out_shape
        assert relative(A(x), expected(x)) < 1e-6 and relative(y, expected(x)) < 1e-6
        assert relative(A.adjoint(y), expected.adjoint(y)) < 1e-6
    assert (
        relative(A(tq.solve(tq.Term(A, y) + tq.Term(tq.Identity(shape), weight=1e-4)).x), y) < 0.01
    )
    A = tq.nn.from_deepinv(smaller.stack(mri) * blur, shape)
    assert tq.dot_test(A, dtype=torch.float32) < 1e-5
    A.double()
    assert smaller.filter.dtype == F64
