from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from commands import CONFIGS, refusal, run
from PIL import Image

import torchqmm as tq
from torchqmm.cli.main import main

CLEAN = skimage.data.astronaut()[90:138, 200:240]


@pytest.fixture(autouse=True)
def _a_picture(_in_a_scratch_folder):
    Image.fromarray(CLEAN).save("clean.png")


def error(picture, scale=1):
    return np.sqrt(np.mean((np.asarray(picture, float)[..., :3] / scale - CLEAN) ** 2))


def test_denoise_keeps_sixteen_bits_and_alpha_and_its_config_repeats_it():
    random = np.random.default_rng(0)
    noisy = (257 * (CLEAN + 15 * random.normal(size=CLEAN.shape))).clip(0, 65535)
    given = np.dstack([noisy, random.integers(65536, size=CLEAN.shape[:2])]).astype(np.uint16)
    Path("noisy.png").write_bytes(imagecodecs.png_encode(given))
    array, report = run("denoise", "noisy.png")
    written = imagecodecs.imread("out/result.png")
    assert written.dtype == np.uint16
    assert np.array_equal(written[..., 3], given[..., 3])
    assert error(written, 257) < 0.6 * error(given, 257)
    assert report["noise"] == pytest.approx(15 * 257, rel=0.2)
    assert torch.equal(run("run", "out/config.toml", output="again")[0], array)


def test_deblur_takes_a_kernel_of_any_scale_from_a_table():
    Path("kernel.csv").write_text("0;0;1\n2;3;2\n1;0;0\n")
    blur = tq.Convolution(CLEAN.shape[:2], np.array([[0, 0, 1], [2, 3, 2], [1, 0, 0]]) / 9)
    blurred = blur(torch.tensor(CLEAN).permute(2, 0, 1) / 255).permute(1, 2, 0).numpy()
    tifffile.imwrite("blurred.tif", blurred, photometric="rgb")
    run("deblur", "blurred.tif", "--kernel", "kernel.csv")
    written = tifffile.imread("out/result.tif")
    assert written.dtype == np.float32
    assert error(written, 1 / 255) < 0.6 * error(blurred, 1 / 255)


def test_deblur_does_not_amplify_a_jpegs_artefacts():
    blur = tq.Convolution(CLEAN.shape[:2], tq.restoration.gaussian_kernel(1))
    blurred = blur(torch.tensor(CLEAN).permute(2, 0, 1).float()).permute(1, 2, 0).round().byte()
    Image.fromarray(blurred.numpy()).save("blurred.jpg", quality=80)
    assert run("deblur", "blurred.jpg", "--sigma", 1)[1]["noise"] == pytest.approx(2, rel=0.1)
    assert error(Image.open("out/result.png")) < 0.9 * error(Image.open("blurred.jpg"))


def test_inpaint_fills_a_mask_or_what_is_transparent_with_a_learnt_transform():
    hole = np.zeros(CLEAN.shape[:2], np.uint8)
    hole[20:23] = 255
    strokes = np.dstack([0 * CLEAN, hole // np.arange(1, 41, dtype=np.uint8).clip(max=9)])
    Image.fromarray(strokes).save("mask.png")  # Faint black ones, on a transparent layer.
    Image.fromarray(np.dstack([CLEAN * (hole == 0)[..., None], 255 - hole])).save("holed.png")
    assert main(["learn", "clean.png", "--patch", "4", "--output", "learnt"]) == 0
    assert Path("learnt/transform.png").exists()
    options = "inpaint", "holed.png", "--transform", "learnt/transform.npz"
    by_alpha = run(*options)[0]
    written = np.asarray(Image.open("out/result.png"))
    assert (written[..., 3] == 255).all()
    assert np.array_equal(written[hole == 0, :3], CLEAN[hole == 0])
    assert error(written) < 6
    assert torch.equal(run(*options, "--mask", "mask.png", output="masked")[0], by_alpha)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inpaint clean.png", "give --mask"),
        ("inpaint clean.png --mask small.png", r"mask is (9, 9), but the image is (48, 40)"),
        ("inpaint clean.png --mask black.png", "no pixel as missing"),
        ("deblur clean.png", "give one of --sigma"),
        ("deblur clean.png --sigma 20", "larger than the image"),
        ("denoise clean.png --transform clean.png", "not a torchqmm transform"),
        ("learn black.png", "flat"),
    ],
)
def test_bad_input_gets_one_line(capsys, arguments, message):
    Image.new("L", (9, 9), 255).save("small.png")
    Image.new("L", (40, 48)).save("black.png")
    assert message in refusal(capsys, *arguments.split())
    assert not Path("out").exists()


def test_the_experiments_run_on_any_picture():
    Image.fromarray(skimage.data.brick()[:96, :96]).save("brick.png")
    options = "--input", "brick.png", "--set", "solver.tolerance=1e-4"
    image, report = run("run", CONFIGS / "deblur.toml", *options)
    assert image.shape == (94, 94)
    assert report["psnr_interior"] > 28
    image, report = run("run", CONFIGS / "inpaint.toml", *options, output="inpainted")
    assert image.shape == (48, 48)
    truth = torch.tensor(skimage.data.brick()[:48, 48:96])
    assert report["psnr"] == pytest.approx(tq.metrics.psnr(image, truth))
    assert min(report["psnr"], report["psnr_cubic"], report["psnr_biharmonic"]) > 20


def test_barbara(data_folder):
    report = run("run", CONFIGS / "inpaint.toml", "--input", data_folder / "images/barbara512.png")[
        1
    ]
    assert report["psnr"] > 25.85 - 0.3
    assert report["ssim"] > 0.874 - 0.005


def test_a_picture_is_resumed_tile_by_tile(monkeypatch, capsys):
    monkeypatch.setattr("torchqmm.restoration.tiling._TILE", 1)
    noisy = np.random.default_rng(0).normal(100, 20, (40, 200)).clip(0, 255).astype(np.uint8)
    noisy[:, 50:150] += 60
    Image.fromarray(noisy).save("noisy.png")
    expected, solves = run("denoise", "noisy.png", output="whole")[0], []

    def first_only(*arguments, **options):
        solves.append(options)
        return tq.solve(*arguments, **options | {"max_iter": 2 if len(solves) == 2 else None})

    monkeypatch.setattr("torchqmm.restoration.tasks.solve", first_only)
    assert run("denoise", "noisy.png")[1]["status"] == "iteration_limit"
    assert {path.name for path in Path("out/checkpoint").iterdir()} == {"tile-0.npz", "run-1.npz"}
    assert "different problem" in refusal(
        capsys, "denoise", "noisy.png", "--resume", "--strength", 2
    )
    assert torch.equal(run("denoise", "noisy.png", "--resume")[0], expected) and len(solves) == 3
    assert not Path("out/checkpoint").exists()
