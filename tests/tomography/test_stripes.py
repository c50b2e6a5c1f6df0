"""A detector's stripes are removed, and an object's own rings are kept."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st
from rods import Setup, rods

import torchqmm as tq

BINS, HALF, FULL = 160, np.arange(120) * 1.5, np.arange(120) * 3.0
GRAINS = rods(np.random.default_rng(5), 65)
TUBE = np.array([(0, 0, 60, 0.02), (0, 0, 57, -0.02), (20, 10, 15, 0.01)])
CELL = np.array([(0, 0, r - k, (-1) ** k * 0.02) for r in range(70, 10, -7) for k in (0, 3)])


def lines_of(shapes, degrees=HALF, axis=81.3):
    exact = Setup(shapes, degrees, BINS, axis).integrals()[:, 0]
    return torch.from_numpy(np.random.default_rng(0).normal(exact, 0.005))


def offsets(size, width=0.0, seed=1):
    white = np.random.default_rng(seed).normal(size=BINS)
    smooth = scipy.ndimage.gaussian_filter1d(white, width) if width else white
    return torch.from_numpy(size * smooth / smooth.std())


@pytest.mark.parametrize("degrees", [HALF, FULL])
@pytest.mark.parametrize(("width", "most"), [(0, 0.3), (1.5, 0.65)])
def test_fine_and_broad_stripes_are_found(degrees, width, most):
    stripes = offsets(0.05, width)
    found = tq.ct.find_stripes(lines_of(GRAINS, degrees) + stripes, 81.3)
    assert relative(found.diff(), stripes.diff()) < most


def test_a_lone_stripe_is_found():
    stripe = torch.zeros(BINS, dtype=torch.float64).index_fill_(0, torch.tensor(100), 0.1)
    found = tq.ct.find_stripes(lines_of(GRAINS) + stripe, 81.3)
    assert relative(found.diff(), stripe.diff()) < 0.2


@given(st.sampled_from([TUBE, CELL]), st.floats(77, 82), st.booleans(), st.floats(0, 1))
def test_rings_about_the_axis_are_kept_wherever_it_falls(shapes, axis, is_known, off_axis):
    lines = lines_of(shapes + np.array([off_axis, 0, 0, 0]), axis=axis)
    found = tq.ct.find_stripes(lines, axis if is_known else None)
    assert found.diff().norm() < 0.05 * lines.mean(0).diff().norm()


@pytest.mark.parametrize("shapes", [TUBE, CELL])
@pytest.mark.parametrize("off_axis", [1, 2, 4])
def test_rings_a_little_off_the_axis_are_kept_on_half_a_turn(shapes, off_axis):
    lines = lines_of(shapes + np.array([0, off_axis, 0, 0]))
    assert tq.ct.find_stripes(lines, 81.3).diff().norm() < 0.1 * lines.mean(0).diff().norm()


@pytest.mark.parametrize("shapes", [TUBE, CELL])
def test_stripes_among_real_rings_are_never_made_worse(shapes):
    stripes = offsets(0.02)
    found = tq.ct.find_stripes(lines_of(shapes) + stripes, 81.3)
    assert relative(found.diff(), stripes.diff()) < (0.7 if shapes is TUBE else 1.02)


def test_each_row_is_judged_by_itself():
    rows = [lines_of(GRAINS) + offsets(0.03), lines_of(CELL), lines_of(TUBE) + offsets(0.01, 0, 2)]
    together = tq.ct.find_stripes(torch.stack(rows, 1), 81.3)
    torch.testing.assert_close(together, torch.stack([tq.ct.find_stripes(r, 81.3) for r in rows]))


def test_the_real_rock_loses_its_bulls_eye(data_folder):
    scan = tq.ct.read_scan(data_folder / "scanners/rock/Sinogram_Rock_sample_3D.nxs")
    before, after = tq.ct.prepare(scan, exterior=False, check=False, align=False).rings
    assert before > 0.3 and after < 0.05
