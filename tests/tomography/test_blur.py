"""The model of the blur, and the comparison of the priors."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage
import torch
from helpers import relative, slow, turn
from scans import scanned

import torchqmm as tq
from scripts.gate import objects
from scripts.gate.judging import reconstructed
from scripts.gate.scanner import Scanner, body, section
from scripts.reproductions.physics import porosity, rock
from torchqmm.solvers.selection import estimate_broad_noise, estimate_noise
from torchqmm.tomography.physics.blurring import BlurredProjector, Blurs
from torchqmm.tomography.preparation import run_steps
from torchqmm.tomography.windows import Windows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SCANNER = Scanner(np.arange(120) * 1.5, 96, 47.5, photons=3000)
ROD = np.array([body(2, -1, 34, 0.02), body(12, 8, 6, -0.02)])
TAPS = np.array([0.2, 0.6, 0.2]), np.array([0.1, 0.2, 0.4, 0.2, 0.1])


def test_a_blurred_projector_blurs_the_views_in_any_window():
    sharp = tq.Projector(tq.ConeBeam(turn(5), (14, 12), 1.5, 40, 60), (12, 8, 8))
    A, x = BlurredProjector(sharp, TAPS), torch.rand(12, 8, 8, dtype=torch.float64)
    wanted = scipy.ndimage.convolve(sharp(x).numpy(), np.outer(*TAPS)[None], mode="reflect")
    assert np.allclose(A(x), wanted)
    y = torch.rand_like(A(x))
    assert (A(x) * y).sum() == pytest.approx((x * A.adjoint(y)).sum())
    assert np.allclose(
        A.cropped([], rows=range(3, 9)).cropped([], rows=range(2))(x), wanted[:, 3:5]
    )
    windows, total = Windows(A, 1), torch.zeros_like(y)
    for slices in (range(1), range(1, 7), range(7, 12)):
        lines = windows.lines_of(slices)
        total[:, lines.start : lines.stop] += windows.window(slices, lines)(x[[*slices]])
    assert np.allclose(total, wanted)


@pytest.mark.parametrize("sigma", [0.5, 0.8])
def test_whitening_undoes_a_scintillator(sigma):
    pulse = scipy.ndimage.gaussian_filter1d(np.eye(65)[32], sigma)
    whitening, left = Blurs(sigma, 0, 1e-9).taps()
    assert np.allclose(np.convolve(pulse, whitening, "same"), np.eye(65)[32], atol=0.02)
    assert left.tolist() == [1]


@pytest.mark.parametrize(("detector", "source"), [(0, 0), (0.8, 0), (0, 1), (0.6, 0.9), (1.4, 0)])
def test_both_widths_are_measured(detector, source):
    scan = scanned(replace(SCANNER, detector_blur=detector, source_blur=source), ROD)
    prepared = run_steps(scan, findings := {}, blur="auto")
    found = findings["Blur"]["blurs"]
    assert found[0] == pytest.approx(detector, rel=0.12, abs=0 if detector else 0.35)
    assert np.hypot(*found[:2]) == pytest.approx(
        np.hypot(detector, source), abs=0.15 + 0.2 * (not source and not detector)
    )
    data = prepared.sinogram[:, :10], prepared.weights[:, :10]  # Air.
    white = 1 / (3000 * float(prepared.sinogram.neg().exp().mean())) ** 0.5
    assert detector > 1 or estimate_noise(*data) == pytest.approx(white, rel=0.2)
    assert estimate_broad_noise(*data) < 1.2 * white


@pytest.mark.parametrize("blur", ["auto", slow(1.0)])
def test_the_small_pores_of_a_rock_are_kept(blur):
    frames = replace(SCANNER, detector_blur=0.7, source_blur=0.7).scan(bodies := rock(1, 96))
    default, found = (porosity(reconstructed(frames, blur=v).x.numpy()) for v in ("off", blur))
    true = porosity(section(bodies, 96))
    assert abs(found - true) < 0.02 and default < true - 0.04


def test_a_blurred_cone_is_the_same_in_a_storage():
    cone = Scanner(np.arange(24) * 15.0, 32, 15.5, 10, 100, detector_blur=0.7, source_blur=0.7)
    scan = scanned(cone, np.array([body(1, 0, 11, 0.04, half_height=3)]))
    options = {"blur": 1.0, "chosen": tq.ct.Strength(0.02, 0.01, 10.0), "max_iter": 3}
    whole, host = (tq.ct.reconstruct(scan, storage=v, **options).x for v in ("device", "host"))
    assert relative(host, whole) < 1e-3


@pytest.mark.parametrize("options", [{"blur": -1}, {"blur": "yes"}, {"blur": 1, "delta_beta": 300}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match="blur"):
        tq.ct.prepare(tq.ct.Scan(torch.ones(8, 16), torch.arange(8.0)), **options)


def test_the_learnt_prior_is_named_where_it_is_better():
    scanner = Scanner(np.arange(200) * 0.9, 128, 63.5, photons=1e4)
    foils = np.array(
        [body(0, 0, 50, 0.005)]
        + [each for r in range(8, 48, 5) for each in objects.shell(r, 1.2, 0.02, 2)]
    )
    edges, learnt = (reconstructed(scanner.scan(foils), preset=v) for v in ("edges", "learnt"))
    errors = [np.linalg.norm(each.x.numpy() - section(foils, 128)) for each in (edges, learnt)]
    assert errors[1] < 0.95 * errors[0] and 'Try `preset="learnt"`' in edges.notes[-1]
    for result in (learnt, reconstructed(SCANNER.scan(ROD))):
        assert "clearly better" not in " ".join(result.notes)
