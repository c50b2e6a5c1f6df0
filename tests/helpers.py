"""Small problems, and independent ways to get their answers."""

import math

import pytest
import torch

import torchqmm as tq

F64 = torch.float64
DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def turn(count, span=2 * math.pi):
    return torch.arange(count, dtype=F64) * span / count


def dense(function, shape):
    """The matrix of a linear function, column by column."""
    count = math.prod(shape)
    return function(torch.eye(count, dtype=F64).view(count, *shape)).flatten(1).T


def relative(value, reference):
    return float((value - reference).norm() / reference.norm())


def small_ct(potential=None, weight=0.02, size=20, views=12, dtype=F64, scale=1.0):
    A = tq.Projector(tq.ParallelBeam(turn(views, math.pi), size * 3 // 2), (size, size))
    noise = torch.randn(A.out_shape, dtype=F64, generator=torch.Generator().manual_seed(1))
    data = scale * (A(tq.phantoms.shepp_logan((size, size), F64)) + 0.05 * noise)
    potential = potential or tq.potentials.MinimalSurfaces(0.05 * scale)
    edges = tq.Term(tq.Gradient((size, size)), potential=potential, weight=weight * scale**2)
    return tq.Term(A, data.to(dtype)) + edges


def autograd_gradient(f, x):
    x = x.detach().clone().requires_grad_()
    return torch.autograd.grad(f(x).sum(), x)[0]


def never_rises(values, slack=1e-13):
    return bool((values.diff(dim=0) <= slack * values[:-1].abs()).all())


def chords(starts, directions, centre, semi_axes):
    """The lengths of lines inside an ellipse or ellipsoid whose axes are the coordinate axes."""
    centre, semi_axes = torch.tensor(centre, dtype=F64), torch.tensor(semi_axes, dtype=F64)
    p = (starts - centre) / semi_axes
    d = directions / directions.norm(dim=-1, keepdim=True) / semi_axes
    a, b, c = (d * d).sum(-1), (p * d).sum(-1), (p * p).sum(-1) - 1
    return 2 * (b * b - a * c).clamp(min=0).sqrt() / a


def ellipsoid(shape, pixel_size, centre, semi_axes, samples=4):
    """The fraction of each pixel inside it; `centre` and `semi_axes` are (x, y[, z])."""
    sizes = torch.as_tensor(pixel_size, dtype=F64).expand(len(shape))
    axes = [
        (torch.arange(n * samples, dtype=F64) - (n * samples - 1) / 2) * size / samples
        for n, size in zip(shape, sizes, strict=True)
    ]
    axes[-2] = -axes[-2]
    grid = torch.meshgrid(*axes, indexing="ij")[::-1]
    inside = sum(((g - c) / s) ** 2 for g, c, s in zip(grid, centre, semi_axes, strict=True)) <= 1
    pool = torch.nn.functional.avg_pool2d if len(shape) == 2 else torch.nn.functional.avg_pool3d
    return pool(inside.double()[None], samples)[0]


def planar_rays(angles, n_bins, bin_size, offset=0.0, source_origin=None, source_detector=None):
    """Points on the detector and directions, written out from the documented convention."""
    t = angles[:, None, None]
    along, outwards = torch.cat([t.cos(), t.sin()], -1), torch.cat([t.sin(), -t.cos()], -1)
    points = ((torch.arange(n_bins) - (n_bins - 1) / 2).double() * bin_size + offset)[
        :, None
    ] * along
    if source_origin is None:
        return points, outwards.expand_as(points)
    points = points + (source_origin - source_detector) * outwards
    return points, points - source_origin * outwards


def random_prior(count=8, seed=0):
    generator = torch.Generator().manual_seed(seed)
    filters = 0.2 * torch.randn(count, 8, 8, generator=generator)
    return tq.Prior(filters, torch.randn(4, count, generator=generator) - 2)


def slow(*values):
    """A long case whose sibling is always run. `make test-all` runs it too."""
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_except(cases, *always):
    """The cases of one parameter, of which all but these few are slow."""
    assert all(case in cases for case in always)
    return [case if case in always else slow(case) for case in cases]
