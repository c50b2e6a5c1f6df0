"""The model of the spectrum and the scatter, on scans that were simulated from exact chords."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import relative, slow
from hypothesis import given
from hypothesis import strategies as st
from scans import scanned

import torchqmm as tq
from scripts.gate.judging import reconstructed
from scripts.gate.scanner import Scanner, body, section
from scripts.reproductions.physics import FAN, PINS, PLASTIC, STEEL, STONE, part, spread
from torchqmm.tomography.physics.beam import Beam
from torchqmm.tomography.physics.composition import Composition, by_material
from torchqmm.tomography.physics.scatter import Sampling, primary
from torchqmm.tomography.preparation import facts_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = Scanner(np.arange(80) * 2.25, 64, 31.5, tube=True)
ROD = np.array([body(1, 0, 25, 1.5 * STONE, other_radius=21), body(8, 3, 4, -1.5 * STONE)])
BALLS = np.array(
    [body(0, 0, 19, 2 * PLASTIC)] + [body(x, 2, 3.5, STEEL, z=4, half_height=3.5) for x in (-8, 8)]
)
CONE = Scanner(np.arange(60) * 6.0, 48, 23.5, rows=18, source=300, tube=True, scatter=0.1)


@given(st.floats(0.05, 0.6), st.floats(0, 1), st.floats(0, 10))
def test_a_path_gives_the_line_integral_that_it_was_found_from(cutoff, absorption, measured):
    shares, compton, photoelectric = Beam(cutoff).lines().numpy()
    relative = compton + absorption * (photoelectric - compton)
    path, slope = map(float, Beam(cutoff).paths(torch.tensor([measured]).double(), absorption))
    passed = shares * np.exp(-path * relative)
    assert -np.log(passed.sum()) == pytest.approx(measured, abs=1e-6)
    assert slope == pytest.approx(passed @ relative / passed.sum(), rel=1e-3)
    assert shares @ relative == pytest.approx(1)  # A thin sample shows its attenuation.


def test_a_pixel_between_two_levels_is_a_mixture_and_keeps_its_attenuation():
    image = torch.tensor([-1, 0.1, 1, 1.1, 5, 10, 30])
    light, dense = by_material(image, [1, 10])
    assert torch.allclose((light + dense)[2:], image[2:]) and not (light + dense)[:2].any()
    assert not dense[:4].any() and not light[5:].any() and 4 < dense[4] < 5
    absorbed = Composition([1, 10], [0.2, 0.9], 0).photoelectric(image)
    assert torch.allclose(absorbed, 0.2 * light + 0.9 * dense)


def test_a_coarse_haze_that_is_linear_is_enlarged_exactly():
    views, rows, bins = torch.meshgrid(*map(torch.arange, (4.0, 3.0, 6.0)), indexing="ij")
    coarse = 2 * views + (3 * rows + 1) + (4 * bins + 1.5)  # Each is its place in the scan.
    fine = Sampling(2, 1, 3).enlarged(coarse, range(7), range(1, 8), 24)
    wanted = torch.arange(7.0)[:, None, None] + torch.arange(1, 8)[:, None] + torch.arange(24)
    assert torch.allclose(fine, wanted, atol=1e-4)


def test_a_haze_far_brighter_than_the_light_leaves_some_of_it():
    light, haze = torch.tensor([1e-6, 0.5]), torch.tensor([1e-3, 0.1])
    starved, usual = primary(light, haze, torch.zeros(()))
    assert 0 < starved < 1e-7 and usual == pytest.approx(0.4, rel=1e-3)


def test_skipped_views_have_no_say_in_the_fit():
    bodies = part(PLASTIC, STONE) * ([0.5] * 5 + [1, 1, 2, 2])
    scan = scanned(replace(SMALL, degrees=np.arange(100) * 3.6, scatter=0.2), bodies)
    whole, gapped = map(
        float,
        (
            tq.ct.reconstruct(scan, preset="fbp", materials=2, skip_views=skipped)
            .x[36:44, 32:42]
            .mean()
            for skipped in (None, [slice(30, 38)])
        ),
    )
    assert gapped == pytest.approx(whole, rel=0.1) and whole == pytest.approx(0.014, rel=0.15)


def test_by_default_the_streaks_of_steel_go_and_what_is_faint_stays(tmp_path):
    bodies = np.vstack([part(PLASTIC, STEEL), body(2, -7, 6, 0.1 * PLASTIC)])
    scan = scanned(replace(FAN, scatter=0.1, scatter_form="even"), bodies)
    result = tq.ct.reconstruct(scan, tmp_path / "out")
    x, truth = result.x.numpy(), section(bodies, 128)
    assert spread(x, bodies) < 0.05 and result.warnings == []
    host = np.median(x[np.isclose(truth, 0.007)])
    assert host == pytest.approx(0.007, rel=0.1)
    assert x[68:74, 63:69].mean() / host == pytest.approx(1.1, abs=0.03)
    assert x[truth == 0][np.hypot(*np.nonzero(truth == 0) - np.c_[[50, 60]]) < 17].max() < host / 2
    plastic, steel = json.loads((tmp_path / "out/report.json").read_text())["materials"]
    assert steel["attenuation"] == pytest.approx(0.3, rel=0.3)
    assert plastic["line_integral"][1] < plastic["thickness"][1] * plastic["attenuation"]


@pytest.mark.parametrize("form", ["absorbed", slow("even"), slow("forward")])
def test_one_material_is_levelled_only_on_request(form):
    scan = scanned(replace(SMALL, scatter=0.15, scatter_form=form), ROD)
    default, asked = tq.ct.prepare(scan), tq.ct.prepare(scan, materials="auto")
    assert facts_of(default).polychromy is None and 'materials="auto"' in default.warnings[0]
    before, after = (tq.fbp(v.operator, v.sinogram, "hann").numpy() for v in (default, asked))
    assert spread(after, ROD) < 0.02 < 0.05 < spread(before, ROD) and asked.warnings == []
    assert np.median(after[20:44, 16:32]) == pytest.approx(1.5 * 0.035, rel=0.25)


@pytest.mark.parametrize(("host", "metal"), [(PLASTIC, STEEL), slow(PLASTIC, STONE)])
def test_a_real_gradient_beside_metal_is_kept(host, metal):
    shells = [body(0, 0, 52 * (1 - k / 10.5) ** 0.5, -0.02 * host) for k in range(1, 11)]
    bodies = np.array([body(0, 0, 52, host), *(body(*at, metal - host) for at in PINS), *shells])
    radius = np.hypot(*np.indices((128, 128)) - 63.5)
    found, true = (
        1 - x[radius < 15].mean() / x[abs(radius - 45) < 3].mean()
        for x in (reconstructed(FAN.scan(bodies), materials=2).x.numpy(), section(bodies, 128))
    )
    assert found == pytest.approx(true, rel=0.2)


def test_metal_at_one_energy_is_left_alone():
    scan = scanned(replace(SMALL, tube=False), BALLS * ([1] * 5 + [1e6, 1, 0.4, 0.4]))
    assert torch.equal(tq.ct.prepare(scan).sinogram, tq.ct.prepare(scan, materials="off").sinogram)


@pytest.mark.parametrize(
    ("scanner", "bodies", "cause"),
    [
        (replace(SMALL, tube=False), ROD, "too little"),
        (SMALL, ROD * ([2] * 5 + [1, 1, 0.5, 0.5]), "whole object"),
        (replace(SMALL, degrees=np.arange(80.0)), ROD, "half turn"),
        (SMALL, np.array([body(5, 0, 1.2, STEEL)]), "thick enough"),
    ],
)
def test_a_model_that_cannot_help_says_why_and_changes_nothing(scanner, bodies, cause):
    scan = scanned(scanner, bodies)
    asked, off = (tq.ct.prepare(scan, materials=v, exterior=False) for v in ("auto", "off"))
    assert torch.equal(asked.sinogram, off.sinogram) and re.search(cause, asked.warnings[0])


def test_metal_off_the_middle_of_a_cone_is_modelled_alike_in_every_storage():
    scan, options = scanned(CONE, BALLS), {"preset": "fbp", "materials": "auto", "check": False}
    linear = tq.ct.reconstruct(scan, **options | {"materials": "off"}).x
    whole, on_disk = (tq.ct.reconstruct(scan, storage=v, **options).x for v in ("device", "disk"))
    assert relative(on_disk, whole) < 1e-4
    before, after = (
        x[12:14, 21:23, 22:26].mean() / x[3:5, 16:32, 16:32].mean() for x in (linear, whole)
    )
    assert before < 0.5 and after == pytest.approx(1, abs=0.3)  # This lies between the balls.


def test_the_slabs_of_a_stack_share_one_model_and_one_haze():
    scan = scanned(replace(SMALL, rows=12, scatter=0.2), ROD)
    whole, slabs = (tq.ct.reconstruct(scan, preset="fbp", materials=1, slab=v).x for v in (None, 4))
    assert relative(slabs, whole) < 0.03
    levels = slabs[:, 20:44, 16:32].mean((1, 2))
    assert levels.std() < 0.005 * levels.mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"materials": 4}, "from 1 to 3"),
        ({"materials": "steel"}, "auto, off"),
        ({"materials": 1, "beam_hardening": "auto"}, "drop one"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tq.ct.prepare(tq.ct.Scan(torch.ones(8, 16), torch.arange(8.0)), **options)
