import math

import pytest
import torch
from helpers import F64, chords, ellipsoid, planar_rays, relative, slow, turn

import torchqmm as tq

SHAPE, VOXEL, BALL = (30, 48, 40), (0.4, 0.25, 0.3), ((1.0, -1.5, 0.8), (4.0, 3.0, 3.5))
FINE = (60, 96, 80), (0.2, 0.125, 0.15)


def cone_rays(angles, rows, bins, size, offset=0.0, row_offset=0.0, tilt=0.0, pitch=0.0):
    """From the documented convention, with the source at 60 and the detector at 90."""
    t = angles[:, None, None]
    k = (torch.arange(bins, dtype=F64) - (bins - 1) / 2) * size
    r = (torch.arange(rows, dtype=F64)[:, None] - (rows - 1) / 2) * size
    u = k * math.cos(tilt) - r * math.sin(tilt) + offset
    z = pitch * (t - (angles[0] + angles[-1]) / 2) / (2 * math.pi)
    height = k * math.sin(tilt) + r * math.cos(tilt) + row_offset + z
    points = torch.stack([u * t.cos() - 30 * t.sin(), u * t.sin() + 30 * t.cos(), height], -1)
    return points, points - torch.stack([60 * t.sin(), -60 * t.cos(), z], -1)


@pytest.mark.parametrize("model", ["line", "linear", "separable"])
@pytest.mark.parametrize("extras", [slow({}), {"row_offset": -1.0, "tilt": 0.2}, {"pitch": 3.0}])
def test_agrees_with_an_analytic_ellipsoid(model, extras, recwarn):
    angles = turn(13, 20.0 if "pitch" in extras else 6.0)
    A = tq.Projector(tq.ConeBeam(angles, (36, 44), 0.45, 60, 90, 0.7, **extras), *FINE, model)
    rays = 3 if model == "separable" else 1  # Across a bin, whose mean that model gives.
    expected = chords(*cone_rays(angles, 36 * rays, 44 * rays, 0.45 / rays, 0.7, **extras), *BALL)
    expected = torch.nn.functional.avg_pool2d(expected, rays)
    assert relative(A(ellipsoid(*FINE, *BALL, 2)), expected) < 0.03
    assert tq.dot_test(A) < 1e-12
    assert not recwarn  # A declared helix may span many turns.


def test_the_line_model_is_exact_on_a_box():
    angles, options = turn(7) + 0.1, {"tilt": 0.3, "pitch": 2.0}
    A = tq.Projector(tq.ConeBeam(angles, (20, 20), 1.1, 60, 90, **options), SHAPE, VOXEL)
    points, rays = cone_rays(angles, 20, 20, 1.1, **options)
    ends = torch.stack([(side - points) / rays for side in (-6, 6)])
    expected = (ends.amax(0).amin(-1) - ends.amin(0).amax(-1)).clamp(min=0) * rays.norm(dim=-1)
    assert relative(A(torch.ones(SHAPE, dtype=F64)), expected) < 1e-12


@pytest.mark.parametrize("model", ["line", "separable"])
def test_fdk_brings_the_ellipsoid_back(model):
    extras = {"row_offset": 0.5, "tilt": 0.03}
    A = tq.Projector(
        tq.ConeBeam(turn(80), (44, 56), 0.4, 60, 90, 0.7, **extras), SHAPE, VOXEL, model
    )
    volume = tq.fbp(A, chords(*cone_rays(turn(80), 44, 56, 0.4, 0.7, **extras), *BALL))
    assert (volume[ellipsoid(SHAPE, VOXEL, BALL[0], (3, 2, 2.5)) > 0] - 1).abs().max() < 0.02
    assert relative(volume, ellipsoid(SHAPE, VOXEL, *BALL)) < 0.09


def test_fdk_refuses_a_helix():
    A = tq.Projector(tq.ConeBeam(turn(9), (4, 4), 1, 60, 90, pitch=4), (4, 4, 4))
    with pytest.raises(ValueError, match="circular"):
        tq.fbp(A, torch.zeros(A.out_shape))


def test_astra_vectors_give_astras_projections():
    astra = pytest.importorskip("astra")
    angles = turn(9) + 0.2
    theirs = astra.geom_2vec(
        astra.create_proj_geom("cone", 0.45, 0.45, 36, 44, angles.numpy(), 60, 30)
    )
    A = tq.Projector(tq.ConeBeam.from_astra(theirs["Vectors"], (36, 44)), *FINE)
    # ASTRA has no 3D projector for a CPU. Its array has y growing with the row.
    volume = ellipsoid(*FINE, *BALL, 2).flip(1)
    assert relative(A(volume), chords(*cone_rays(angles, 36, 44, 0.45), *BALL)) < 0.03


def test_a_stack_is_its_slices():
    geometry, x = tq.FanBeam(turn(40), 30, 1.0, 60, 90), torch.rand(2, 3, 12, 14, dtype=F64)
    stack, single = tq.Projector(geometry, (3, 12, 14)), tq.Projector(geometry, (12, 14))
    assert relative(stack(x), single(x).transpose(1, 2)) < 1e-14
    assert relative(tq.fbp(stack, stack(x)), tq.fbp(single, single(x))) < 1e-13


def test_storage_follows_the_budget():
    geometry, cpu = tq.ParallelBeam(turn(30) + 0.1, 300), torch.device("cpu")
    stored, free = (tq.Projector(geometry, (200, 200), memory_budget=size) for size in (1e9, 1e5))
    assert stored.engine().stores(cpu) and not free.engine().stores(cpu)
    expected = chords(*planar_rays(turn(30) + 0.1, 300, 1.0), (9, 5), (70, 50))
    assert relative(free(ellipsoid((200, 200), 1.0, (9, 5), (70, 50))), expected) < 0.01


def test_what_cannot_fit_is_refused_without_allocating():
    A = tq.Projector(tq.ConeBeam(turn(4), (8, 8), 1, 1e5, 2e5), (8192,) * 3)
    with pytest.raises(MemoryError, match=r"8192 × 8192 × 8192 unknowns needs about [\d,.]+ GB"):
        tq.solve(tq.Term(A, torch.zeros(A.out_shape)))
    wide = tq.Projector(tq.ParallelBeam(torch.rand(9000), 9000), (9000, 9000), storage="stored")
    with pytest.raises(MemoryError, match="matrix-free"):
        wide.engine().stores(torch.device("cpu"))


def test_indices_past_two_to_the_31():
    from torchqmm.kernels.projection import rays3d

    A = tq.Projector(tq.ConeBeam([0.0], (1, 1), 1, 1e4, 2e4, row_offset=1500), (2048,) * 3)
    voxels, _ = rays3d.entries(A.rays, torch.from_numpy(A.rays.by_row()))
    assert 2**32 < voxels.max() < 2048**3
