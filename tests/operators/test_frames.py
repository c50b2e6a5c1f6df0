"""Axes that are no axes of the image: frames, channels and batches."""

import pytest
import torch
from helpers import F64, dense, relative

import torchqmm as tq
from torchqmm import potentials as P

TIGHT = tq.stopping.Stationarity(1e-10)


@pytest.mark.parametrize("dims", [0, -1, (1, 2), (2, 0)])
def test_differences_along_some_axes(dims):
    x, axes = torch.rand(3, 4, 5, dtype=F64), dims if isinstance(dims, tuple) else [dims]
    G = tq.Gradient(x.shape, (0.5, 1.0, 2.0), dims=dims)
    steps = [x.diff(dim=k, append=x.narrow(k, -1, 1)) / (0.5, 1.0, 2.0)[k] for k in axes]
    assert relative(G(x), torch.stack(steps)) < 1e-15
    # The fused passes must agree with the operator's own products.
    found = [
        tq.solve(
            tq.Term(tq.Identity(x.shape), x) + tq.Term(R, None, P.Huber(0.1), 0.05), stop=TIGHT
        ).x
        for R in (G, 1.0 * G)
    ]
    assert relative(*found) < 1e-8


@pytest.mark.parametrize("dims", [(), 2, (0, -2), 0.5])
def test_wrong_axes_are_named(dims):
    with pytest.raises(ValueError, match="dims must be"):
        tq.Gradient((3, 4), dims=dims)


def test_coupled_frames_have_the_dense_solution():
    each = [tq.Projector(tq.ParallelBeam(torch.rand(2 + k), 5), (3, 3)) for k in range(3)]
    A, M = tq.Frames(each), torch.block_diag(*(dense(frame, (3, 3)) for frame in each))
    G, data = tq.Gradient(A.in_shape, dims=0), torch.rand(2, *A.out_shape, dtype=F64)
    D = dense(G, A.in_shape)
    x = tq.solve(tq.Term(A, data) + tq.Term(G), stop=TIGHT).x
    assert relative(x.flatten(1), torch.linalg.solve(M.T @ M + D.T @ D, M.T @ data.T).T) < 1e-6


def test_frames_keep_their_operators_norms():
    x, edges, G = torch.rand(2, 4, 4, dtype=F64), P.Huber(0.1), tq.Gradient((4, 4))
    for A in (tq.Frames([G, G]), tq.Frames(tq.PerItem([G, G]))):
        assert relative(tq.Term(A, None, edges)(x), tq.Term(G, None, edges)(x).sum()) < 1e-14
        assert tq.dot_test(A) < 1e-14


def test_a_mask_for_each_frame():
    F, x = tq.Fourier((4, 4), mask=torch.rand(3, 4, 1) < 0.5), torch.rand(3, 4, 4)
    assert torch.equal(tq.Frames(F)(x), F(x)) and torch.equal(tq.Channels(F, 3)(x), F(x))
    assert tq.solve(tq.Term(tq.Frames(F), F(x))).x.shape == x.shape
    with pytest.raises(ValueError, match="use Frames"):
        tq.Term(tq.Channels(F, 3), F(x))
    items = torch.rand(3, 3, 4, 4)  # With a batch, each mask serves the channels of one item.
    assert torch.equal(tq.Channels(F, 3)(items)[:, 1], F(items[:, 1]))
    with pytest.raises(ValueError, match="use Channels"):
        tq.Frames(tq.Identity((3,)))


@pytest.mark.parametrize("outer", [lambda v: 2 * v, lambda v: 2 * v[..., 1:, :]])
def test_a_function_of_the_gradient_keeps_it_isotropic(outer):
    G, x = tq.Gradient((4, 4)), torch.rand(4, 4, dtype=F64)
    steps, edges = outer(G(x)), P.Huber(0.1)
    R = tq.FunctionOperator(outer, G.out_shape, steps.shape) @ G
    assert relative(tq.Term(R, None, edges)(x), edges(steps.norm(dim=0)).sum()) < 1e-14


@pytest.mark.parametrize("make", [lambda A: A, lambda A: 2 * tq.Mask(torch.ones(2, 6, 6)) @ A])
def test_reconstruction_keeps_the_channels_of_an_operator_apart(make):
    A, x = make(tq.Channels(tq.Identity((6, 6)), 2)), torch.rand(3, 2, 6, 6, dtype=F64)
    other = torch.cat([x[:, :1], 5 * x[:, 1:]], 1)
    layer = tq.nn.Reconstruction(A, weight=0.3, scale=0.1, stop=TIGHT)
    assert relative(layer(A(x))[:, 0].detach(), layer(A(other))[:, 0].detach()) < 1e-7


def test_batches_that_would_make_a_square_are_caught():
    A, x = tq.PerItem([k * tq.Identity((2,)) for k in (1, 2, 3)]), torch.rand(3, 1, 2)
    with pytest.warns(UserWarning, match=r"make \(3, 3\)"):
        tq.Term(A, x)
    layer = tq.nn.DataConsistency(tq.Identity((2,)))
    for call in (
        lambda: layer(x, x, operator=A),
        lambda: layer(x[:, 0], x),
        lambda: layer(x, x, weight=torch.ones(3, 1)),
    ):
        with pytest.raises(ValueError, match=r"make \(3, 3\)"):
            call()
    assert layer(x, x, weight=torch.ones(3, 1, 1)).shape == x.shape
