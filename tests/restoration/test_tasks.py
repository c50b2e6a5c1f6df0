import numpy as np
import pytest
import skimage.data
import skimage.restoration
import torch
from helpers import relative, slow

import torchqmm as tq
from torchqmm.metrics import psnr
from torchqmm.restoration import deblur, denoise, gaussian_kernel, inpaint, random_mask, tiling

GREY = torch.tensor(skimage.data.camera()[100:196, 200:280]).float()
COLOUR = torch.tensor(skimage.data.astronaut()[80:144, 190:250]).permute(2, 0, 1).float()


def noisy(image, sigma):
    return image + sigma * torch.randn_like(image)


@pytest.mark.parametrize("sigma", [slow(6), 25])
def test_denoising_finds_the_noise_and_a_strength_near_the_best(sigma):
    y = noisy(GREY, sigma)
    result = denoise(y)
    assert result.converged
    assert result.noise == pytest.approx(sigma, rel=0.3)
    peers = [skimage.restoration.denoise_tv_chambolle(y.numpy(), k * sigma) for k in (0.4, 0.7, 1)]
    assert psnr(result.x, GREY) > max(psnr(torch.tensor(x), GREY) for x in peers) - 0.4


def test_channels_gain_from_sharing_their_edges():
    y = noisy(COLOUR, 20)
    apart = torch.stack([denoise(channel).x for channel in y])
    assert psnr(denoise(y).x, COLOUR) > psnr(apart, COLOUR) + 0.3


def test_the_scale_of_the_picture_does_not_matter():
    y = noisy(GREY[:40, :40], 10).double()
    assert relative(255 * denoise(y / 255).x, denoise(y).x) < 1e-6


@pytest.mark.parametrize(
    "kernel", [slow(gaussian_kernel(1.3)), torch.tensor([[4.0, 2, 1, 1], [0, 0, 1, 1]]) / 10]
)
def test_deblurring_needs_no_boundary_condition_and_shifts_nothing(kernel):
    whole = torch.tensor(skimage.data.camera()).float()
    y = noisy(tq.Convolution(whole.shape, kernel)(whole)[100:196, 200:280], 1)
    wiener = (
        skimage.restoration.wiener(y.numpy(), kernel.numpy(), balance, clip=False)
        for balance in (0.003, 0.03, 0.3)
    )
    best_other = max(psnr(y, GREY), *(psnr(torch.tensor(x), GREY) for x in wiener))
    assert psnr(deblur(y, kernel).x, GREY) > best_other + 3


def test_inpainting_beats_the_biharmonic_fill_and_keeps_what_is_known():
    truth = torch.tensor(skimage.data.brick()[:72, :72]).float()
    known = random_mask(truth.shape, 0.3)
    result = inpaint(torch.where(known, truth, torch.nan), known)
    assert torch.equal(result.x[known], truth[known])
    peer = skimage.restoration.inpaint_biharmonic((truth * known).numpy(), ~known.numpy())
    assert psnr(result.x, truth) > psnr(torch.tensor(peer), truth) + 1


def test_tiles_leave_no_seams(monkeypatch):
    y = noisy(torch.tensor(skimage.data.camera()[100:140, 100:400]).float(), 10)
    stop = tq.stopping.Stationarity(1e-4)
    whole = denoise(y, stop=stop)
    monkeypatch.setattr(tiling, "_TILE", 64)
    tiled = denoise(y, stop=stop)
    assert tiled.objective > whole.objective  # The overlaps count twice.
    assert (tiled.x - whole.x).abs().max() < 0.2


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_flat_picture_stays_flat(level):
    flat, known = torch.full((9, 8), level), torch.arange(72).view(9, 8) == 20
    for result in (denoise(flat), deblur(flat, gaussian_kernel(0.5)), inpaint(flat, known)):
        assert result.converged
        assert torch.allclose(result.x, flat, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inpaint(GREY, torch.ones(5, 5)), r"mask is \(5, 5\), but the image is \(96, 80\)"),
        (lambda: inpaint(GREY, torch.zeros_like(GREY)), "every pixel"),
        (lambda: inpaint(GREY, torch.ones_like(GREY)), "no pixel"),
        (lambda: deblur(GREY, torch.ones(3, 81)), "larger than the image"),
        (lambda: deblur(GREY, torch.tensor([[1.0, -1.0]])), "positive sum"),
        (lambda: denoise(GREY / 0), "NaN or infinite"),
        (lambda: denoise(COLOUR.permute(1, 2, 0)), r"\(channels, rows, columns\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_simulated_noise_is_as_asked():
    image = torch.tensor(skimage.data.camera()).double()
    y, sigma = tq.restoration.add_noise(image, 20)
    assert (y - image).std() == pytest.approx(sigma, rel=0.01) == image.std() / 10
    spoilt = (tq.restoration.add_noise(image, 200, 0.2)[0] - image).abs() > 1e-6
    assert np.mean(spoilt.numpy()) == pytest.approx(0.2, abs=0.005)
    assert random_mask((256, 256), 0.2).sum() == 13108


def test_neither_an_offset_nor_a_hot_pixel_matters():
    y = noisy(GREY[:48, :48], 10).double()
    expected = denoise(y)
    assert relative(denoise(y.numpy() + 1e6).x - 1e6, expected.x) < 1e-6
    y[0, 0] = 1e7
    assert denoise(y, max_iter=1).noise == pytest.approx(expected.noise, rel=0.02)


def test_a_small_hole_far_from_the_corner_is_filled_in_place():
    ramp = torch.arange(90.0)[:, None] + 2 * torch.arange(70.0)
    known = torch.ones(90, 70, dtype=torch.bool)
    known[60:64, 50:53] = False
    assert (inpaint(ramp * known, known).x - ramp).abs().max() < 0.5
