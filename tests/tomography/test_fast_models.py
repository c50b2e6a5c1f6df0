"""The projectors for large scans, against exact chords and their reference implementations."""

import math
import os
import subprocess
import sys

import pytest
import torch
from helpers import F64, chords, ellipsoid, planar_rays, relative, slow, turn
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq
from torchqmm.kernels.filters.planar_nufft import PlanarNufft
from torchqmm.kernels.projection import columns, spokes
from torchqmm.kernels.runtime.dispatch import only_reference
from torchqmm.kernels.runtime.gpu import greatest_difference

ANGLES = torch.rand(19, dtype=F64, generator=torch.Generator().manual_seed(0)) * 7 - 2


@pytest.mark.parametrize("bin_size", [0.05, 0.11, 0.25])
@pytest.mark.parametrize(("model", "distances"), [("fourier", ()), ("separable", (55.0, 60.0))])
def test_bins_finer_or_coarser_than_pixels_give_an_ellipses_chords(model, distances, bin_size):
    bins, pixel = int(16 / bin_size), (0.1, 0.12)
    kind = tq.FanBeam if distances else tq.ParallelBeam
    geometry = kind(ANGLES, bins, bin_size, *distances, detector_offset=0.37)
    image = ellipsoid((120, 111), pixel, (1.0, -1.5), (4.0, 2.5))
    rays = planar_rays(ANGLES, 4 * bins, bin_size / 4, 0.37, *distances)
    expected = chords(*rays, (1, -1.5), (4, 2.5)).unflatten(-1, (bins, 4)).mean(-1)
    assert relative(tq.Projector(geometry, image.shape, pixel, model)(image), expected) < 0.015


@pytest.mark.parametrize("offset", [0.0, 31.5])
def test_corners_and_a_wide_object_do_not_wrap_around(offset):
    geometry, x = tq.ParallelBeam(ANGLES, 20, detector_offset=offset), torch.zeros(2, 90, 70)
    x[0], x[1, :6, :6], x[1, -6:, -6:] = 1, 10, 10
    fourier, strip = (tq.Projector(geometry, (90, 70), model=m)(x) for m in ("fourier", "strip"))
    assert (fourier - strip).abs().max() < 0.1 * strip.max()
    assert (fourier - strip).abs().mean() < 0.004 * strip.max()


@given(st.integers(1, 20), st.integers(1, 20))
def test_the_non_uniform_fft_is_the_sum_that_defines_it(rows, width):
    torch.manual_seed(rows)
    points = 3 * torch.rand(40, 2, dtype=F64) - 1.5
    x = torch.randn(rows, width, dtype=F64)
    pixels = torch.cartesian_prod(torch.arange(rows) - rows // 2, torch.arange(width) - width // 2)
    matrix = (-2j * math.pi * points @ pixels.T.to(torch.complex128)).exp()
    transform, y = PlanarNufft((rows, width), points), torch.randn(40, dtype=torch.complex128)
    for values in (transform.forward(x[None])[0], transform.forward_on_cpu(x)):
        assert relative(values, matrix @ x.flatten().to(matrix)) < 1e-3
    for image in (transform.adjoint(y[None])[0], transform.adjoint_on_cpu(y)):
        assert (image.flatten() - (matrix.mH @ y).real).norm() < 1e-3 * (matrix.mH @ y).norm()


@given(
    st.floats(0.3, 3),
    st.floats(0.3, 3),
    st.sampled_from([0, 0.05]),
    st.floats(-3, 3),
    st.booleans(),
)
def test_voxel_columns_match_their_reference(height, width, tilt, pitch, narrow):
    geometry = tq.ConeBeam(
        ANGLES[:4], (21, 9), (height, width), 60, 70, 0.4, tilt=tilt, pitch=pitch
    )
    A = tq.Projector(geometry, (37, 5, 18), (0.9, 1.0, 0.8), "separable")
    x, y = (
        torch.rand(s, dtype=torch.float32 if narrow else F64) for s in (A.in_shape, A.out_shape)
    )
    fast = A(x), A.adjoint(y), A.gram_diagonal(y)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "compiled_for", lambda *_: False)
        expected = A(x), A.adjoint(y), A.gram_diagonal(y)
    assert max(map(relative, fast, expected)) < (1e-5 if narrow else 1e-12)


def test_the_fourier_projector_matches_its_reference(monkeypatch):
    A = tq.Projector(tq.ParallelBeam(ANGLES, 30, 0.8, 1.3), (21, 26), model="fourier")
    x = torch.rand(2, 21, 26, dtype=F64)
    expected = A.adjoint(A(x))
    monkeypatch.setattr(spokes, "compiled_for", lambda *_: False)
    assert relative(A.adjoint(A(x)), expected) < 1e-13


@pytest.mark.parametrize("model", ["fourier", "separable"])
def test_threads_change_nothing(model):
    cone = tq.ConeBeam(turn(40), (7, 400), 1.5, 2000, 3000, tilt=0.001)
    geometry = tq.ParallelBeam(turn(450), 400) if model == "fourier" else cone
    A, x, before = tq.Projector(geometry, (7, 420, 420), 1, model), torch.rand(7, 420, 420), []
    threads = torch.get_num_threads()
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            with torch.inference_mode():
                before.append(A.adjoint(A(x)))
    finally:
        torch.set_num_threads(threads)
    assert relative(*before) < 1e-6


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="it names x86 processors")
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), slow("x86-64", "")])
def test_it_is_the_same_without_wide_registers(name, features, tmp_path, monkeypatch):
    program = (
        "import sys, torch, torchqmm as tq; torch.manual_seed(0)\n"
        "cone = tq.ConeBeam([0.3, 2.0], (40, 9), 1.4, 60, 90)\n"
        "A = tq.Projector(cone, (37, 5, 8), 1, 'separable')\n"
        "torch.save(A.adjoint(A(torch.rand(A.in_shape))), sys.argv[1])"
    )
    cpu = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", program, tmp_path / "there.pt"]
    subprocess.run(command, env=os.environ | cpu, check=True)
    monkeypatch.setattr(sys, "argv", ["-c", tmp_path / "here.pt"])
    exec(program, {})
    assert relative(torch.load(tmp_path / "there.pt"), torch.load(tmp_path / "here.pt")) < 1e-5


def test_what_a_model_cannot_do_is_refused():
    with pytest.raises(ValueError, match="must be one of"):
        tq.Projector(tq.FanBeam([0.0], 4, 1, 50, 90), (4, 4), model="fourier")
    with pytest.raises(ValueError, match="upright"):
        tq.Projector(tq.ConeBeam([0.0], (4, 4), 1, 50, 90, tilt=1.2), (4, 4, 4), model="separable")
    with pytest.raises(ValueError, match="no matrix"):
        tq.Projector(tq.ParallelBeam([0.0], 4), (4, 4), model="fourier").to_scipy()


@pytest.mark.parametrize(
    ("views", "offset", "shape"),
    [(12, 0.0, (9, 9)), (12, 0.7, (8, 8)), (10, 0.7, (7, 18)), (7, 0.0, (6, 6))],
)
def test_a_fans_symmetric_views_share_their_footprints(views, offset, shape):
    geometry = tq.FanBeam(turn(views), 15, 0.7, 30, 45, offset)
    A = tq.Projector(geometry, (9, *shape), model="separable")
    x, y = torch.rand(A.in_shape), torch.rand(A.out_shape)
    with only_reference():
        expected = A(x), A.adjoint(y), A.gram_diagonal(y)
    assert greatest_difference((A(x), A.adjoint(y), A.gram_diagonal(y)), expected) < 1e-6
