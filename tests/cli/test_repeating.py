"""What a report gives to repeat its run works from another folder, and keeps the first result."""

import io
import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scans import write_scan

import torchqmm as tq
from torchqmm.cli import worker
from torchqmm.cli.arguments import parser
from torchqmm.cli.main import main
from torchqmm.cli.repeating import repeating_command
from torchqmm.ct.repeating import another_folder, repeating_call

QUICK = "--preset", "fbp", "--no-check", "--no-align"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scan(rows=1)
    np.savetxt("my angles.txt", np.arange(40) * 4.5)


def command_in(folder):
    page = Path(folder, "report.html").read_text()
    return json.loads(re.search('application/json">(.*)</script>', page)[1])["command"]


def check_pasting(folder, paste, monkeypatch):
    folder = Path(folder).absolute()
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    paste(command_in(folder))
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before
    assert np.array_equal(np.load(folder / "result.npy"), np.load(f"{folder}-again/result.npy"))
    assert f"{folder}-again-2" in command_in(f"{folder}-again")


def in_a_shell(command):
    assert main(shlex.split(command)[1:]) == 0


def test_a_command(monkeypatch):
    assert main(["reconstruct", "scan.h5", *QUICK, "--ang=my angles.txt", "--overwrite"]) == 0
    check_pasting("results/scan", in_a_shell, monkeypatch)


def test_a_scan_of_a_batch(monkeypatch, capsys):
    def serve_here(_, name, arguments):  # A new process would take seconds to start.
        monkeypatch.setattr(sys, "stdin", io.StringIO(json.dumps(arguments, default=str)))
        worker._serve(0)
        return worker.Answer(*json.loads(capsys.readouterr().out.split(worker._ANSWER)[-1]))

    monkeypatch.setattr(worker.Worker, "run", serve_here)
    monkeypatch.setattr(worker, "_end_with", lambda _: None)
    Path("other.h5").write_bytes(b"")
    flags = "--set", "geometry.angles=my angles.txt", "--output", "all"
    assert main(["reconstruct", "scan.h5", "other.h5", *QUICK, *flags]) == 2
    assert "other.h5" not in command_in("all/scan")
    check_pasting("all/scan", in_a_shell, monkeypatch)


def test_a_call(monkeypatch):
    options = {"preset": "fbp", "check": False, "align": False, "dtype": torch.float64}
    tq.ct.reconstruct("scan.h5", "out", angles="my angles.txt", axis=np.float64(33.25), **options)
    check_pasting("out", lambda call: exec(call, {}), monkeypatch)


@pytest.mark.parametrize(
    "words",
    [
        "reconstruct /a /b --join --overlap 3 --allow-negative --no-check --window -0.01:0.05",
        "reconstruct /a --angles=-90:90 --beam-hardening 1 -2 --set a.b=3 --set c=d",
        "run /a.toml --input /b --memory 2GB --checkpoint-seconds 5 --quiet",
        "demo --device cpu",
    ],
)
def test_every_kind_of_flag_is_kept(words):
    first = parser().parse_args([*words.split(), "--output", "out", "--resume", "--overwrite"])
    again = parser().parse_args(shlex.split(repeating_command(first))[1:])
    fresh = {"output": Path("out-again").resolve(), "resume": False, "overwrite": False}
    assert vars(again) == vars(first) | fresh


def test_a_call_keeps_each_value_or_says_what_to_set(monkeypatch):
    chosen = tq.ct.Strength(0.1, 0.2, 0.3, counted=True)
    options = {"bounds": None, "chosen": chosen, "region": np.s_[2:5, :], "formats": ("npy",)}
    options |= {"window": [0, float("inf")], "support": torch.ones(3)}
    call = repeating_call(object(), "out", options | {"prior": None})
    assert "cannot be written out here: scan, support." in call
    monkeypatch.setattr(tq.ct, "reconstruct", lambda *_, **given: seen.update(given))
    exec(call, {"scan": None, "support": options["support"]}, seen := {})
    assert {name: seen[name] for name in options} == options and "prior" not in seen


def test_the_new_folder_is_one_that_does_not_exist():
    Path("out-again").mkdir()
    assert another_folder("out/.").name == another_folder("out-again").name == "out-again-2"
