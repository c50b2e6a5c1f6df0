import math

import numpy as np
import pytest
import torch
from helpers import F64, chords, ellipsoid, planar_rays, relative, turn

import torchqmm as tq

MODELS = ["line", "strip"]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("fan", [False, True])
def test_agrees_with_astra(fan, model):
    astra = pytest.importorskip("astra")
    angles = turn(23) + 0.1
    if fan:
        geometry = tq.FanBeam(angles, 70, 1.3, 150, 260)
        theirs = astra.create_proj_geom("fanflat", 1.3, 70, angles.numpy(), 150, 110)
    else:
        geometry = tq.ParallelBeam(angles, 70, 0.9)
        theirs = astra.create_proj_geom("parallel", 0.9, 70, angles.numpy())
    volume = astra.create_vol_geom(40, 52)
    projector = astra.create_projector(model + "_fanflat" * fan, theirs, volume)
    A, x = tq.Projector(geometry, (40, 52), model=model), torch.rand(40, 52)
    sinogram = torch.tensor(astra.create_sino(x.numpy(), projector)[1])
    if fan and model == "strip":  # ASTRA's own error reaches 1e-3 in views near 45°; see below.
        assert ((A(x) - sinogram).abs() / sinogram.max()).median() < 3e-5
        return
    assert relative(A(x), sinogram) < 3e-5
    back = astra.create_backprojection(A(x).numpy(), projector)[1]
    assert relative(A.adjoint(A(x)), torch.tensor(back)) < 3e-5


def test_a_fans_strip_is_the_mean_of_many_lines():
    x, angles = torch.rand(40, 52, dtype=F64), turn(23) + 0.1
    lines = tq.Projector(tq.FanBeam(angles, 70 * 64, 1.3 / 64, 150, 260), x.shape)(x)
    strips = tq.Projector(tq.FanBeam(angles, 70, 1.3, 150, 260), x.shape, model="strip")(x)
    assert relative(strips, lines.view(23, 70, 64).mean(2)) < 1e-4


@pytest.mark.parametrize("fan", [False, True])
def test_takes_astra_vectors(fan):
    astra = pytest.importorskip("astra")
    kind = tq.FanBeam if fan else tq.ParallelBeam
    regular = tq.FanBeam(turn(11), 50, 1.3, 90, 160) if fan else tq.ParallelBeam(turn(11), 50)
    vectors = regular.vectors.numpy() + np.random.default_rng(0).normal(0, 0.1, (11, 6))
    theirs = astra.create_proj_geom("fanflat_vec" if fan else "parallel_vec", 50, vectors)
    projector = astra.create_projector(
        "line" + "_fanflat" * fan, theirs, astra.create_vol_geom(30, 24)
    )
    x = torch.rand(30, 24)
    ours = tq.Projector(kind.from_vectors(vectors, 50), (30, 24))(x)
    assert relative(ours, torch.tensor(astra.create_sino(x.numpy(), projector)[1])) < 3e-5


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("offset", [-3.25, 3.25])
@pytest.mark.parametrize("distances", [(), (55.0, 148.0)])
def test_agrees_with_an_analytic_ellipse(distances, offset, model):
    angles, bin_size, pixel = turn(17), 0.277 if distances else 0.11, (0.1, 0.12)
    kind = tq.FanBeam if distances else tq.ParallelBeam
    geometry = kind(angles, 160, bin_size, *distances, detector_offset=offset * bin_size)
    image = 0.02 * ellipsoid((120, 110), pixel, (1.0, -1.5), (4.0, 2.5))
    rays = planar_rays(angles, 160, bin_size, offset * bin_size, *distances)
    expected = 0.02 * chords(*rays, (1.0, -1.5), (4.0, 2.5))
    assert relative(tq.Projector(geometry, image.shape, pixel, model)(image), expected) < 0.012


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("size", [16, 17])
@pytest.mark.parametrize("bins", [16, 17])
def test_a_centred_disc_stays_centred(size, bins, model):
    A = tq.Projector(tq.ParallelBeam(turn(24), bins), (size, size), model=model)
    sinogram = A(ellipsoid((size, size), 1.0, (0, 0), (5, 5)))
    centroid = sinogram @ torch.arange(bins, dtype=F64) / sinogram.sum(1)
    assert (centroid - (bins - 1) / 2).abs().max() < 1e-9


def test_the_matrix_can_be_exported():
    A, x = tq.Projector(tq.FanBeam(turn(7), 9, 1.0, 20, 30), (6, 8)), torch.rand(6, 8, dtype=F64)
    np.testing.assert_allclose(A.to_scipy() @ x.flatten().numpy(), A(x).flatten(), atol=1e-12)
    assert not A.state_dict()


def test_degrees_are_noticed():
    with pytest.warns(UserWarning, match="degrees"):
        tq.ParallelBeam(torch.linspace(0, 180, 150), 10)


def test_swapped_axes_name_both_layouts():
    A = tq.Projector(tq.ParallelBeam(turn(5), 9), (6, 6))
    for use in (A.adjoint, lambda data: tq.Term(A, data), lambda data: tq.fbp(A, data)):
        with pytest.raises(ValueError, match=r"\(views, bins\), not \(bins, views\)"):
            use(torch.zeros(9, 5))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tq.ParallelBeam([], 4), "not empty"),
        (lambda: tq.ParallelBeam([math.nan], 4), "finite"),
        (lambda: tq.ParallelBeam([0.0], 4, bin_size=-1), "positive"),
        (lambda: tq.FanBeam([0.0], 4, 1.0, 300, 110), "from the source"),
        (lambda: tq.FanBeam.from_vectors(np.ones((2, 5)), 4), r"\(views, 6\)"),
        (lambda: tq.ParallelBeam.from_vectors([[1, 0, 0, 0, 1, 0]], 4), "do not cross"),
        (lambda: tq.Projector(tq.FanBeam([0.0], 4, 1.0, 5, 9), (64, 64)), "source lies inside"),
        (lambda: tq.Projector(tq.ParallelBeam([0.0], 4), (4, 4), model="area"), "strip"),
    ],
)
def test_bad_geometry_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
