"""Some rows of a cone, corrected by themselves, keep their place on the detector."""

from functools import partial

import pytest
import torch
from helpers import turn

import torchqmm as tq
from torchqmm.tomography.preparation import Detector, run_steps
from torchqmm.tomography.scan import detector_rows

ROWS, ROW_SIZE, ROW_OFFSET = 12, 0.8, 1.5
HEIGHTS = ROW_OFFSET + ROW_SIZE * (torch.arange(ROWS) - (ROWS - 1) / 2)
SCAN = tq.ct.Scan(
    (HEIGHTS[:, None] + 10).expand(16, ROWS, 10),  # Each pixel tells its own height.
    turn(16),
    bin_size=1.0,
    row_size=ROW_SIZE,
    row_offset=ROW_OFFSET,
    source_origin=40,
    source_detector=60,
    axis=4.5,
    tilt=0.0,
    kind="integrals",
)
PLAIN = dict.fromkeys(["check", "align", "rings", "outliers", "exterior"], False)
BANDS = [range(3), range(7, 12)]


def rise(prepared):
    """How far the middle of the projector's detector lies above its source."""
    source, centre = prepared.operator.geometry.vectors[0].view(4, 3)[:2]
    return float(centre[2] - source[2])


@pytest.mark.parametrize("rows", BANDS)
def test_a_band_by_itself_lies_at_the_mean_height_of_its_rows(rows):
    band = detector_rows(SCAN, rows)
    assert band.row_offset == pytest.approx(float(band.projections.mean()) - 10, abs=1e-5)
    assert rise(tq.ct.prepare(band, **PLAIN)) == pytest.approx(band.row_offset)


@pytest.mark.parametrize("whole", [range(ROWS), range(6, 12)])
def test_a_band_of_a_problem_has_the_geometry_of_all_its_rows(whole):
    rows = whole[1:3]
    detector = Detector(rows, ROWS, partial(detector_rows, SCAN), whole)
    band = run_steps(detector_rows(SCAN, rows), {}, detector, **PLAIN)
    assert rise(band) == pytest.approx(float(HEIGHTS[whole].mean()), abs=1e-5)
