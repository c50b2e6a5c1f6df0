import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import CONFIGS, refusal, run
from helpers import relative
from PIL import Image
from scans import AXIS, phantom, write_scan

import torchqmm as tq

SMALL = """
format_version = 1
[simulation]
views = 12
bins = 32
attenuation = 0.1
[[regularizers]]
potential = "Lorentzian"
scale = 0.01
weight = 1e-4
continuation = { steps = 4, potential = "MinimalSurfaces" }
"""


@pytest.fixture(autouse=True)
def _a_config(_in_a_scratch_folder):
    Path("small.toml").write_text(SMALL)


def test_a_config_saved_on_windows():
    expected = run("run", "small.toml")[0]
    for encoding in ("utf-8-sig", "utf-16"):
        Path("windows.toml").write_text(SMALL, encoding=encoding, newline="\r\n")
        assert torch.equal(run("run", "windows.toml", output=encoding)[0], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "solver.max_itr=3"], "did you mean 'solver.max_iter'"),
        (["--set", "regularizers.0.wieght=3"], "did you mean 'regularizers.0.weight'"),
        (["--set", "photons=3"], "did you mean 'simulation.photons'"),
        (["--set", "regularizers.4.weight=3"], "count from 0"),
        (["--set", "regularizers.0.potential=TV"], "MinimalSurfaces"),
        (["--set", "simulation.views=-1"], "greater than 0"),
        (["--set", "format_version=2"], "upgrade"),
        (["--set", "image.shape=[900000, 900000]"], r"needs about .* GB"),
        (["--device", "cuda:99"], "not available"),
    ],
)
def test_a_bad_config_gets_one_line(arguments, message, capsys):
    assert re.search(message, refusal(capsys, "run", "small.toml", *arguments))
    assert not Path("out").exists()


def test_a_result_is_kept_unless_a_flag_says_otherwise(capsys):
    first = run("run", "small.toml")[0]
    for flags in ([], ["--resume"]):
        assert "--overwrite" in refusal(capsys, "run", "small.toml", "--set", "strength=9", *flags)
    assert np.array_equal(np.load("out/result.npy"), first)
    assert not torch.equal(run("run", "small.toml", "--set", "strength=9", "--overwrite")[0], first)


def test_resume_continues_the_same_problem_only(capsys):
    assert run("run", "small.toml", "--set", "solver.max_iter=7")[1]["status"] == "iteration_limit"
    assert "--resume" in refusal(capsys, "run", "small.toml")
    assert "different problem" in refusal(
        capsys, "run", "small.toml", "--resume", "--set", "strength=2"
    )
    assert torch.equal(
        run("run", "small.toml", "--resume")[0], run("run", "small.toml", output="unbroken")[0]
    )
    assert not Path("out/checkpoint").exists()


def test_reconstruct_needs_no_flag():
    write_scan()
    volume, report = run("reconstruct", "scan.h5")
    assert (
        report["axis"] == pytest.approx(AXIS, abs=0.1) and "the data are counts" in report["notes"]
    )
    analytic = tq.ct.prepare(tq.ct.read_scan("scan.h5")).fbp()
    ours, fbp = (tq.metrics.psnr(x[0, 8:-8, 8:-8], phantom()) for x in (volume, analytic))
    assert ours > fbp + 3
    assert torch.equal(run("run", "out/config.toml", output="again")[0], volume)
    smooth = run("reconstruct", "scan.h5", "--slices", "1", "--strength", "20", output="smooth")[0]
    assert smooth.diff().abs().sum() < 0.8 * volume[1].diff().abs().sum()


def test_slabs_give_the_whole_stack_and_can_be_resumed():
    write_scan(rows=9)
    given = ["reconstruct", "scan.h5", "--axis", AXIS, "--keep-rings"]
    whole = run(*given, output="whole")[0]
    run(*given, "--set", "image.slab=4", "--set", "solver.max_iter=5")
    in_slabs, report = run(*given, "--set", "image.slab=4", "--resume")
    assert report["status"] == "converged" and relative(in_slabs, whole) < 0.01


def test_every_shipped_config_is_valid(capsys):
    for path in CONFIGS.glob("*.toml"):
        assert re.search(
            "does not exist|takes no --input",
            refusal(capsys, "run", str(path), "--input", "none.png"),
        )


@pytest.mark.measured
def test_the_walnut(data_folder):
    image, report = run(
        "run", CONFIGS / "walnut_convex.toml", "--input", data_folder / "walnut/walnut_sinogram.png"
    )
    reference = torch.tensor(np.array(Image.open(data_folder / "walnut/walnut.png"), float)).flip(0)
    assert report["objective"] == pytest.approx(1.97973, rel=1e-4)
    assert tq.metrics.psnr(image, reference, fit=True) >= 27.8


def test_the_tooth(data_folder):
    report = run("reconstruct", data_folder / "tooth/tooth.h5", "--views", "::4")[1]
    assert report["axis"] == pytest.approx(295.5, abs=0.5)


@pytest.mark.slow
def test_a_helsinki_disc(data_folder):
    run("run", CONFIGS / "htc2022.toml", "--input", data_folder / "htc2022/ta_subsample73.mat")
    masks = "out/segmentation.png", data_folder / "htc2022/htc2022_ta_full_recon_fbp_seg.png"
    assert (
        np.corrcoef([np.array(Image.open(path).convert("L")).ravel() for path in masks])[0, 1] > 0.9
    )


@pytest.mark.parametrize("flag", ["--help", "--version", "reconstruct --help"])
def test_help_imports_nothing_heavy(flag):
    command = [sys.executable, "-X", "importtime", "-m", "torchqmm", *flag.split()]
    imported = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    assert not re.search(r"\| +(torch|numpy|scipy|numba|pydantic)$", imported, re.M)


def test_a_message_names_the_flag_in_the_command_and_the_argument_in_python(capsys):
    write_scan()
    given = ["reconstruct", "scan.h5"]
    assert "--source-detector and --bin-size" in refusal(capsys, *given, "--source-origin", 9)
    assert "--set scan.scale is for" in refusal(capsys, *given, "--set", "scan.scale=2")
    assert any("--bin-size sets it" in note for note in run(*given)[1]["notes"])
    with pytest.raises(ValueError, match="`source_detector` and `bin_size`"):
        tq.ct.reconstruct("scan.h5", source_origin=9)
    with pytest.raises(FileExistsError, match="`overwrite=True`"):
        tq.ct.reconstruct("scan.h5", "out")


def test_no_message_of_the_library_spells_out_a_flag():
    package = Path(tq.__file__).parent
    for path in {*package.rglob("*.py")} - {*package.glob("cli/*"), package / "naming.py"}:
        assert not re.search(r"(?<![`\w-])--[a-z]", path.read_text(encoding="utf-8")), path
