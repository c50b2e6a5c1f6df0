"""Volumes, photon noise, and channels with noise of their own."""

import numpy as np
import pytest
import scipy.signal
import skimage.data
import tifffile
import torch
from commands import refusal, run
from helpers import F64, ellipsoid, relative, slow

import torchqmm as tq
from torchqmm.io.stacks import read_stack
from torchqmm.restoration import deblur, denoise, gaussian_kernel, inpaint
from torchqmm.restoration.wide_blur import WideBlur

SHAPE, VOXEL, psnr = (12, 24, 24), (2.0, 1.0, 1.0), tq.metrics.psnr
BALLS = (
    ellipsoid(SHAPE, VOXEL, (0, 0, 0), (9, 8, 9)) + ellipsoid(SHAPE, VOXEL, (2, 1, 0), (4, 4, 5))
).float()


@pytest.mark.parametrize("sizes", [(3, 4, 5), (24, 1, 30)])
def test_the_wide_blur_is_scipys_convolution(sizes):
    A = WideBlur((5, 6, 7), kernel := torch.rand(sizes, dtype=F64))
    x, weights = torch.rand(A.in_shape, dtype=F64), torch.rand(A.out_shape, dtype=F64)
    kept = tuple(
        slice(k // 2 + m, k // 2 + m + n)
        for k, m, n in zip(sizes, A.margins, A.out_shape, strict=True)
    )
    assert np.allclose(A(x), scipy.signal.convolve(x, kernel)[kept]) and tq.dot_test(A) < 1e-13
    assert (
        relative(A.gram_diagonal(weights), WideBlur((5, 6, 7), kernel**2).adjoint(weights)) < 1e-13
    )


def test_a_volume_is_denoised_better_than_as_channels():
    noisy = BALLS + 0.2 * torch.randn(SHAPE)
    slices = psnr(denoise(noisy, spacing=(1, 1)).x, BALLS)
    assert psnr(denoise(noisy, spacing=VOXEL).x, BALLS) > slices + 0.5
    assert torch.equal(denoise(noisy).x, denoise(noisy, spacing=(3, 3, 3)).x)
    assert denoise(noisy, nonnegative=True).x.min() == 0


def test_unrelated_pictures_stay_channels():
    pictures = torch.rand(6, 6, 6).repeat_interleave(4, 1).repeat_interleave(4, 2)
    pictures += 0.01 * torch.randn(6, 24, 24)
    assert torch.equal(denoise(pictures).x, denoise(pictures, spacing=(1, 1)).x)


@pytest.mark.parametrize("gain", [slow(1), 40])
def test_photons_keep_their_number_at_any_gain(gain):
    counts = gain * torch.poisson(4 * BALLS + 0.3)
    result = denoise(counts, spacing=VOXEL, photons=True, background=0.3 * gain)
    assert abs(result.noise**2 / counts.mean() / gain - 1) < 0.3
    assert abs(result.x.sum() / (4 * gain * BALLS).sum() - 1) < 0.06
    assert psnr(result.x, 4 * gain * BALLS) > psnr(counts - 0.3 * gain, 4 * gain * BALLS) + 6


def test_a_deblurred_volume_is_nonnegative_if_its_data_are():
    kernel = gaussian_kernel((1.0, 1.5, 1.5))
    counts = torch.poisson(tq.Convolution(SHAPE, kernel, "zero")(300 * BALLS).clamp(min=0))
    assert deblur(counts, kernel).x.min() == 0
    assert deblur(counts - 50, kernel).x.median() < -40


def test_a_volume_is_filled_in():
    known = torch.rand(SHAPE) < 0.4
    known[5] = False
    filled = inpaint(BALLS.where(known, torch.nan), known, spacing=VOXEL, nonnegative=True).x
    assert (
        torch.equal(filled[known], BALLS[known]) and filled.min() >= 0 and psnr(filled, BALLS) > 25
    )


@pytest.mark.parametrize("task", ["denoise", slow("deblur")])
def test_unequal_channels_are_as_good_as_each_alone(task):
    picture = torch.tensor(skimage.data.camera()).view(32, 16, 32, 16).float().mean((1, 3)) / 255
    noisy = picture + torch.tensor([0.02, 0.2])[:, None, None] * torch.randn(2, 32, 32)
    restore = denoise if task == "denoise" else lambda y: deblur(y, gaussian_kernel(0.5))
    together = restore(noisy)
    assert torch.equal(together.x, torch.stack([restore(each).x for each in noisy]))
    assert together.channels[1].noise > 4 * together.channels[0].noise


def test_the_command_deconvolves_a_stack_with_its_voxels(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    kernel = gaussian_kernel((1.0, 1.5, 1.5))
    counts = torch.poisson(tq.Convolution(SHAPE, kernel, "zero")(300 * BALLS).clamp(min=0) + 100)
    stated = {"resolution": (10, 10), "metadata": {"axes": "ZYX", "spacing": 0.2, "unit": "um"}}
    tifffile.imwrite("stack.tif", counts.numpy().astype(np.uint16), imagej=True, **stated)
    tifffile.imwrite("psf.tif", 9 * kernel.numpy())
    x, _ = run("deblur", "stack.tif", "--kernel", "psf.tif", "--photons", "--background", 100)
    assert "0.2 × 0.1 × 0.1 each, as the file says" in capsys.readouterr().out
    assert psnr(x, 300 * BALLS) > psnr(counts - 100, 300 * BALLS) + 5
    written = read_stack("out/result.tif")
    assert torch.equal(written.values[0], x) and written[1:] == ((0.2, 0.1, 0.1), "um")
    assert torch.equal(run("run", "out/config.toml", output="again")[0], x)
    assert "3 items" in refusal(
        capsys, "denoise", "stack.tif", "--overwrite", "--spacing", "1,2,3,4"
    )


@pytest.mark.parametrize(("axes", "kind"), [("ZCYX", "imagej"), ("CZYX", "ome"), ("ZYXS", "ome")])
def test_a_stacks_axes_are_put_in_order(axes, kind, tmp_path):
    values = np.random.default_rng(0).integers(255, size=(3, 5, 6, 7), dtype=np.uint8)
    stored = values.transpose(["CZYX".index(a) for a in axes.replace("S", "C")])
    sizes = {
        "PhysicalSizeZ": 300,
        "PhysicalSizeZUnit": "nm",
        "PhysicalSizeY": 0.1,
        "PhysicalSizeX": 0.1,
    }
    tifffile.imwrite(tmp_path / "a.tif", stored, metadata={"axes": axes, **sizes}, **{kind: True})
    stack = read_stack(tmp_path / "a.tif")
    assert np.array_equal(stack.values, values)
    assert stack.voxel is None if kind == "imagej" else np.allclose(stack.voxel, (0.3, 0.1, 0.1))
