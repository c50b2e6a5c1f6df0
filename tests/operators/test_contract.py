"""What every operator promises. A new operator joins `OPERATORS`."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import DEVICES, F64, dense, random_prior, relative, turn

import torchqmm as tq

UNEVEN = [0.0, 0.4, 1.1, 2.0, 4.4]


def cumulative(x):
    return x.cumsum(-1)


def numpy_cumulative(x):
    return np.cumsum(x.cpu().numpy(), -1)


def numpy_cumulative_adjoint(y):
    return np.cumsum(y.cpu().numpy()[..., ::-1], -1)[..., ::-1].copy()


class NumpyCumulative(tq.LinearOperator):
    def forward(self, x):
        return torch.from_numpy(numpy_cumulative(self._checked(x))).to(x)

    def adjoint(self, y):
        return torch.from_numpy(numpy_cumulative_adjoint(self._checked(y))).to(y)

    def _checked(self, x):
        if x.shape[-1:] != self.in_shape:
            raise ValueError(f"the input must end in {self.in_shape}")
        return x.detach()


def mask(*shape):
    return tq.Mask(torch.arange(np.prod(shape)).view(shape) % 3 > 0)


def parallel(**options):
    return tq.Projector(tq.ParallelBeam(UNEVEN, 6, 0.7), (9, 7), 0.3, **options)


def fan(**options):
    return tq.Projector(tq.FanBeam(turn(8), 7, 0.9, 9.0, 14.0, 0.2), (6, 6), 0.6, **options)


def cone(tilt=0.1, **options):
    geometry = tq.ConeBeam(
        UNEVEN, (3, 4), (1.1, 0.9), 6, 9, 0.2, row_offset=0.3, tilt=tilt, pitch=1
    )
    return tq.Projector(geometry, (3, 4, 5), (0.8, 0.6, 0.5), **options)


def two_unknowns():
    U, V = tq.unknowns((3, 4), (2, 3, 4))
    return tq.Gradient((3, 4)) @ U - V


EXACT = {
    "identity": lambda: tq.Identity((4, 3)),
    "mask": lambda: mask(4, 5),
    "gradient-1d": lambda: tq.Gradient((6,)),
    "gradient-2d": lambda: tq.Gradient((5, 4), spacing=(0.3, 2.0)),
    "gradient-4d": lambda: tq.Gradient((2, 1, 3, 3)),
    "framelet-1d": lambda: tq.Framelet((3,), levels=3),
    "framelet-2d": lambda: tq.Framelet((5, 8)),
    "framelet-3d": lambda: tq.Framelet((2, 3, 4), levels=1),
    "wavelet-1d": lambda: tq.Wavelet((13,), "sym4", levels=3),
    "wavelet-2d": lambda: tq.Wavelet((8, 6), "db2", levels=2),
    "wavelet-3d": lambda: tq.Wavelet((2, 3, 4), "haar"),
    "sparse-scipy": lambda: tq.SparseMatrix(scipy.sparse.random(8, 6, 0.4, random_state=0), (2, 3)),
    "sparse-torch": lambda: tq.SparseMatrix(torch.randn(5, 7, dtype=F64).relu().to_sparse()),
    "parallel-line": parallel,
    "parallel-strip": lambda: parallel(model="strip"),
    "fan-line": fan,
    "fan-strip": lambda: fan(model="strip"),
    "fan-matrix-free": lambda: fan(model="linear", storage="matrix-free"),
    "stack-of-slices": lambda: tq.Projector(tq.ParallelBeam(UNEVEN, 4), (2, 3, 4)),
    "cone-line": cone,
    "cone-linear": lambda: cone(model="linear"),
    "fan-separable": lambda: fan(model="separable"),
    "helix-separable": lambda: cone(0.0, model="separable"),
    "cone-stored": lambda: cone(storage="stored"),
    **{
        f"convolution-{boundary}-{method}": lambda b=boundary, m=method: tq.Convolution(
            (5, 6), np.outer([1, 2, -3, 0.5], [4, 1, 2]), b, method=m
        )
        for boundary in ("reflect", "zero", "periodic", "valid")
        for method in ("direct", "separable", "fft")
    },
    "filter-bank-3d": lambda: tq.Convolution(
        (3, 2, 4), np.sin(np.arange(48.0)).reshape(2, 3, 2, 4)
    ),
    "decimation": lambda: tq.Decimation((5, 6), (2, 3)),
    "super-resolution": lambda: tq.Decimation((5, 6), 2) @ tq.Convolution((5, 6), np.ones((2, 3))),
    "patch-dct-3d": lambda: tq.PatchDST((2, 3, 4), 2, 1),
    "patch-dst": lambda: tq.PatchDST((6, 7), (3, 2), 2, torch.arange(36.0).view(6, 6).sin()),
    "scaled": lambda: -2.5 * tq.Gradient((4, 3)),
    "transposed": lambda: parallel().T,
    "masked-rays": lambda: mask(5, 6) @ parallel(),
    "masked-pixels": lambda: parallel() @ mask(9, 7),
    "symmetric-gradient": lambda: tq.SymmetricGradient((4, 5), (2.0, 0.5)),
    "symmetric-gradient-3d": lambda: tq.SymmetricGradient((2, 3, 4)),
    "channels": lambda: tq.Channels(tq.Gradient((3, 4)), 2),
    "gradient-in-time": lambda: tq.Gradient((3, 2, 4), (0.5, 2.0), dims=(-1, 0)),
    "unknown": lambda: tq.unknowns((2,), (3, 4), (5,))[1],
    "two-unknowns": two_unknowns,
    "stack-alike": lambda: tq.Stack([mask(3, 4), tq.Identity((3, 4))]),
    "stack-flat": lambda: tq.Stack([parallel(), tq.Gradient((9, 7))]).T.T,
}
ESTIMATED = {
    "learnt-filters": lambda: tq.Learnt((3, 5, 4), 1.0, prior=random_prior(4)).operator,
    "learnt-filters-in-colour": lambda: (
        tq.Learnt((6, 5), 1.0, prior=random_prior(4), channels=3).operator
    ),
    "parallel-fourier": lambda: tq.Projector(
        tq.ParallelBeam(UNEVEN, 12, 0.3, 0.2), (9, 7), 0.3, "fourier"
    ),
    "tilted-separable": lambda: cone(0.02, model="separable"),
    "frames": lambda: tq.Frames([parallel(), tq.Projector(tq.ParallelBeam([0.3, 2.0], 6), (9, 7))]),
    "frames-of-a-batch": lambda: tq.Frames(tq.PerItem([mask(2, 3), -2 * tq.Identity((2, 3))])),
    "numpy-subclass": lambda: NumpyCumulative((5,), (5,)),
    "composition": lambda: tq.Gradient((5, 6)) @ parallel(),
    "difference": lambda: tq.Identity((4, 5)) - 0.5 * mask(4, 5),
    "function": lambda: tq.FunctionOperator(cumulative, (3, 4), (3, 4)),
    "numpy-function": lambda: tq.FunctionOperator(
        numpy_cumulative, (5,), (5,), numpy_cumulative_adjoint, batched=False
    ),
}
OPERATORS = EXACT | ESTIMATED


@pytest.fixture(params=OPERATORS)
def name(request):
    return request.param


@pytest.fixture
def A(name):
    return OPERATORS[name]()


def test_adjoint_is_the_dense_transpose(A):
    assert relative(dense(A.adjoint, A.out_shape), dense(A, A.in_shape).T) < 1e-12


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_dtype_and_device_follow_the_input(A, dtype, device):
    x = torch.randn(A.in_shape, dtype=F64)
    expected = A(x)
    y = A.to(device)(x.to(device, dtype))
    assert (y.dtype, y.device.type, y.shape) == (dtype, device, A.out_shape)
    assert A.adjoint(y).dtype == dtype
    assert relative(y.cpu().double(), expected) < 100 * torch.finfo(dtype).eps
    assert tq.dot_test(A, dtype=dtype, device=device) < 100 * torch.finfo(dtype).eps


def test_batch_items_are_independent(A):
    for batch in [(1,), (2, 2), (3,)]:
        for function, shape in [(A, A.in_shape), (A.adjoint, A.out_shape)]:
            x = torch.randn(*batch, *shape, dtype=F64)
            alone = torch.stack([function(item) for item in x.view(-1, *shape)])
            assert function(x).shape[: len(batch)] == batch
            assert relative(function(x).reshape(alone.shape), alone) < 1e-14


def test_first_and_second_derivatives(A):
    for function, shape in [(A, A.in_shape), (A.adjoint, A.out_shape)]:
        x = torch.randn(shape, dtype=F64, requires_grad=True)
        assert torch.autograd.gradcheck(function, x, fast_mode=True)
        assert torch.autograd.gradgradcheck(lambda v, f=function: f(v) ** 2, x, fast_mode=True)


def test_gram_diagonal(A, name):
    weights = torch.rand(2, *A.out_shape, dtype=F64)
    expected = (weights.flatten(1) @ dense(A, A.in_shape) ** 2).view(2, *A.in_shape)
    assert relative(A.gram_diagonal(weights), expected) < (1e-13 if name in EXACT else 0.4)


def test_norm_is_the_largest_singular_value(A):
    expected = torch.linalg.matrix_norm(dense(A, A.in_shape).detach(), 2)
    assert A.norm().item() == pytest.approx(expected.item(), rel=1e-4)


def test_nothing_is_left_behind(A, name):
    x = torch.randn(A.in_shape, dtype=F64)
    expected = OPERATORS[name]()(x) if name != "sparse-torch" else A(x)
    A(x.float())
    A.load_state_dict(A.state_dict())
    for duplicate in (A.double(), copy.deepcopy(A), pickle.loads(pickle.dumps(A))):
        assert relative(duplicate(x), expected) < 1e-14
    if "numpy" not in name:
        assert A.to("meta").adjoint(A(x.to("meta"))).shape == x.shape
        assert all(buffer.is_meta for buffer in A.buffers())


def test_input_is_left_alone_and_may_be_strided(A):
    x = torch.randn(*A.in_shape, 2, dtype=F64)[..., 0]
    kept = x.clone()
    y = A(x)
    assert torch.equal(y, A(kept))
    y += 1
    assert torch.equal(x, kept)


def test_a_ridge_problem_has_the_dense_solution(A):
    y, M = torch.randn(A.out_shape, dtype=F64), dense(A, A.in_shape)
    expected = torch.linalg.solve(M.T @ M + 9 * torch.eye(M.shape[1]), M.T @ y.flatten())
    f = tq.Term(A, y) + tq.Term(tq.Identity(A.in_shape), weight=9)
    assert relative(tq.solve(f, stop=tq.stopping.Stationarity(1e-9)).x.flatten(), expected) < 1e-6


def test_a_wrong_shape_is_named(A):
    with pytest.raises(ValueError, match="must end in"):
        A(torch.zeros(*A.in_shape[:-1], A.in_shape[-1] + 1))
