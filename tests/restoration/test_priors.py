"""The learnt prior in the picture tasks, and its training."""

from pathlib import Path

import numpy as np
import pytest
import skimage
import torch
from commands import refusal, run
from PIL import Image

import torchqmm as tq
from torchqmm.cli.main import main
from torchqmm.metrics import psnr
from torchqmm.restoration import deblur, denoise, learn_prior

UNSEEN = torch.from_numpy(skimage.data.immunohistochemistry()[200:264, 200:264, 2] / 255).float()
STRIPES = (torch.arange(48) % 6 < 2).float().expand(48, 48)


def test_denoising_a_photograph_beats_the_best_of_scikit_images_total_variation():
    noisy = UNSEEN + 0.08 * torch.randn(64, 64)
    result = denoise(noisy)
    sweep = (
        skimage.restoration.denoise_tv_chambolle(noisy.numpy(), w)
        for w in np.geomspace(0.02, 0.2, 12)
    )
    assert result.learnt and not denoise(noisy, prior="plain").learnt
    assert psnr(result.x, UNSEEN) > max(psnr(torch.from_numpy(x), UNSEEN) for x in sweep) + 0.3


def test_a_slanted_edge_stays_straight_up_to_the_border():
    down, across = torch.meshgrid(*[torch.arange(40.0)] * 2, indexing="ij")
    scene, kernel = (0.5 * (across - 2 * down) + 10.5).clamp(0, 1), torch.ones(1, 5) / 5
    blurred = tq.Convolution(scene.shape, kernel, "valid")(scene)
    error = deblur(blurred + 0.03 * torch.randn_like(blurred), kernel).x - scene[:, 2:-2]
    assert error[:, [0, -1]].square().mean().sqrt() < 0.04


def test_fine_tuning_helps_on_what_it_was_shown():
    start, noisy = tq.Prior.load(), STRIPES + 0.2 * torch.randn(48, 48)

    def quality(prior):
        f = tq.Term(tq.Identity((48, 48)), noisy) + tq.Learnt((48, 48), 0.2, prior=prior)
        return psnr(tq.solve(f, noisy, max_iter=40).x, STRIPES)

    tuned = learn_prior([STRIPES], start=start, steps=6, noise=(0.2, 0.2))
    assert quality(tuned) > quality(start) + 0.2
    assert repr(start) == repr(tq.Prior.load()) and start.note in tuned.note


@pytest.mark.parametrize(
    ("images", "message"),
    [([], "no images"), ([STRIPES[:9]], "at least 40"), ([STRIPES, 0 * STRIPES], "1 is blank")],
)
def test_what_cannot_be_learnt_from_is_named(images, message):
    with pytest.raises(ValueError, match=message):
        learn_prior(images)


def test_the_commands_learn_a_prior_from_a_volume_and_use_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("volume.npy", torch.stack([UNSEEN, UNSEEN.T]))
    clean = 255 * UNSEEN[:24, :24]
    Image.fromarray((noisy := clean + 20 * torch.randn(24, 24)).numpy()).save("noisy.tif")
    assert main(["learn", "volume.npy", "--prior", "--start", "scratch", "--steps", "1"]) == 0
    x, report = run("denoise", "noisy.tif", "--prior", "results/prior/prior.npz")
    assert report["learnt"] and psnr(x, clean) > psnr(noisy, clean) + 2.5
    assert torch.equal(run("run", Path("out/config.toml"), output="again")[0], x)
    assert "add --prior" in refusal(capsys, "learn", "noisy.tif", "--steps", "3")
    assert "lernt" in refusal(capsys, "denoise", "noisy.tif", "--prior", "lernt", "--overwrite")
