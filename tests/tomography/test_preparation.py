import dataclasses
import math

import pytest
import torch
from helpers import F64, chords, ellipsoid, planar_rays, relative, turn
from scans import AXIS, BINS, SIZE, integrals, phantom

import torchqmm as tq
from torchqmm import ct

HALF = turn(60, math.pi)


def noisy(angles=HALF, **options):
    clean = integrals(angles, **options)
    return clean + 0.004 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))


def image_of(scan, **options):
    return ct.reconstruct(ct.prepare(scan, shape=(SIZE, SIZE), **options)).x


def test_bad_counts_get_weight_zero():
    counts = torch.tensor([[0, 5, 100, 100]], dtype=torch.uint16)
    flat, dark = (torch.tensor(v, dtype=torch.uint16) for v in ([910, 910, 910, 10], [10] * 4))
    sinogram, weights, _ = ct.line_integrals(counts, flat, dark)
    assert sinogram.tolist() == [[0, 0, pytest.approx(math.log(10)), 0]]
    assert weights.tolist() == [[0, 0, 1, 0]]


def test_counts_without_a_flat_are_normalized_by_drifting_air():
    expected = integrals(HALF)
    counts = (-expected).exp() * torch.linspace(4e4, 5e4, 60)[:, None]
    sinogram, weights, notes = ct.line_integrals(counts)
    assert relative(sinogram, expected) < 1e-4 and "the data are counts" in notes
    torch.testing.assert_close(weights, counts / counts.mean())
    assert "the data are already logarithms" in ct.line_integrals(expected).notes


def test_zingers_and_faulty_pixels_are_found_but_a_wire_is_kept():
    wire = phantom()
    wire[30, 20] += 1
    sinogram = noisy(image=wire)
    assert not ct.find_outliers(sinogram, torch.ones_like(sinogram)).any()
    expected = torch.zeros_like(sinogram, dtype=torch.bool)
    sinogram[7, 35], sinogram[:, 28], sinogram[:, 3] = -0.5, 0.4, sinogram[:, 3] + 0.5
    expected[7, 35] = expected[:, 28] = expected[:, 3] = True
    assert torch.equal(ct.find_outliers(sinogram, torch.ones_like(sinogram)), expected)


@pytest.mark.parametrize(
    "angles", [turn(120), turn(121), turn(90, math.pi), turn(20, math.pi) + 5, -turn(90, 4.0)]
)
@pytest.mark.parametrize("axis", [AXIS, 28.6])
def test_the_axis_of_a_parallel_beam(angles, axis):
    assert ct.find_axis(noisy(angles, axis=axis), angles) == pytest.approx(axis, abs=0.15)


def test_the_axis_of_a_truncated_half_turn_and_of_a_fan():
    big = 0.02 * tq.phantoms.random_ellipses((200, 200), 40)
    angles = turn(240, math.pi)
    assert ct.find_axis(noisy(angles, image=big, bins=120, axis=55.3), angles) == pytest.approx(
        55.3, abs=0.5
    )
    for angles in (turn(90), turn(90, 4.0)):
        A = tq.Projector(tq.FanBeam(angles, 90, 1.5, 100, 150, -4.2), (SIZE, SIZE), model="strip")
        assert ct.find_axis(A(phantom()), angles, 100) == pytest.approx(44.5 + 2.8, abs=0.15)
    assert ct.find_axis(noisy(turn(30, 1.0)), turn(30, 1.0)) is None


def test_a_cone_beams_axis_and_tilt_are_put_into_its_geometry():
    geometry = tq.ConeBeam(turn(40), (48, 64), 1.5, 200, 300, 3.0, tilt=0.03)
    volume = 0.05 * tq.phantoms.shepp_logan((44, 44, 44))
    projections = tq.Projector(geometry, volume.shape, model="linear")(volume)
    prepared = ct.prepare(
        ct.Scan(projections, turn(40), bin_size=1.5, source_origin=200, source_detector=300)
    )
    assert prepared.axis == pytest.approx(29.5, abs=0.1)
    assert (prepared.operator.geometry.vectors - geometry.vectors)[:, 6:].abs().max() < 0.008


def test_rings_are_removed_and_a_clean_scan_is_left_alone():
    angles, image = turn(200, math.pi), 0.02 * ellipsoid((160, 160), 1.0, (9, -5), (60, 50)).float()
    clean = noisy(angles, image=image, bins=180, axis=89.5)
    stripes = 0.02 * torch.randn(180)
    assert ct.prepare(ct.Scan(clean, angles)).rings is None
    prepared = ct.prepare(ct.Scan(clean + stripes, angles))
    assert prepared.rings[1] < prepared.rings[0] / 2
    assert (prepared.sinogram - clean).mean(0).diff().std() < stripes.diff().std() / 3


def test_an_object_wider_than_the_field_of_view():
    big = 0.01 * ellipsoid((110, 110), 1.0, (3, 0), (48, 44)).float()
    big[45:60, 50:58] *= 2
    scan = ct.Scan(noisy(image=big, axis=31.5), HALF, axis=31.5)
    errors = [
        relative(
            ct.reconstruct(ct.prepare(scan, exterior=choice)).x[12:-12, 12:-12], big[35:-35, 35:-35]
        )
        for choice in (None, False)
    ]
    assert errors[0] < 0.15 and errors[0] < errors[1] / 1.5


def test_the_order_and_wrapping_of_angles_do_not_matter():
    angles, sinogram = HALF + 5, noisy(HALF + 5)
    expected = image_of(ct.Scan(sinogram, angles))
    closing = ct.Scan(
        torch.cat([sinogram, sinogram[:1].flip(1)]), torch.cat([angles, angles[:1] + math.pi])
    )
    for scan in (
        ct.Scan(sinogram.flip(0), angles.flip(0)),
        ct.Scan(sinogram, angles % (2 * math.pi)),
        closing,
    ):
        assert relative(image_of(scan), expected) < 1e-3


def strength_problem():
    return tq.Projector(
        tq.ParallelBeam(HALF, BINS, 1, 31.5 - AXIS), (SIZE, SIZE), model="strip"
    ), noisy().double()


def test_the_strength_is_near_the_best_of_a_sweep():
    A, sinogram = strength_problem()
    sinogram += 0.02 * torch.randn_like(sinogram)
    chosen = ct.choose_strength(A, sinogram)
    psnr = {
        factor: tq.metrics.psnr(
            tq.solve(chosen.objective(A, sinogram, strength=factor), bounds=(0, None)).x, phantom()
        )
        for factor in (0.25, 0.5, 1, 2, 4)
    }
    assert psnr[1] > max(psnr.values()) - 0.5


def test_the_choice_ignores_units_and_data_of_weight_zero():
    A, sinogram = strength_problem()
    weights = (torch.rand_like(sinogram) > 0.1).double()
    weights[5] = 0
    chosen = ct.choose_strength(A, sinogram, weights)
    assert ct.choose_strength(A, torch.where(weights > 0, sinogram, torch.nan), weights) == chosen
    assert ct.choose_strength(A, 1e6 * sinogram, 9 * weights).weight == pytest.approx(
        9e6 * chosen.weight, rel=1e-3
    )


def test_each_preset_wins_where_it_should():
    A = strength_problem()[0]
    sinogram = A(phantom()) + 0.02 * torch.randn(A.out_shape)

    def psnr(data, preset):
        prepared = ct.Prepared(A, data, torch.ones_like(data))
        return tq.metrics.psnr(ct.reconstruct(prepared, preset=preset).x, phantom())

    assert psnr(sinogram, "sharp") > psnr(sinogram, "edges") + 2
    sinogram += 2 * (torch.rand_like(sinogram) < 0.03)
    assert psnr(sinogram, "robust") > psnr(sinogram, "edges") + 5


def test_a_support_is_respected():
    support = phantom() > 0
    x = ct.reconstruct(ct.prepare(ct.Scan(noisy(), HALF), shape=(SIZE, SIZE)), support=support).x
    assert not x[~support].any() and x[support].any()


def test_a_disc_with_holes_from_forty_degrees():
    angles, fan = turn(41, 0.7), (400.0, 550.0)
    rays = planar_rays(angles, 140, 0.8, 0.0, *fan)
    shapes = [
        ((1, -1), (35, 35), 1),
        ((-12, 8), (7, 5), -1),
        ((14, 2), (5, 8), -1),
        ((0, -17), (6, 6), -1),
    ]
    length = sum(sign * chords(*rays, centre, axes) for centre, axes, sign in shapes)
    truth = sum(
        sign * ellipsoid((140, 140), 0.8 * 400 / 550, centre, axes) for centre, axes, sign in shapes
    )
    sinogram = 0.044 * length - 1.8e-4 * length**2 + 0.004 * torch.randn_like(length)
    scan = ct.Scan(sinogram, angles, bin_size=0.8, source_origin=400, source_detector=550)
    x = ct.reconstruct_disc(ct.prepare(scan, rings=False)).x
    assert x.max() == pytest.approx(0.044, rel=0.03)
    assert ((x > x.max() / 2) != (truth > 0.5)).float().mean() < 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles": None}, "`angles`"),
        ({"source_origin": 100}, "`source_detector` and `bin_size`"),
        ({"axis": 500}, "`axis`"),
        ({"projections": torch.full((60, BINS), torch.nan, dtype=F64)}, "no finite value"),
    ],
)
def test_what_is_missing_is_asked_for(change, message):
    with pytest.raises(ValueError, match=message):
        ct.prepare(dataclasses.replace(ct.Scan(noisy(), HALF), **change))
