"""A measured or exported kernel is mended, and an ordinary one that looks like it is not."""

import warnings

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from scipy.signal import fftconvolve
from scipy.special import j1

from torchqmm.restoration import deblur
from torchqmm.restoration.psf import mended


def radii(*shape):
    return np.linalg.norm(np.indices(shape).T - np.array(shape) // 2, axis=-1).T


def spot(*shape, sigma=1.8):
    return np.exp(-(radii(*shape) ** 2) / (2 * sigma**2))


def measured(kernel, peak=3000, offset=100, noise=2):
    return peak * kernel + np.random.default_rng(0).normal(offset, noise, kernel.shape)


SPOT, RAMP = spot(21, 21), np.linspace(0, 1, 15)
AIRY = (2 * j1(radii(31, 31) + 1e-9) / (radii(31, 31) + 1e-9)) ** 2
ORDINARY = {
    "box": np.ones((7, 7)),
    "measured box": measured(np.ones((9, 9)), offset=0, noise=30),
    "disc": 1.0 * (radii(11, 11) <= 5.5),
    "ring": 1.0 * (abs(radii(11, 11) - 4.5) < 1),
    "diagonal": np.eye(9),
    "streak to a corner": np.diag(1.0 * (RAMP <= 0.5)),
    "streak that fades from a corner": np.diag(np.exp(-6 * RAMP)),
    "wide streak": fftconvolve(np.diag(1.0 * (RAMP <= 0.5)), spot(3, 3, sigma=0.6), "same"),
    "vibration": 1 / np.sqrt(1.01 - (2 * RAMP[None] - 1) ** 2),
    "double exposure": np.array([[1.0, 0, 0, 0, 0, 0, 1]]),
    "one-sided tail": np.outer(spot(15), np.exp(-8 * RAMP)),
    "even": spot(9, 9)[1:, 1:] + spot(9, 9)[:-1, :-1],
    **{f"tight {n}, {s}": spot(n, n, sigma=s) for n in (5, 7, 11) for s in (1, 1.5, 2, 3, 9)},
    **{f"tails {b}": (1 + radii(21, 21) ** 2 / 2) ** -b for b in (0.5, 1, 1.5, 2.5)},
    "noisy tails": measured(1 / (1 + radii(21, 21) ** 2 / 2), offset=0),
    "noisier tails": measured(1 / (1 + radii(21, 21) ** 2 / 2), offset=0, noise=15),
    "halo": SPOT + 0.03 * spot(21, 21, sigma=8),
    "rings": AIRY,
    "no offset": measured(SPOT, offset=0, noise=10),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_kernel_is_left_alone(name):
    with warnings.catch_warnings(action="error"):
        assert mended(kernel := torch.tensor(ORDINARY[name])) is kernel


@pytest.mark.parametrize(
    ("truth", "given", "causes"),
    [
        (SPOT, measured(SPOT), ["offset"]),
        (SPOT, measured(SPOT, peak=500, offset=2000, noise=5), ["offset"]),
        (SPOT, measured(SPOT, offset=-30), ["offset"]),
        (spot(11, 11, sigma=1.5), measured(spot(11, 11, sigma=1.5)), ["offset"]),
        (spot(21, 21, sigma=3), measured(spot(21, 21, sigma=3)), ["offset"]),
        (AIRY, measured(AIRY, offset=400), ["offset"]),
        (np.eye(15), measured(np.eye(15)), ["offset"]),
        (spot(12, 20, 20), measured(spot(12, 20, 20)), ["offset"]),
        (SPOT, np.fft.ifftshift(SPOT), ["corner"]),
        (spot(9, 9), np.fft.ifftshift(spot(9, 9)), ["corner"]),
        (spot(8, 16, 16), np.fft.ifftshift(spot(8, 16, 16)), ["corner"]),
        (SPOT, np.fft.ifftshift(measured(SPOT)), ["corner", "offset"]),
        (SPOT, np.roll(SPOT, (3, -2), (0, 1)), ["(3, -2) pixels off"]),
        (SPOT, measured(np.roll(SPOT, 4, 1)), ["offset", "(0, 4) pixels off"]),
    ],
)
def test_a_faulty_kernel_is_mended(truth, given, causes):
    with pytest.warns(UserWarning, match="check_kernel=False") as caught:
        kernel = mended(torch.tensor(given)).numpy()
    assert all(cause in str(each.message) for cause, each in zip(causes, caught, strict=True))
    assert kernel.sum() == pytest.approx(given.sum()) and kernel.min() >= 0
    assert np.linalg.norm(kernel * truth.sum() / kernel.sum() - truth) < 0.15 * np.linalg.norm(
        truth
    )


def test_a_level_without_noise_may_be_glare_and_is_kept():
    with pytest.warns(UserWarning, match="glare"):
        assert mended(kernel := torch.tensor(spot(21, 21, sigma=1) + 0.01)) is kernel


def test_a_real_microscopes_kernel_is_left_alone(data_folder):
    kernel = torch.tensor(tifffile.imread(data_folder / "microscopy/kernel.tif")).double()
    with warnings.catch_warnings(action="error"):
        assert mended(kernel) is kernel


def test_deblurring_gains_from_a_kernel_on_an_offset_unless_told_to_take_it():
    scene, kernel = skimage.data.camera()[100:180, 200:280] / 255, spot(13, 13, sigma=1.5)
    truth, blurred = (v[24:56, 24:56] for v in (scene, fftconvolve(scene, kernel, "same")))
    blurred = blurred / kernel.sum() + np.random.default_rng(0).normal(0, 0.005, truth.shape)
    given = measured(kernel, offset=300) / measured(kernel, offset=300).sum()
    with pytest.warns(UserWarning, match="offset"):
        x = deblur(blurred, given, prior="plain").x.numpy()
    assert 1.3 * np.linalg.norm(x - truth) < np.linalg.norm(blurred - truth)
    with warnings.catch_warnings(action="error"):
        assert deblur(np.ones((16, 16)), given, prior="plain", check_kernel=False).converged
