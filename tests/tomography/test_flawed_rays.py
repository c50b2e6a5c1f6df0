"""Flawed rays and views are set aside, and ordinary objects that look like them are not."""

import dataclasses
from functools import partial

import numpy as np
import pytest
import torch

import torchqmm as tq
from torchqmm.ct.opening import OpenScan
from torchqmm.ct.settings import Settings
from torchqmm.tomography import preparation
from torchqmm.tomography.calibration.grid import Grid
from torchqmm.tomography.corrections.outliers import Outliers
from torchqmm.tomography.preparation import Detector, run_steps
from torchqmm.tomography.scan import detector_rows

ANGLES, BINS, AXIS, BEAM = np.arange(60) * np.pi / 60, 96, 49.0, 2e4
GAIN = np.random.default_rng(0).normal(1, 0.05, BINS)


def chords(*ellipses):
    """Exact line integrals of ellipses (x, y, half width, half height, attenuation)."""
    t, u = ANGLES[:, None, None], np.arange(BINS)[:, None] - AXIS + np.linspace(-0.4, 0.4, 5)
    total = 0
    for x, y, a, b, attenuation in ellipses:
        reach = (a * np.cos(t)) ** 2 + (b * np.sin(t)) ** 2
        inside = (reach - (u - x * np.cos(t) - y * np.sin(t)) ** 2).clip(0)
        total = total + 2 * attenuation * a * b * np.sqrt(inside) / reach
    return total.mean(2)


LINES = chords((4, -3, 28, 24, 0.02), (12, 5, 5, 5, 0.03))


def noisy(mean):
    return np.random.default_rng(1).poisson(mean).astype(np.float32)


@pytest.fixture(autouse=True)
def only_the_first_steps(monkeypatch):
    first = preparation.STEPS[: preparation.STEPS.index(Outliers) + 1]
    monkeypatch.setattr(preparation, "STEPS", [*first, Grid])


def prepared(views, flat=None, **known):
    return run_steps(tq.ct.Scan(views, ANGLES, flat, **known), {}, model="linear")


def check(result, flawed, margin=0.0):
    """Just the flawed rays have weight zero, up to that share of all, and all values are right."""
    lost = (result.weights == 0).numpy()
    assert lost[flawed].all() and (lost & ~flawed).mean() <= margin
    assert np.abs(result.sinogram.numpy() - LINES)[~lost].max() < 0.07
    assert np.abs(result.sinogram.numpy() - LINES)[lost].mean() < 0.04


def mask(index):
    chosen = np.zeros(LINES.shape, bool)
    chosen[index] = True
    return chosen


@pytest.mark.parametrize("mark", [65535, 32767, 2**32 - 1, 0, -1, -2])
@pytest.mark.parametrize("where", ["views", "flat", "both", "no flat"])
def test_a_gap_between_modules(mark, where):
    gain = 1 if where == "no flat" else GAIN
    views, flat = noisy(BEAM * gain * np.exp(-LINES)), BEAM * GAIN
    if where != "flat":
        views[:, 34:39] = mark
    if where != "views":
        flat[34:39] = mark
    result = prepared(views, None if where == "no flat" else flat)
    check(result, mask(np.s_[:, 34:39]))
    assert not result.warnings


@pytest.mark.parametrize("mark", [0, -1, 65535])
def test_a_gap_in_logarithms(mark):
    lines = -np.log(noisy(BEAM * np.exp(-LINES)) / BEAM)
    lines[:, 34:39] = mark
    check(prepared(lines), mask(np.s_[:, 34:39]))


@pytest.mark.parametrize("flat", ["shaded", "open", None])
def test_slits_over_the_ends(flat):
    ends = mask(np.s_[:, np.r_[:6, -4:0]])
    beam = np.where(ends[0], 0.01, 1) * BEAM
    flat = {"shaded": beam, "open": np.full(BINS, BEAM), None: None}[flat]
    check(prepared(noisy(beam * np.exp(-LINES)), flat), ends)


@pytest.mark.parametrize(
    "shade", [np.s_[20:27], np.s_[:2], np.s_[-1:], np.s_[5::11], np.s_[30:34, :40]]
)
@pytest.mark.parametrize("form", ["counts", "no flat", "logarithms"])
def test_shaded_views(shade, form):
    views = noisy(BEAM * np.exp(-LINES) * np.where(mask(shade), 0.02, 1))
    views = -np.log(views / BEAM) if form == "logarithms" else views
    result = prepared(views, np.full(BINS, BEAM) if form == "counts" else None)
    check(result, mask(shade), margin=0.005)
    assert len(result.warnings) == 1 and "shaded" in result.warnings[0]


@pytest.mark.parametrize(("top", "clips_flat"), [(4095, True), (50000, True), (65535, False)])
def test_saturated_air(top, clips_flat):
    beam = 1.1 * top * GAIN
    result = prepared(
        noisy(beam * np.exp(-LINES)).clip(0, top), beam.clip(0, top * (2 - clips_flat))
    )
    assert len(result.warnings) == 1 and f"saturated at {top}" in result.warnings[0]
    assert result.sinogram[LINES == 0].abs().mean() < 0.005
    if not clips_flat:
        assert np.abs(result.sinogram.numpy() - LINES)[result.weights > 0].max() < 0.03


def test_a_scan_that_is_all_saturated_is_refused():
    with pytest.raises(ValueError, match="every ray is saturated at 65535"):
        prepared(np.full(LINES.shape, 65535.0), np.full(BINS, 65535.0))


ORDINARY = {
    "a wide plate": ([(0, 0, 300, 4, 0.02)], BEAM),
    "a laminate": ([(0, y, 200, 2, 0.05) for y in range(-30, 31, 10)], BEAM),
    "a slab that fills the view": ([(0, 0, 500, 70, 0.01)], BEAM),
    "metal that starves rays": ([(0, 0, 35, 35, 0.01), (15, 0, 8, 8, 1)], BEAM),
    "a pin outside the field": ([(0, 0, 150, 150, 0.003), (100, 20, 18, 18, 0.3)], BEAM),
    "a wire on the axis": ([(0, 0, 30, 30, 0.005), (0, 0, 0.5, 0.5, 1)], BEAM),
    "a thin wall about the axis": ([(0, 0, 30.3, 30.3, 0.5), (0, 0, 30.1, 30.1, -0.5)], BEAM),
    "three photons": ([(3, 0, 30, 30, 0.03)], 3),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_object_keeps_every_ray_that_has_a_photon(name):
    ellipses, photons = ORDINARY[name]
    views = noisy(photons * np.exp(-chords(*ellipses)))
    result = prepared(views, np.full(BINS, float(photons)))
    assert np.array_equal(result.weights > 0, views > 0) and not result.warnings


def test_air_without_noise_is_neither_saturated_nor_a_gap():
    result = prepared(BEAM * GAIN * np.exp(-LINES), BEAM * GAIN)
    assert result.weights.all() and not result.warnings


@pytest.mark.parametrize("unit", [1, 3000])
def test_logarithms_are_weighted_like_their_counts_if_their_noise_says_so(unit):
    lines = chords((0, 0, 40, 40, 0.04), (15, 0, 5, 5, 0.5))
    counts = noisy(1e5 * np.exp(-lines) + 20)
    weights = prepared(-unit * np.log(counts / 1e5), kind="integrals").weights
    rate = np.polyfit(np.log(counts).ravel(), weights.log().ravel(), 1)[0]
    assert rate == pytest.approx(1, abs=0.15) and weights.mean() == pytest.approx(1, rel=0.01)
    even = unit * np.random.default_rng(2).normal(lines, 0.02)
    assert (prepared(even, kind="integrals").weights == 1).all()


def test_bands_are_judged_as_the_whole_is():
    views = noisy(7e4 * GAIN * np.exp(-LINES)[:, None].repeat(12, 1))
    views[20:24] //= 100
    views, flat = views.clip(0, 65535), np.broadcast_to(7e4 * GAIN, (12, BINS)).copy()
    views[:, :, 44:47] = views[:, 4:7] = -1
    scan = tq.ct.Scan(views, ANGLES, flat, bin_size=1, source_origin=500, source_detector=600)
    whole, findings = run_steps(scan, {}), {}
    for rows in range(7, 12), range(4), range(4, 7):
        detector = Detector(rows, 12, partial(detector_rows, scan), range(12))
        band = run_steps(detector_rows(scan, rows), findings, detector)
        torch.testing.assert_close(band.weights, whole.weights[:, rows])
        torch.testing.assert_close(
            band.sinogram * band.weights, (whole.sinogram * whole.weights)[:, rows]
        )
    assert not whole.weights[:, 4:7].any() and len(whole.warnings) == 2


@pytest.mark.parametrize("rows", [range(3, 7), range(5, 9)])
def test_a_slab_in_a_gap_across_the_detector_has_no_weight(rows):
    views = noisy(BEAM * np.exp(-LINES)[:, None].repeat(12, 1))
    flat = np.full((12, BINS), BEAM)
    views[:, 3:8] = flat[3:8] = 65535
    scan, findings = tq.ct.Scan(views, ANGLES, flat), {}
    for own in range(8, 12), rows:
        detector = Detector(own, 12, partial(detector_rows, scan))
        slab = run_steps(detector_rows(scan, own), findings, detector, model="linear")
    assert slab.weights.any(2).any(0).tolist() == [row >= 8 for row in rows]
    assert slab.sinogram.isfinite().all() and "rows measure nothing" in slab.warnings[0]


def selected(scan, **options):
    opened = OpenScan(scan, Settings.of(shape=(8, 8), model="linear", **options))
    return opened.corrected(opened.rows, {})


@pytest.mark.parametrize("axis", [AXIS, None])
@pytest.mark.parametrize(("rows", "source"), [(1, None), (1, 200), (3, 200)])
def test_cropped_bins_keep_their_rays_and_their_numbers(axis, rows, source):
    distances = {"source_origin": source, "source_detector": source and 2 * source}
    scan = tq.ct.Scan(LINES[:, None].repeat(rows, 1), ANGLES, bin_size=2, axis=axis, **distances)
    whole, part = selected(scan), selected(scan, bins=slice(11, 93))
    image = torch.rand(whole.operator.in_shape, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        part.operator(image), whole.operator(image)[..., 11:93], atol=1e-3, rtol=0
    )
    assert torch.equal(part.sinogram, whole.sinogram[..., 11:93]) and part.axis == whole.axis


def test_skipped_views_are_counted_in_the_file():
    scan = tq.ct.Scan(noisy(BEAM * np.exp(-LINES)), ANGLES)
    result = selected(scan, views=slice(10, None), skip_views=[3, 12, slice(40, 43)])
    assert (~result.weights.any(1)).nonzero()[:, 0].tolist() == [2, 30, 31, 32]
    assert not result.warnings and (result.sinogram - torch.tensor(LINES[10:])).std() < 0.02


@pytest.mark.parametrize(
    "options",
    [{"skip_views": [60]}, {"skip_views": [slice(None)]}, {"bins": slice(96, 99)}],
)
def test_a_selection_that_cannot_be_met_is_refused(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        selected(tq.ct.Scan(LINES, ANGLES), **options)


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="'integrals' for logarithms"):
        dataclasses.replace(tq.ct.Scan(LINES, ANGLES), kind="logarithms")
