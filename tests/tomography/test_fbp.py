import math

import pytest
import torch
from helpers import F64, chords, ellipsoid, planar_rays, relative, turn

import torchqmm as tq

FAN = (55.0, 148.0)
UNEVEN = torch.rand(500, dtype=F64, generator=torch.Generator().manual_seed(0)) * 2 * math.pi


@pytest.mark.parametrize(
    ("angles", "distances"),
    [
        (turn(150, math.pi), ()),
        (turn(200), ()),
        (torch.linspace(math.pi, 0, 151, dtype=F64), ()),
        (UNEVEN, ()),
        (turn(200), FAN),
        (UNEVEN, FAN),
        (turn(150, 3.6) + 5, FAN),
        (-turn(150, 4.5), FAN),
    ],
)
@pytest.mark.parametrize("fast", [False, True])
def test_an_analytic_ellipse_comes_back_in_place_and_in_value(angles, distances, fast):
    model = ("separable" if distances else "fourier") if fast else "line"
    bin_size = 0.277 if distances else 0.103
    kind = tq.FanBeam if distances else tq.ParallelBeam
    A = tq.Projector(
        kind(angles, 140, bin_size, *distances, detector_offset=0.4), (100, 120), 0.11, model
    )
    sinogram = 0.02 * chords(*planar_rays(angles, 140, bin_size, 0.4, *distances), (1.5, 1), (4, 3))
    image = tq.fbp(A, sinogram)
    inside = ellipsoid((100, 120), 0.11, (1.5, 1), (3.6, 2.6)) > 0
    assert (image[inside] / 0.02 - 1).abs().mean() < 0.004
    assert relative(image, 0.02 * ellipsoid((100, 120), 0.11, (1.5, 1), (4, 3))) < 0.07


@pytest.mark.parametrize("model", ["line", "separable", "fourier"])
def test_is_batched_and_differentiable(model):
    fan = tq.FanBeam(turn(6), 8, 1.0, 20, 30)
    A = tq.Projector(tq.ParallelBeam(turn(6), 8) if model == "fourier" else fan, (5, 6), 1, model)
    sinograms = torch.rand(2, 1, 6, 8, dtype=F64, requires_grad=True)
    assert (
        relative(tq.fbp(A, sinograms).detach()[1, 0], tq.fbp(A, sinograms.detach()[1, 0])) < 1e-13
    )
    assert torch.autograd.gradcheck(lambda data: tq.fbp(A, data, "hann"), sinograms, fast_mode=True)
    assert tq.fbp(A, sinograms.float()).dtype == torch.float32
