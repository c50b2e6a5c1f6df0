"""Each way to resample a column, against the overlaps themselves.

The vectors are as wide as AVX-512's, so that its loops are run on any CPU.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchqmm.kernels.projection import overlaps

WIDTH, COUNT, GUARD = (0,) * 16, 37, 128


def by_any(source, cells, target):
    places = overlaps.scratch(len(target), source)
    overlaps.resample(source, GUARD, cells, target, 0, False, False, places, WIDTH)


def by_shuffles(source, cells, target):
    overlaps._by_shuffles(source, GUARD, cells, target, 0, False, WIDTH)


@pytest.mark.parametrize(("resample", "largest"), [(by_any, 4.0), (by_shuffles, 1.9)])
@given(edge=st.floats(-20, 20), share=st.one_of(st.floats(0, 1), st.floats(0.15, 0.3)))
def test_each_cell_gets_what_it_overlaps(resample, largest, edge, share):
    size, values = 0.1 + share * (largest - 0.1), np.random.default_rng(0).random(COUNT)
    begin, end = overlaps.covering(-edge / size, (COUNT - edge) / size, 60, len(WIDTH))
    target = np.zeros(64, np.float32)
    resample(np.pad(values, GUARD).astype("f4"), overlaps.Cells(edge, size, begin, end), target)
    sums = np.interp(edge + size * np.arange(61), np.arange(COUNT + 1), np.r_[0, values.cumsum()])
    assert np.abs(target[:60] - np.diff(sums)).max() < 2e-5
