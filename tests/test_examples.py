"""The examples in the README and the docs, and the scripts that need no data, really run."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import torchqmm as tq
from torchqmm.cli.arguments import parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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
        ("learn_regularizer.py --size 16 --views 6 --steps 2", r"learnt, \d+"),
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


def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-build-isolation",
    ]
    subprocess.run([*install, "--target", tmp_path / "site", ROOT], check=True)
    assert (tmp_path / "site/torchqmm/py.typed").exists()
    program = "import torchqmm.cli.main as m; print(m.__file__); exit(m.main(['demo']))"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", program], check=True, **options)
    assert done.stdout.startswith(str(tmp_path))
    assert (tmp_path / "results/demo/preview.png").exists()
