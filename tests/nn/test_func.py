"""`torch.func`, against loops and `backward`."""

import pytest
import torch
from helpers import F64, relative, slow, small_ct, turn
from torch.func import functional_call, grad, vmap

import torchqmm as tq

TIGHT = tq.stopping.Stationarity(1e-9)


def check(function, inputs):
    def loss(x):
        return function(x).square().sum()

    def backward(x):
        return torch.autograd.grad(loss(x := x.clone().requires_grad_()), x)[0]

    gradients = torch.stack([*map(backward, inputs)])
    assert (
        relative(vmap(function)(inputs).detach(), torch.stack([*map(function, inputs)]).detach())
        < 1e-9
    )
    assert relative(grad(loss)(inputs[0]).detach(), gradients[0]) < 1e-6
    assert relative(vmap(grad(loss))(inputs).detach(), gradients) < 1e-6
    assert relative(grad(lambda v: vmap(loss)(v).sum())(inputs).detach(), gradients) < 1e-6


@pytest.mark.parametrize(
    ("geometry", "shape", "model"),
    [
        (tq.ParallelBeam(turn(5) / 2, 9), (6, 6), "line"),
        (tq.ParallelBeam(turn(5) / 2, 9), (2, 6, 6), "fourier"),
        (tq.FanBeam(turn(6), 9, 1.5, 20, 30), (6, 6), "line"),
        (tq.ConeBeam(turn(6), (4, 9), 1.5, 20, 30), (3, 6, 6), "separable"),
    ],
)
def test_fbp(geometry, shape, model):
    A = tq.Projector(geometry, shape, model=model)
    check(lambda y: tq.fbp(A, y), torch.rand(2, *A.out_shape, dtype=F64))


def test_objectives_of_x_and_of_their_data():
    f, blur = small_ct(size=8), tq.Convolution((8, 8), torch.rand(3, 3, dtype=F64))
    x = torch.rand(2, 8, 8, dtype=F64)
    own = tq.FunctionOperator(lambda v: v.flip(-1), (8, 8), (8, 8), lambda v: v.flip(-1))
    check(f + tq.Emission(blur, x[0]) + tq.Term(tq.Fourier((8, 8))) + tq.Term(own), x)
    check(
        lambda y: (tq.Term(blur, y, tq.potentials.Huber()) + tq.Transmission(blur, y, 5.0))(x[0]), x
    )


@pytest.mark.parametrize(
    "options", [slow({}), {"bounds": (0, 0.6)}, {"gradients": "unrolled", "max_iter": 3}]
)
def test_layers(options):
    A = tq.Projector(tq.ParallelBeam(turn(4) / 2, 7), (5, 5))
    data = A(z := torch.rand(2, 5, 5, dtype=F64))
    check(tq.nn.Reconstruction(A, scale=0.3, stop=TIGHT, **options).double(), data)
    consistent = tq.nn.DataConsistency(A, stop=TIGHT, **options).double()
    check(lambda v: consistent(v, data[0]), z)


def test_each_samples_gradient_of_the_parameters():
    filters = tq.Convolution((5, 5), torch.nn.Parameter(torch.randn(2, 2, 2)))
    layer = tq.nn.Reconstruction(tq.Identity((5, 5)), filters, scale=0.3, stop=TIGHT).double()
    data, parameters = torch.rand(2, 5, 5, dtype=F64), dict(layer.named_parameters())

    def loss(values, y):
        return functional_call(layer, values, y).square().sum()

    found = vmap(grad(loss), (None, 0))({k: v.detach() for k, v in parameters.items()}, data)
    for k, y in enumerate(data):
        expected = torch.autograd.grad(loss(parameters, y), [*parameters.values()])
        assert all(relative(a[k], b) < 1e-6 for a, b in zip(found.values(), expected, strict=True))
