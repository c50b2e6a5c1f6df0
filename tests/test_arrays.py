"""Any array goes wherever a tensor does, and nothing that it carries is dropped."""

import numpy as np
import pytest
import torch
from helpers import relative, turn
from torch.autograd import forward_ad

import torchqmm as tq

A = tq.Projector(tq.ParallelBeam(turn(9, 3.0), 12), (8, 8))
SAME, ROUGH = tq.Identity((4,)), tq.Term(tq.Gradient((4,)))
VECTOR, SQUARE = np.array([1.0, 3, 2, 5]), np.random.default_rng(0).random((4, 4))
SINOGRAM = A(tq.phantoms.shepp_logan((8, 8), torch.float64)).numpy() / 4


def read_only(array):
    return np.broadcast_to(array, array.shape)


FORMS = {
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "flipped": lambda a: a[::-1].copy()[::-1],
    "read-only": read_only,
    "masked": np.ma.masked_array,
    "list": lambda a: a.tolist(),
}
USES = {
    "data": lambda t: tq.solve(tq.Term(SAME, t(VECTOR)) + ROUGH).x,
    "weight": lambda t: tq.solve(tq.Term(SAME, VECTOR, weight=t(VECTOR)) + ROUGH).x,
    "scale": lambda t: tq.potentials.Huber(t(VECTOR))(torch.ones(4, dtype=torch.float64)),
    "start": lambda t: tq.solve(ROUGH, t(VECTOR), max_iter=1).x,
    "bounds": lambda t: tq.solve(tq.Term(SAME, 0 * VECTOR), bounds=(t(VECTOR), None)).x,
    "mask": lambda t: tq.Mask(t(VECTOR > 2))(torch.ones(4)),
    "kernel": lambda t: tq.Convolution((6,), t(VECTOR))(torch.arange(6.0)),
    "matrix": lambda t: tq.SparseMatrix(np.asanyarray(t(SQUARE)))(torch.ones(4)),
    "spacing": lambda t: tq.Gradient((3, 3), t(VECTOR[:2]))(torch.eye(3)),
    "angles": lambda t: tq.ParallelBeam(t(VECTOR), 3)[t(np.array([2, 0]))].vectors,
    "fbp": lambda t: tq.fbp(A, t(SINOGRAM)),
    "metrics": lambda t: torch.tensor(tq.metrics.psnr(t(SQUARE), t(SQUARE**2))),
    "scan": lambda t: tq.ct.prepare(tq.ct.Scan(t(SINOGRAM), t(np.arange(9) / 3))).sinogram,
    "counts": lambda t: tq.ct.line_integrals(t(SQUARE), t(VECTOR)).sinogram,
    "layer": lambda t: tq.nn.DataConsistency(SAME)(t(VECTOR), t(VECTOR**2), t(VECTOR)).detach(),
    "lasso": lambda t: tq.composite.lasso(SAME, t(VECTOR), t(VECTOR), t(VECTOR)).x,
    "prox-linear": lambda t: tq.composite.prox_linear(lambda x: x**2 - 4, t(VECTOR)).x,
    "majorizer": lambda t: (
        tq.composite.minimize(tq.composite.QuadraticForm(t(SQUARE)), t(VECTOR), bounds=(-1, 1)).x
    ),
    "online": lambda t: tq.OnlineSubspace(t(VECTOR)).update(t(SQUARE), t(VECTOR)),
    "mds": lambda t: tq.embedding.mds(points=t(SQUARE)).x,
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.filterwarnings("error:.*not writable")
def test_every_form_of_array_gives_what_a_tensor_does(use):
    expected = use(torch.tensor)
    for name, form in FORMS.items():
        assert torch.equal(use(form), expected), name


@pytest.mark.parametrize("weight", [2.0, torch.full((4,), 2.0), tq.schedules.Linear(1, 2, 3)])
@pytest.mark.parametrize("potential", [None, tq.potentials.Huber(0.3), tq.potentials.Green()])
def test_masked_data_have_weight_zero(weight, potential):
    masked = tq.Term(SAME, np.ma.masked_greater([1.0, 1e6, 2, 5], 10), potential, weight) + ROUGH
    spelt = tq.Term(SAME, VECTOR, potential, np.array([2.0, 0, 2, 2])) + ROUGH
    result = tq.solve(masked)
    assert relative(result.x, tq.solve(spelt).x) < 1e-4
    assert masked(result.x) == pytest.approx(float(spelt(result.x))) == result.objective


def test_a_mask_that_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="masked entries"):
        tq.solve(ROUGH, np.ma.masked_greater(VECTOR, 4))


@pytest.mark.parametrize(
    "make",
    [
        lambda t: tq.Projector(A.geometry, (8, 8), t),
        lambda t: tq.Projector(A.geometry, (8, 8), (1.0, t)),
        lambda t: tq.Gradient((8, 8), t),
    ],
)
def test_a_derivative_that_would_be_dropped_is_refused(make):
    with pytest.raises(ValueError, match="cannot be differentiated"):
        make(torch.ones((), requires_grad=True))
    with forward_ad.dual_level(), pytest.raises(ValueError, match="cannot be differentiated"):
        make(forward_ad.make_dual(torch.ones(()), torch.ones(())))


@pytest.mark.parametrize(
    "make",
    [
        lambda t: tq.ParallelBeam([0.0], 4, t),
        lambda t: tq.ParallelBeam([0.0, t], 4),
        lambda t: tq.ConeBeam([0.0], (3, 3), 1, 5, 9, tilt=t),
        lambda t: tq.ConeBeam([0.0], (3, 3), 1, 5 * t, 9),
    ],
)
def test_a_geometry_is_followed_backwards_only(make):
    assert make(torch.ones((), requires_grad=True)).vectors.requires_grad
    with forward_ad.dual_level(), pytest.raises(ValueError, match="cannot be differentiated"):
        make(forward_ad.make_dual(torch.ones(()), torch.ones(())))


@pytest.mark.parametrize(
    "linear", [lambda y: tq.fbp(A, y), tq.FunctionOperator(A.adjoint, A.out_shape, A.in_shape, A)]
)
def test_forward_mode_keeps_its_tangent(linear):
    y, tangent = torch.rand(2, *A.out_shape)
    with forward_ad.dual_level():
        got = forward_ad.unpack_dual(linear(forward_ad.make_dual(y, tangent))).tangent
        with pytest.raises(NotImplementedError, match="forward-mode"):
            tq.solve(tq.Term(A, forward_ad.make_dual(y, tangent)))
    assert relative(got, linear(tangent)) < 1e-5
