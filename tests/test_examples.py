"""The examples in the README and the docs, and the scripts that need no data, really run."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import run
from helpers import slow

import torchqmm as tq
from torchqmm.cli.arguments import parser
from torchqmm.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FIRST = ROOT / "docs/first.md"  # It needs real scans.


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(("binning", "error"), [(8, 0.01), slow(1, 0.0005)])
@pytest.mark.measured
def test_the_first_page(binning, error, data_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for scan in data_folder.glob("htc2022/*_full.mat"):
        Path(scan.name).symlink_to(scan)
    for line in blocks(FIRST, "sh"):
        assert main([*shlex.split(line)[1:], f"--binning={binning}"]) == 0
    exec("\n".join(blocks(FIRST, "python")), names := {})
    found = [names["porosity"](folder, names["acrylic"] / 2) for folder in ("disc", "other")]
    assert found == pytest.approx([0.173, 0.421], abs=error)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page != FIRST:
        exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("torchqmm "):
            assert parser().parse_args(shlex.split(line, comments=True)[1:]).command
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("train_loop.py", r"converged: 5\d\.\d dB"),
        ("online_filter.py", r"1000 samples: sparse 0\.0\d+, least squares 0\.1"),
        ("learn_regularizer.py --size 8 --views 8 --steps 2 --count 16", r"learnt, \d+"),
        ("train_energy.py --size 12 --views 6 --steps 2 --count 16", r"\ntrained, \d+"),
        ("train_modl.py --size 16 --views 6 --steps 3 --images photos", r"consistency, \d+"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchqmm.ConvergenceWarning")
def test_a_script(command, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(ROOT / "scripts" / sys.argv[0]), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def test_the_site_builds_and_its_reference_has_every_public_name(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    reference = "".join(page.read_text(encoding="utf-8") for page in tmp_path.glob("api/**/*.html"))
    headings = set(re.findall(r'id="torchqmm\.(?:\w+\.)*(\w+)"', reference))
    for name in tq.__all__:
        assert set(getattr(getattr(tq, name), "__all__", [name])) <= headings


def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path, monkeypatch):
    """One new process serves for all that needs one, since it has to compile its own kernels."""
    monkeypatch.chdir(tmp_path)
    install = "-m pip install --quiet --no-deps --no-build-isolation --no-compile --target site"
    subprocess.run([sys.executable, *install.split(), ROOT], check=True)
    assert Path("site/torchqmm/py.typed").exists()
    done = subprocess.run(
        [sys.executable, "-v", "-m", "torchqmm", "demo"],
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
        check=True,
    )
    assert str(tmp_path / "site/torchqmm/cli/main.py") in done.stderr
    imported = set(re.findall(r"^import '([\w.]+)'", done.stderr, re.M))
    assert "torch" in imported
    assert not {"skimage", "sympy", "scipy.io", "torchqmm.io.graphs"} & imported

    names = {path.name for path in Path("results/demo").iterdir()}
    assert names >= {"result.npy", "preview.png", "convergence.png", "config.toml", "report.json"}
    image, report = run("run", "results/demo/config.toml")
    assert report["status"] == "converged" and report["psnr"] > report["psnr_fbp"] + 15
    assert np.array_equal(image, np.load("results/demo/result.npy"))
