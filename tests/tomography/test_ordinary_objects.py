"""Objects that look like a fault are left alone, and a warning names a cause that is there."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import slow_except

import torchqmm as tq
from scripts.gate import objects
from scripts.gate.drawing import draw
from scripts.gate.judging import judge_flawed, judge_sound, reconstructed
from scripts.gate.scanner import Scanner, body, section
from torchqmm.tomography.preparation import run_steps
from torchqmm.tomography.scan import read_from_file

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BINS, AXIS = 96, 49.2
HALF = Scanner(np.arange(120) * 1.5, BINS, AXIS)
FULL = replace(HALF, degrees=np.arange(120) * 3.0)
RADIUS = np.hypot(*np.indices((BINS, BINS)) - (BINS - 1) / 2)
STONE = 0.02 * objects.STONE
PART = np.array([body(2, -1, 38, STONE, other_radius=30), body(12, 8, 6, -STONE)])
PINS = np.array([body(0, 0, 38, 0.01), body(-15, 0, 4, 30 * STONE), body(15, 3, 4, 30 * STONE)])
PLATE = np.array([body(0, 0, 150, 0.5 * STONE, other_radius=10, angle=0.4), body(9, 4, 4, -0.01)])


def rock(zoom, height=0, heights=(0, 0), share=0.1):
    random, radius = np.random.default_rng(0), zoom * BINS / 2
    sizes = random.uniform(2, 5, round(share * (radius / 3.5) ** 2 * max(1, height)))
    pores = objects.packed(random, radius, sizes, 1, heights)
    solid = 0.8 / radius
    return np.array([body(0, 0, radius, solid)] + [body(*at, -solid, **z) for *at, z in pores])


@pytest.fixture
def prepare(tmp_path):
    def prepared(scanner, bodies, **options):
        (frames := scanner.scan(bodies)).write(tmp_path / "scan.h5")
        scan = tq.ct.read_scan(tmp_path / "scan.h5", **frames.options)
        result = run_steps(scan, findings := {}, exterior=False, **options)
        result.findings = findings
        return result

    return prepared


def named(result):
    """The causes that the warnings name."""
    causes = "wider than|metal|darker inside|shrank|opposite rays|another dose\\.|brighter than"
    return [(re.findall(causes, warning) or [warning])[0] for warning in result.warnings]


@pytest.mark.parametrize(("scanner", "zoom"), [(HALF, 2), (replace(FULL, source=400), 4)])
def test_the_inside_of_a_rock_is_level_and_has_its_contrast(scanner, zoom):
    result, truth = reconstructed(scanner.scan(rock(zoom))), section(rock(zoom), BINS)
    x, solid, pores = result.x.numpy(), truth > 0.99 * truth.max(), truth < 0.01 * truth.max()
    middle, rim = (np.median(x[solid & ring]) for ring in (RADIUS < 15, abs(RADIUS - 40) < 3))
    assert rim == pytest.approx(middle, abs=0.06 * truth.max())
    assert middle - np.median(x[pores & (RADIUS < 40)]) == pytest.approx(truth.max(), rel=0.2)
    assert named(result) == ["wider than"] and result.axis == pytest.approx(AXIS, abs=0.3)


@pytest.mark.parametrize("scanner", [HALF, FULL])
def test_a_wide_plate_is_neither_air_nor_out_of_order(prepare, scanner):
    prepared = prepare(scanner, PLATE)
    assert not any(prepared.findings[step] for step in ("Air", "Orbit", "Shifts"))
    assert not prepared.warnings and prepared.axis == pytest.approx(AXIS, abs=0.5)


def test_a_plate_of_five_fields_is_solid():
    plate = np.array([body(0, 0, 240, 0.011, other_radius=12), body(9, 1, 3, -0.011)])
    x, solid = reconstructed(HALF.scan(plate)).x.numpy(), section(plate, BINS) > 0.0109
    assert np.percentile(x[solid & (RADIUS < 40)], [5, 95]) == pytest.approx(0.011, rel=0.15)


def test_an_interior_scan_without_a_flat_keeps_its_pores():
    views = (HALF.scan(rock(2)).views - 100)[:, 0]
    result = tq.ct.reconstruct(tq.ct.Scan(views, np.radians(HALF.degrees)))
    truth, inside = section(rock(2), BINS), RADIUS < 40
    assert np.corrcoef(result.x.numpy()[inside], truth[inside])[0, 1] > 0.93
    assert named(result) == ["wider than"]


@pytest.mark.parametrize(("scanner", "lost"), [(HALF, slice(1)), (FULL, slice(20, 35))])
def test_views_that_are_left_out_are_no_evidence(scanner, lost):
    result = reconstructed(scanner.scan(rock(1.5)), skip_views=[lost], preset="fbp")
    assert named(result) == ["wider than"] and result.axis == pytest.approx(AXIS, abs=0.5)


def test_a_half_turn_that_lacks_its_first_views_says_that_its_axis_is_rough():
    result = reconstructed(HALF.scan(rock(1.5)), skip_views=[slice(3)], preset="fbp")
    error = float(re.search(r"only to about (\S+) bins", result.warnings[0])[1])
    assert abs(result.axis - AXIS) < error and named(result)[1:] == ["wider than"]


def test_an_interior_stack_whose_middle_is_empty():
    frames = replace(HALF, rows=18).scan(rock(1.5))
    frames.views[:, 4:12], frames.views[:, 12:] = frames.flats.mean(0)[4:12], np.nan
    result = reconstructed(frames, slab=2, max_iter=3, check=False, align=False)
    assert result.axis == pytest.approx(AXIS, abs=0.3)
    assert result.x[8].abs().max() < 0.05 * result.x[1].mean()


def test_air_that_is_darker_than_the_flat_is_mended_with_a_warning(prepare):
    prepared = prepare(replace(HALF, dose=0.7), PART)
    assert prepared.findings["Air"]["levels"] == pytest.approx([-np.log(0.7)] * 120, abs=0.01)
    assert named(prepared) == ["another dose."]


@pytest.mark.parametrize(
    ("scanner", "bodies", "causes"),
    [
        (FULL, PART, []),
        (FULL, PINS, []),
        (replace(FULL, photons=300, detector_blur=0.9), PART, []),
        (replace(FULL, tube=True), PART, ["darker inside"]),
        (replace(HALF, tube=True), PINS, ["metal"]),
        (replace(HALF, growth=np.linspace(1.03, 0.97, 120)), PART, ["shrank"]),
    ],
)
def test_hardening_metal_and_motion_are_told_apart(prepare, scanner, bodies, causes):
    assert named(prepare(scanner, bodies)) == causes


def test_a_sample_that_slipped_is_shown_by_its_opposite_rays(prepare):
    slipped = replace(FULL, shifts=8.0 * (FULL.degrees > 200) * np.cos(np.radians(FULL.degrees)))
    assert named(prepare(slipped, rock(0.8), align=False)) == ["opposite rays"]


def test_jitter_is_found_in_an_interior_scan(prepare):
    shifts = np.tile([1.0, -1.2, 0.9, -0.7], 30)
    found = prepare(replace(FULL, shifts=shifts), rock(1.5)).findings["Shifts"]["shifts"]
    assert np.std(found - shifts) < 0.3


def test_the_axis_of_a_thin_plate_among_stripes():
    thin = np.array([body(3, 0, 35, STONE, other_radius=4, angle=1)])
    frames = replace(HALF, gain_error=0.02, photons=3e3).scan(thin)
    lines = tq.ct.line_integrals(frames.views, frames.flats.mean(0), frames.darks.mean(0)).sinogram
    assert tq.ct.find_axis(lines[:, 0], np.radians(HALF.degrees)) == pytest.approx(AXIS, abs=0.3)


def test_the_bound_is_dropped_if_scatter_makes_the_data_negative():
    thin = np.array([body(0, 0, 30, 0.5 * STONE, other_radius=3)])
    frames = replace(HALF, scatter=0.2).scan(thin)
    free, bounded = (reconstructed(frames, **stated) for stated in ({}, {"bounds": (0, None)}))
    inside = torch.from_numpy(section(thin, BINS) > 0.009)
    assert named(free) == ["brighter than"] and free.x.min() < 0 == bounded.x.min()
    assert free.x[inside].mean() > 1.5 * bounded.x[inside].mean()


@pytest.mark.parametrize("options", [{}, {"slab": 12}])
def test_pores_above_the_middle_have_a_say_in_the_strength(options):
    stack = replace(HALF, degrees=np.arange(60) * 3.0, rows=24, photons=2e3)

    def weight(heights):
        frames = stack.scan(rock(0.8, 2, heights, share=0.3))
        notes = reconstructed(frames, check=False, align=False, max_iter=1, **options).notes
        return float(re.search(r"a weight of (\S+)", " ".join(notes))[1])

    assert weight((7, 10)) == pytest.approx(weight((-1.5, 1.5)), rel=0.3)


def test_a_file_whose_axis_is_contradicted_is_named():
    frames = FULL.scan(PART)
    scan = tq.ct.Scan(frames.views, np.radians(FULL.degrees), frames.flats.mean(0), axis=44.0)
    prepared = tq.ct.prepare(read_from_file(scan, frozenset({"axis"}), 1))
    assert prepared.axis == pytest.approx(AXIS, abs=0.1)
    assert "axis=44.0" in prepared.warnings[0]


@pytest.mark.parametrize("seed", slow_except(range(14, 21), 14, 15, 18, 20))  # Each family.
def test_a_few_seeds_pass_the_gate(seed):
    sound = judge_sound(case := draw(seed))
    assert not (sound.is_harmed or sound.blames_geometry or sound.changes_geometry)
    flawed = judge_flawed(case, sound)
    assert flawed.outcome != "silent" and all(sound.true + flawed.true)


def test_the_real_helsinki_disc_is_said_to_be_cupped(data_folder):
    scan = tq.ct.read_scan(data_folder / "htc2022/htc2022_ta_full.mat")
    assert named(tq.ct.prepare(scan)) == ["darker inside"]
