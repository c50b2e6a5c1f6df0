"""No geometry leads a kernel out of its arrays: it is refused, or its rays are computed."""

import os
import subprocess
import sys

import pytest
import torch
import wild
from helpers import slow, turn

import torchqmm as tq


@pytest.mark.parametrize("checked", [False, slow(True)])
def test_wild_geometries_are_refused_or_computed(checked, tmp_path):
    """With every index `checked`, the kernels are compiled anew. Else a stray one may crash."""
    checks = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)} if checked else {}
    done = subprocess.run(
        [sys.executable, wild.__file__, "1000"],
        env=os.environ | checks,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert int(done.stdout) > 450


@pytest.mark.parametrize("model", ["separable", "line"])
@pytest.mark.parametrize("offset", [-1e9, 1e3, 1e9])
def test_a_detector_far_above_or_below_sees_nothing(model, offset):
    geometry = tq.ConeBeam(turn(4), (7, 12), 1.5, 60, 90, row_offset=offset)
    A = tq.Projector(geometry, (5, 8, 8), model=model)
    assert not A(torch.ones(A.in_shape)).any() and not A.adjoint(torch.ones(A.out_shape)).any()


def test_a_strip_far_wider_than_the_image_holds_all_of_it():
    A = tq.Projector(tq.ParallelBeam([0.0], 1, bin_size=1e8), (4, 6), model="strip")
    assert A.to_scipy().sum() * 1e8 == pytest.approx(24)
    assert float(A(torch.ones(4, 6))) * 1e8 == pytest.approx(24)


@pytest.mark.parametrize(
    ("given", "model", "message"),
    [
        ({"detector_offset": 1e30}, "line", "do not cross|out of all proportion"),
        ({"bin_size": 1e-30}, "line", "out of all proportion"),
        ({"detector_offset": 1e9}, "fourier", "check the offset"),
        ({"bin_size": 1e-6}, "separable", "check the lengths"),
    ],
)
def test_what_cannot_be_computed_names_a_remedy(given, model, message):
    with pytest.raises(ValueError, match=message):
        tq.Projector(tq.ParallelBeam(turn(4), 12, **given), (8, 8), model=model)
