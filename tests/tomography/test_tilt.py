"""An axis at any angle, views that move along it, and sound objects that look like either."""

import numpy as np
import pytest
import torch

import torchqmm as tq
from torchqmm.tomography import preparation
from torchqmm.tomography.calibration.consistency import Consistency
from torchqmm.tomography.calibration.orbit import Orbit
from torchqmm.tomography.calibration.shifts import Shifts

WEDGE, HALF = np.radians(np.arange(-60, 61, 5.0)), np.radians(np.arange(0, 180, 6.0))


def spots(count, *reach):
    """Gaussian grains, whose projections are Gaussians too."""
    places = np.random.default_rng(0).uniform(-1, 1, (count, 3)) * reach

    def view(u, v, t):
        across = places[:, 0] * np.cos(t) + places[:, 1] * np.sin(t)
        total = np.zeros_like(u)
        for a, z in zip(across, places[:, 2], strict=True):
            near = (abs(u - a) < 6) & (abs(v - z) < 6)
            total[near] += np.exp(-((u[near] - a) ** 2 + (v[near] - z) ** 2) / 5)
        return 0.3 * total

    return view


def slab(u, v, t):
    return spots(300, 80, 5, 50)(u, v, t) + 0.3 / np.cos(t)


def fibres(lean, places=((6, -3, 5), (-8, 4, 3), (1, 9, 4))):
    def view(u, v, t):
        u = u - lean * v * np.cos(t - 0.4)
        chords = (r * r - (u - x * np.cos(t) - y * np.sin(t)) ** 2 for x, y, r in places)
        return sum(0.06 * np.sqrt(each.clip(0)) for each in chords)

    return view


def lamella(u, v, t):
    """Layers that slope by 3°, in a slab that overfills the field."""
    return (
        0.4 + sum(0.1 * np.cos(k * (v - 0.05 * u / np.cos(t)) + 9 * k) for k in WAVES)
    ) / np.cos(t)


def strip(u, v, t):
    return 0.5 * (10.5 - abs(v - 2)).clip(0, 1) / np.cos(t)


def rising_layer(u, v, t):
    """The field sees a sloping layer at another height in each view."""
    return 0.4 + 0.5 * (0.3 * (v - 3 * np.sin(t) - 0.1 * u * np.cos(t))).clip(0, 1)


WAVES, GRAINS = (0.23, 0.41, 0.67, 0.9), spots(14, 15, 6, 15)


def counts(view, angles=WEDGE, degrees=0, shape=(56, 56), shifts=0.0, photons=1e6):
    y, x = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    moves = zip(angles, np.broadcast_to(shifts, (len(angles), 2)), strict=True)
    lines = [view(x * cos - y * sin - du, y * cos + x * sin - dv, t) for t, (dv, du) in moves]
    return np.random.default_rng(1).poisson(photons * np.exp(-np.array(lines))) / photons


@pytest.fixture
def survey(tmp_path, monkeypatch):
    """Read the views from a file, and take them through the steps that need no reconstruction."""
    steps = [step for step in preparation.STEPS if step not in (Orbit, Shifts, Consistency)]
    monkeypatch.setattr(preparation, "STEPS", steps)

    def surveyed(views, angles=WEDGE, align=None, **stated):
        for name, values in (("s", views), ("flat", np.ones_like(views[:2]))):
            np.save(tmp_path / f"{name}.npy", values.astype("f4"))
        np.savetxt(tmp_path / "a.txt", np.degrees(angles))
        files = {"angles": tmp_path / "a.txt", "flats": tmp_path / "flat.npy"}
        scan = tq.ct.read_scan(tmp_path / "s.npy", **files, **stated)
        options = {"align": align, "check": True, "rings": False, "exterior": False}
        result = preparation.run_steps(scan, findings := {}, **options)
        lean = findings["Lean"]
        result.degrees = np.degrees(lean["radians"] if isinstance(lean, dict) else lean)
        result.heights = findings["Heights"]
        result.transposed = any("horizontal" in note for note in result.notes)
        return result

    return surveyed


pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
JITTER = np.random.default_rng(2).normal(0, 1.5, (len(WEDGE), 2))


@pytest.mark.parametrize("degrees", [12, -35])
def test_a_tilted_series_becomes_the_upright_one(survey, degrees):
    found, upright = survey(counts(GRAINS, degrees=degrees)), survey(counts(GRAINS))
    assert found.degrees == pytest.approx(degrees, abs=0.3) and not found.warnings
    assert torch.dist(found.sinogram, upright.sinogram) < 0.2 * upright.sinogram.norm()


@pytest.mark.parametrize(("view", "degrees"), [(GRAINS, 60), (GRAINS, 96), (slab, 78)])
def test_a_steep_axis_is_transposed_and_its_hand_is_in_doubt(survey, view, degrees):
    found = survey(counts(view, degrees=degrees, shape=(56, 80), shifts=JITTER))
    assert found.transposed and found.degrees == pytest.approx(
        90 - degrees, abs=1.5 if view is slab else 0.3
    )
    assert "mirror image" in found.warnings[0]
    moves = JITTER[:, 0] - JITTER[:, 0].mean()
    assert np.std(found.heights - moves) < 0.25


def test_a_wedge_of_rods_shows_its_tilt(survey):
    assert survey(counts(fibres(0), degrees=7)).degrees == pytest.approx(7, abs=0.5)


def test_a_stated_tilt_is_kept(survey):
    views = counts(GRAINS, degrees=70)
    right = survey(views, tilt=np.radians(70))
    assert not right.transposed and not right.warnings
    wrong = survey(views, tilt=np.radians(-70))
    assert wrong.degrees == pytest.approx(-70) and "not by the stated -70" in wrong.warnings[0]


@pytest.mark.parametrize(
    ("view", "angles"),
    [
        (slab, WEDGE),
        (lamella, WEDGE),
        (strip, WEDGE),
        (fibres(0.25), WEDGE),
        (fibres(0.25), HALF),
        (fibres(0.3, np.random.default_rng(3).uniform((-60, -60, 2), (60, 60, 5), (30, 3))), HALF),
        (rising_layer, HALF),
    ],
)
@pytest.mark.parametrize(("shape", "photons"), [((56, 56), 1e4), ((18, 64), 200)])
def test_a_sound_object_is_left_alone(survey, view, angles, shape, photons):
    found = survey(counts(view, angles, shape=shape, photons=photons), angles)
    assert not (found.transposed or found.degrees or found.heights)
    assert all("wider than the field of view" in warning for warning in found.warnings)


def test_a_wide_object_is_moved_slowly_only_on_request(survey):
    drift = np.linspace(-2, 2, len(WEDGE))
    views = counts(slab, shifts=drift[:, None] * [1, 0])
    assert survey(views).heights is None
    assert np.std(survey(views, align=True).heights - drift) < 0.25


def test_lost_views_and_a_gap_do_not_bend_the_geometry(survey):
    views = counts(GRAINS, degrees=12, shifts=JITTER)
    views[[4, 12]] = views[:, :, 30:32] = np.nan
    found, seen = survey(views), ~np.isin(np.arange(len(WEDGE)), [4, 12])
    assert found.degrees == pytest.approx(12, abs=0.7)
    assert np.std((found.heights - JITTER[:, 0])[seen]) < 0.2


def test_bands_of_rows_give_what_the_whole_scan_does(survey):
    scan = tq.ct.Scan(counts(GRAINS, degrees=-20), WEDGE, np.ones((56, 56)))
    options = {"align": None, "check": True, "rings": False, "exterior": False, "air_bins": 0}
    whole, rows = preparation.run_steps(scan, {}, **options), range(24, 32)
    detector = preparation.Detector(rows, 56, lambda some: preparation.detector_rows(scan, some))
    band = preparation.run_steps(detector.read(rows), {}, detector, **options)
    assert torch.allclose(band.sinogram, whole.sinogram[:, 24:32], atol=5e-3)
