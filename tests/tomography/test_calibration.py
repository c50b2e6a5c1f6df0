"""Faults that are mended or named, on exact chords."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from helpers import chords, ellipsoid, relative, turn
from rods import Setup, rods

import torchqmm as tq
from torchqmm.tomography.preparation import run_steps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RODS, STEPS = rods(np.random.default_rng(5), 27), np.arange(72)
HALF = Setup(RODS, 2.5 * STEPS, 64, 32.8)
FULL = replace(HALF, degrees=5.0 * STEPS)
FAN = replace(FULL, source=80)


@pytest.fixture
def prepare(tmp_path):
    def prepared(setup, **options):
        scan = tq.ct.read_scan(tmp_path / "s.h5", **setup.write(tmp_path / "s.h5"))
        result = run_steps(scan, findings := {}, **options)
        result.findings = findings
        return result

    return prepared


def shifts_of(setup, shifts):
    t = np.radians(setup.degrees)
    waves = np.stack([np.ones_like(t), np.cos(t), np.sin(t)], 1)
    return shifts - waves @ np.linalg.lstsq(waves, shifts, rcond=None)[0]


@pytest.mark.parametrize("setup", [HALF, FAN])
def test_a_sound_scan_is_left_alone(prepare, setup):
    prepared = prepare(setup)
    assert prepared.axis == pytest.approx(32.8, abs=0.1) and not prepared.warnings
    assert not any(prepared.findings[name] for name in ("Air", "Orbit", "Shifts", "Grid"))


@pytest.mark.parametrize(
    ("setup", "remedy"),
    [
        (replace(FULL, options={"angles": "0:180"}), 'angles="0:360"'),
        (replace(HALF, options={"angles": "0:360"}), 'angles="0:180"'),
        (replace(HALF, options={"angles": "0:162"}), 'angles="0:180"'),
        (replace(FAN, photons=300, options={"angles": "0:180"}), 'angles="0:360"'),
        (replace(FULL, options={"axis": 30.0}), "axis=32.8"),
        (replace(HALF, options={"axis": 30.0}), "axis=32.8"),
        (replace(FAN, options={"source_origin": None, "source_detector": None}), "fan or cone"),
        (
            replace(
                FULL, degrees=np.random.default_rng(0).permutation(FULL.degrees), filed=FULL.degrees
            ),
            "out of order",
        ),
    ],
)
def test_what_is_not_mended_is_named(prepare, setup, remedy):
    (warning,) = prepare(setup).warnings
    assert remedy in warning


@pytest.mark.parametrize(
    ("setup", "warnings"),
    [
        (replace(FULL, filed=HALF.degrees), 1),
        (replace(HALF, degrees=2.5 * np.array(sorted(STEPS, key=str)), filed=HALF.degrees), 1),
        (replace(FAN, degrees=-FAN.degrees, filed=FAN.degrees), 0),
        (replace(FAN, curved=True, options={"curved": True}), 0),
        (replace(HALF, dose=np.linspace(1.5, 1, 72) + 0.05 * (-1) ** STEPS), 0),
        (replace(FULL, bins=42, axis=8.3), 0),
        (replace(FAN, bins=42, axis=33.4), 0),
    ],
)
def test_what_is_mended_gives_the_image(prepare, setup, warnings):
    prepared = prepare(setup)
    sound = prepare(
        FAN if setup.source else FULL if setup.degrees.max() > 180 else HALF,
        check=False,
        align=False,
    )
    assert setup.error(prepared.fbp()) < 1.3 * setup.error(sound.fbp())
    assert len(prepared.warnings) == warnings


def test_a_stated_direction_is_kept_with_a_warning(prepare):
    prepared = prepare(replace(FAN, degrees=-FAN.degrees, filed=FAN.degrees), direction="given")
    assert 'direction="reversed"' in prepared.warnings[0]
    assert "radians" not in prepared.findings["Orbit"]


@pytest.mark.parametrize("setup", [HALF, FAN])
@pytest.mark.parametrize("slow", [False, True])
def test_shifts_are_found(prepare, setup, slow):
    draws = np.random.default_rng(0).normal(size=72)
    shifts = shifts_of(setup, 0.6 * draws.cumsum() if slow else 1.2 * draws)
    prepared = prepare(replace(setup, shifts=shifts))
    assert np.std(prepared.findings["Shifts"]["shifts"] - shifts) < 0.12 < shifts.std() / 5
    assert prepared.axis == pytest.approx(32.8, abs=0.15) and not prepared.warnings


def test_a_tilt_is_found_or_given(prepare):
    setup = replace(HALF, rows=24, tilt=0.06)
    found = prepare(setup, check=False)
    assert found.findings["Lean"] == pytest.approx(0.06, abs=0.004)
    given = prepare(replace(setup, options={"tilt": 0.06}), check=False, align=False)
    assert setup.error(given.fbp()) < 0.19


def balls(geometry):
    """Exact line integrals of three balls, along the rays of a parallel geometry in space."""
    (ray, centre, across, up), (rows, bins) = (
        geometry.view_vectors().unbind(1),
        geometry.detector_shape,
    )
    v, u = (torch.arange(n) - (n - 1) / 2 for n in (rows, bins))
    points = centre[:, None, None] + u[:, None] * across[:, None, None]
    points = points + v[:, None, None] * up[:, None, None]
    rays = ray[:, None, None].expand_as(points)
    return sum(chords(points, rays, c, (r,) * 3) for c, r in BALLS)


BALLS = [((5.0, 2.0, 1.0), 4.0), ((-4.0, -5.0, -2.0), 3.0), ((-3.0, 6.0, 3.0), 2.5)]


def tilted(angles, tilt):
    cos, sin, zero = angles.cos(), angles.sin(), 0 * angles
    across, level = torch.stack([cos, sin, zero], 1), torch.stack([-sin, cos, zero], 1)
    z = torch.stack([zero, zero, zero + 1], 1)
    ray, up = np.cos(tilt) * level + np.sin(tilt) * z, np.cos(tilt) * z - np.sin(tilt) * level
    return tq.ParallelBeam.from_vectors(torch.cat([ray, 0 * z, across, up], 1), (28, 28))


def test_laminography():
    angles = turn(36)
    scan = tq.ct.Scan(0.05 * balls(tilted(angles, 0.5)), angles, laminography=0.5)
    result = tq.ct.reconstruct(scan, direction="given", check=False, align=False)
    truth = sum(ellipsoid((28,) * 3, (1.0,) * 3, c, (r,) * 3) for c, r in BALLS)
    assert relative(result.x.double(), 0.05 * truth) < 0.25 and not result.warnings


def test_views_that_move_along_the_axis():
    angles, moves = turn(24, np.pi), torch.tensor([1.3, -0.4, -0.9] * 8)
    still, moved = tilted(angles, 0), tilted(angles, 0)
    moved.view_vectors()[:, 1, 2] -= moves
    run_steps(tq.ct.Scan(balls(moved), angles), findings := {}, check=False)
    assert np.abs(findings["Heights"] - moves.numpy()).max() < 0.1
    run_steps(tq.ct.Scan(balls(still), angles), findings := {}, check=False)
    assert findings["Heights"] is None


def test_flats_taken_during_the_scan(tmp_path):
    key = np.array([kind for k in range(73) for kind in [1] * (k % 12 == 0) + [0] * (k < 72)])
    times = np.cumsum(key == 0) - (key == 0)
    frames = 1e4 * (1 + 0.15 * np.sin((np.arange(64) - times[:, None] / 6) / 6))
    frames[key == 0] *= np.exp(-HALF.integrals()[:, 0])
    with h5py.File(tmp_path / "s.nx", "w") as file:
        file["entry/detector/data"], file["entry/detector/image_key"] = frames[:, None], key
        file["entry/sample/rotation_angle"] = 2.5 * times
    errors = []
    for drift in (True, False):
        scan = tq.ct.read_scan(tmp_path / "s.nx", flat_drift=drift)
        found = tq.ct.line_integrals(scan.projections, scan.flat).sinogram.numpy()
        errors.append(np.abs(found - HALF.integrals()).max())
    assert errors[0] < 0.01 and errors[1] > 0.1


def test_counts_that_are_brightest_in_the_middle():
    small = replace(HALF, shapes=RODS * [0.6, 0.6, 0.6, 0.3])
    counts = 3e4 * np.exp(-(np.linspace(-1, 1, 64) ** 2) - small.integrals())
    prepared = tq.ct.prepare(tq.ct.Scan(counts, np.radians(HALF.degrees)), check=False)
    assert np.abs(prepared.sinogram.numpy() - small.integrals()[:, 0]).max() < 0.02


def test_phase_retrieval_undoes_the_transport_of_intensity():
    """One material gives I = (1 − L²∇²) T near the sample, with L² = (δ/β) λ z / 4π."""
    y, x = np.indices((32, 48)) - [[[15.5]], [[23.5]]]
    thickness = 0.3 * np.exp(-(x**2 + y**2) / 32)
    squared = 100 * (1.239842e-6 / 20) * 30 / (4 * np.pi) / 0.002**2
    slopes, curvatures = (
        thickness**2 * (x**2 + y**2) / 256,
        thickness * ((x**2 + y**2) / 256 - 1 / 8),
    )
    seen = np.exp(-thickness) * (1 - squared * (slopes - curvatures))
    known = {"bin_size": 2.0, "unit": "um", "energy": 20.0, "propagation": 3e4}
    scan = tq.ct.Scan(np.stack([seen] * 4), turn(4, np.pi), np.ones((32, 48)), **known)
    prepared = tq.ct.prepare(scan, delta_beta=100, rings=False, outliers=False, air_bins=0)
    assert np.abs(prepared.sinogram.numpy() - thickness).max() < 2e-3
    with pytest.raises(ValueError, match="energy"):
        tq.ct.prepare(replace(scan, energy=None), delta_beta=100)


def test_beam_hardening_is_fitted_for_one_material():
    shapes = np.array([(2, 1, 38, 0.04), (12, 5, 9, -0.04), (-14, -8, 6, -0.04)])
    lengths = Setup(shapes, np.arange(120) * 1.5, 96, 47.5).integrals()
    hardened = -np.log(0.5 * np.exp(-0.5 * lengths) + 0.5 * np.exp(-1.5 * lengths))
    scan = tq.ct.Scan(hardened, turn(120, np.pi))
    fitted = tq.ct.prepare(scan, beam_hardening="auto", check=False).sinogram.double()
    truth = torch.from_numpy(lengths[:, 0])
    assert relative(fitted * truth.sum() / fitted.sum(), truth) < 0.01
    assert relative(scan.projections[:, 0] * truth.sum() / hardened.sum(), truth) > 0.04


def test_the_strength_holds_when_only_the_model_errs():
    """Opposite views are then equal, so an image that imitates the error predicts them."""
    setup = replace(FULL, axis=31.5, degrees=np.arange(0, 360, 3.0))
    scan = tq.ct.Scan(setup.integrals(), np.radians(setup.degrees))
    assert setup.error(tq.ct.reconstruct(scan, check=False).x) < 0.06


def test_the_real_needle_is_aligned_and_uniform(data_folder):
    result = tq.ct.reconstruct(data_folder / "scanners/needle/HAADF.mrc", slices=slice(40, 41))
    inside = result.x[result.x > result.x.max() / 2]
    assert len(inside) > 3000 and inside.std() < 0.1 * inside.mean() and not result.warnings
