"""Operators that differ between batch items, against each item alone."""

import pytest
import torch
from helpers import F64, relative

import torchqmm as tq

TIGHT, SHAPE = tq.stopping.Stationarity(1e-9), (5, 6)


def kernels():
    each = [tq.Convolution(SHAPE, torch.rand(2, 3, dtype=F64)) for _ in range(3)]
    return tq.PerItem(each), each


def angles():
    each = [tq.Projector(tq.ParallelBeam(torch.arange(4) * 0.7 + k, 8), SHAPE) for k in range(3)]
    return tq.PerItem(each), each


def masks_and_coils():
    masks, coils = torch.rand(3, 1, 6) < 0.7, torch.randn(3, 2, *SHAPE, dtype=torch.complex128)
    return tq.Fourier(SHAPE, masks, coils), [
        tq.Fourier(SHAPE, *v) for v in zip(masks, coils, strict=True)
    ]


def points():
    places, coils = torch.rand(3, 20, 2) - 0.5, torch.randn(2, *SHAPE, dtype=torch.complex128)
    return tq.Fourier(SHAPE, None, coils, places), [
        tq.Fourier(SHAPE, None, coils, v) for v in places
    ]


def function(**options):
    masks = torch.rand(3, *SHAPE) < 0.6
    return tq.FunctionOperator(lambda v: masks * v, SHAPE, SHAPE, **options), [*map(tq.Mask, masks)]


def declared():
    return function(batch=3)


def composed():
    A, each = kernels()
    return tq.Stack([tq.Identity(SHAPE), 2 * A]), [
        tq.Stack([tq.Identity(SHAPE), 2 * v]) for v in each
    ]


def deepinv_masks():
    physics = pytest.importorskip("deepinv").physics
    masks = (torch.rand(3, 1, *SHAPE) < 0.6).double()
    A = tq.nn.from_deepinv(physics.Inpainting((1, *SHAPE), masks), (1, *SHAPE))
    return A, [*map(tq.Mask, masks)]


def deepinv_kernels():
    physics = pytest.importorskip("deepinv").physics
    taps = torch.rand(3, 1, 3, 3, dtype=F64)
    A = tq.nn.from_deepinv(physics.Blur(taps, padding="valid"), (1, *SHAPE))
    return A, [tq.Convolution((1, *SHAPE), each, "valid") for each in taps]


KINDS = [
    kernels,
    angles,
    masks_and_coils,
    points,
    function,
    declared,
    composed,
    deepinv_masks,
    deepinv_kernels,
]


@pytest.mark.parametrize("make", KINDS)
def test_products_and_minima(make):
    A, each = make()
    x = torch.rand(3, *A.in_shape, dtype=F64)
    y = torch.stack([B(v) for B, v in zip(each, x, strict=True)])
    assert relative(A(x), y) < 1e-13 and tq.dot_test(A) < 1e-12
    assert relative(A(x[0]), torch.stack([B(x[0]) for B in each])) < 1e-13

    def minimum(B, data):
        edges = tq.Term(tq.Gradient(B.in_shape), None, tq.potentials.Huber(0.3), 0.1)
        return tq.solve(tq.Term(B, data) + edges, stop=TIGHT).x

    assert relative(minimum(A, y), torch.stack([*map(minimum, each, y)])) < 1e-6


def test_channels_share_their_items_operator():
    each, x = kernels()[1], torch.rand(3, 2, *SHAPE, dtype=F64)
    expected = torch.stack([B(v) for B, v in zip(each, x, strict=True)])
    for A in (tq.PerItem(each, (3, 1)), tq.Channels(tq.PerItem(each), 2)):
        assert relative(A(x), expected) < 1e-14
        assert (
            relative(tq.solve(tq.Term(A, expected) + tq.Term(tq.Identity(A.in_shape), x)).x, x)
            < 1e-5
        )
    with pytest.raises(ValueError, match="last size of 1"):
        tq.PerItem(each)(x)


@pytest.mark.parametrize("gradients", ["implicit", "unrolled"])
def test_a_layer_takes_its_operator_and_weight_at_the_call(gradients):
    masks, weight = torch.rand(3, *SHAPE) < 0.5, torch.rand(3, 1, 1, dtype=F64) + 0.5
    A, (z, y) = tq.Fourier(SHAPE, masks), torch.randn(2, 3, *SHAPE, dtype=torch.complex128)
    inputs, F = (z.requires_grad_(), weight.requires_grad_()), tq.Fourier(SHAPE)
    layer = tq.nn.DataConsistency(gradients=gradients, stop=TIGHT, max_iter=8)
    both = (
        layer(z, y, operator=A, weight=weight),
        F.adjoint((masks * y + weight * F(z)) / (masks + weight)),
    )
    assert relative(*(v.detach() for v in both)) < 1e-7
    for pair in zip(*(torch.autograd.grad(v.abs().sum(), inputs) for v in both), strict=True):
        assert relative(*pair) < 1e-5


def test_gradients_reach_each_items_kernel():
    y, taps = torch.rand(2, 6, dtype=F64), torch.rand(2, 3, dtype=F64, requires_grad=True)

    def minimum(taps):
        A = tq.PerItem(tq.Convolution((6,), each) for each in taps)
        return tq.solve(
            tq.Term(A, y) + tq.Term(tq.Identity((6,))), stop=tq.stopping.Stationarity(1e-13)
        ).x

    assert torch.autograd.gradcheck(minimum, taps, fast_mode=True)
