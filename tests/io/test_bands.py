"""Some rows of a file, read by themselves, know where they lie on the detector."""

import numpy as np
import pytest

import torchqmm as tq


@pytest.mark.parametrize("binning", [1, 2, 3])
@pytest.mark.parametrize("rows", [slice(None), slice(0, 2), slice(3, 4)])
def test_the_row_offset_is_the_mean_height_of_the_rows_read(tmp_path, rows, binning):
    heights = 30 + 0.5 * (np.arange(14) - 6.5)  # Each pixel holds its own height.
    np.save(tmp_path / "cone.npy", np.broadcast_to(heights[:, None], (20, 14, 16)))
    known = {"bin_size": 0.5, "row_offset": 30, "source_origin": 200, "source_detector": 300}
    file = tq.ct.ScanFile(
        tmp_path / "cone.npy", angles="0:360", binning=binning, transpose=False, **known
    )
    band = file.read(rows)
    assert band.row_offset == pytest.approx(float(band.projections.mean()))
