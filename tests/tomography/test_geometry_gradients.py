"""Derivatives with respect to angles, offsets and distances."""

import math

import pytest
import torch
from helpers import F64, ellipsoid, turn

import torchqmm as tq

ANGLES = torch.tensor([0.3, 1.2, 2.6], dtype=F64)
GEOMETRIES = {
    "parallel": (lambda t, v: tq.ParallelBeam(t, 7, v[0], v[1]), (5, 6)),
    "stack": (lambda t, v: tq.ParallelBeam(t, 7, v[0], v[1:4] / 9), (2, 5, 6)),
    "fan": (lambda t, v: tq.FanBeam(t, 7, v[0], v[2], v[3], v[1]), (5, 6)),
    "cone": (
        lambda t, v: tq.ConeBeam(
            t, (4, 7), v[0], v[2], v[3], v[1], row_offset=v[4], tilt=v[5], pitch=v[6]
        ),
        (3, 5, 6),
    ),
}


def inputs():
    numbers = torch.tensor([1.13, 0.21, 11, 17, 0.3, 0.05, 0.4], dtype=F64)
    return ANGLES.clone().requires_grad_(), numbers.requires_grad_()


CASES = "parallel-line parallel-fourier stack-linear fan-line fan-linear fan-strip fan-separable"


@pytest.mark.parametrize("case", [*CASES.split(), "cone-line", "cone-linear", "cone-separable"])
def test_through_both_products(case):
    name, model = case.split("-")
    geometry, shape = GEOMETRIES[name]
    x = torch.rand(2, *shape, dtype=F64)

    def products(*given):
        A = tq.Projector(geometry(*given), shape, (0.9,) * len(shape), model)
        return A.adjoint(A(x).square())

    assert torch.autograd.gradcheck(products, inputs(), fast_mode=True, eps=1e-7, rtol=2e-3)


def test_a_ray_along_the_grid_has_its_derivative():
    offset = torch.tensor(0.3, dtype=F64, requires_grad=True)
    A = tq.Projector(tq.ParallelBeam([0.0], 1, 1.0, offset), (2, 3), model="linear")
    A(torch.tensor([[0.0, 1, 3]] * 2, dtype=F64)).sum().backward()
    assert abs(offset.grad - 4) < 1e-3


def test_a_line_on_a_pixels_edge_has_no_spike():
    angles = turn(4).requires_grad_()
    tq.Projector(tq.ParallelBeam(angles, 5), (4, 4))(torch.rand(4, 4)).square().sum().backward()
    assert angles.grad.abs().max() < 1e-6


def test_through_solve():
    y = torch.rand(3, 7, dtype=F64)

    def minimum(*given):
        A = tq.Projector(GEOMETRIES["fan"][0](*given), (5, 6), model="linear")
        f = tq.Term(A, y) + tq.Term(tq.Gradient((5, 6)), None, tq.potentials.MinimalSurfaces(0.3))
        result = tq.solve(f, stop=tq.stopping.Stationarity(1e-13))
        return result.x, result.objective

    assert torch.autograd.gradcheck(minimum, inputs(), fast_mode=True)


@pytest.mark.parametrize("model", ["line", "linear"])
def test_descent_finds_a_fans_offset_and_one_angle(model):
    image = ellipsoid((32, 32), 1, (2, -1), (12, 8)) + ellipsoid((32, 32), 1, (-4, 1), (4, 3))
    one = torch.arange(8) == 3

    def project(offset, degrees):
        geometry = tq.FanBeam(
            turn(8) + 0.1 + one * degrees * math.pi / 180, 48, 1.5, 60, 90, 1.5 * offset
        )
        return tq.Projector(geometry, (32, 32), model=model)(image)

    errors = torch.tensor([2.0, 1.0], dtype=F64, requires_grad=True)
    data, optimizer = project(0.0, 0.0), torch.optim.Rprop([errors], 0.2)
    for _ in range(60):
        optimizer.zero_grad()
        (project(*errors) - data).square().sum().backward()
        optimizer.step()
    assert abs(errors[0]) < 0.02 and abs(errors[1]) < 0.01


def test_fbp_refuses_to_drop_them():
    A = tq.Projector(tq.ParallelBeam(inputs()[0], 7), (5, 5))
    with pytest.raises(ValueError, match="no_grad"):
        tq.fbp(A, torch.rand(3, 7))
    with torch.no_grad():
        assert tq.fbp(A, torch.rand(3, 7)).shape == (5, 5)
