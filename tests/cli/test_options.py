"""An option is declared once, and its flag, its config key and its argument follow."""

import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from commands import refusal
from scans import write_scan

import torchqmm as tq
from torchqmm.cli.ct_config import OPTIONS
from torchqmm.cli.declarations import declared_options
from torchqmm.ct.settings import Settings
from torchqmm.tomography.presets import PRESETS

GAIN = """
from dataclasses import dataclass

from ..options import option
from ..step import Step


@dataclass(frozen=True)
class Gain(Step):
    gain: float = option(1.0, "a factor on 100% of the data", "FACTOR", gt=0)

    def apply(self, block, found):
        block.sinogram = block.sinogram * self.gain
"""
USE = """
import contextlib, json
from pathlib import Path
import numpy as np
import torchqmm as tq
from torchqmm.cli.main import main
from torchqmm.ct.settings import Settings

def command(output, *words):
    quick = "--no-check", "--no-align", "--keep-rings", "--set", "solver.max_iter=2", "--quiet"
    assert main(["reconstruct", "scan.h5", *quick, *words, "--output", output]) == 0
    return np.load(f"{output}/result.npy").sum()

plain = command("plain")
quick = {"check": False, "align": False, "rings": False}
scan = tq.ct.read_scan("scan.h5")
data = tq.ct.prepare(scan, **quick).sinogram.sum()
gains = [
    command("flag", "--gain", "2") / plain,
    command("key", "--set", "corrections.gain=2") / plain,
    tq.ct.reconstruct("scan.h5", gain=2, max_iter=2, **quick).x.sum() / plain,
    tq.ct.prepare(scan, gain=2, **quick).sinogram.sum() / data,
]
assert np.allclose(gains, 2, rtol=0.01), gains
assert main(["reconstruct", "scan.h5", "--gain", "0"]) == 2
assert "gain: a factor" in tq.ct.prepare.__doc__

# A run that was begun before there was such an option is still the same problem.
before = Settings.of().identity()
assert Settings.of(gain=1.0).identity() == before != Settings.of(gain=2).identity()

assert command("preset", "--preset", "plain") == plain
with contextlib.suppress(SystemExit):
    main(["reconstruct", "--help"])
"""


def test_a_new_correction_touches_two_files_and_a_new_preset_one():
    copy = Path(shutil.copytree(Path(tq.__file__).parent, "copy/torchqmm"), "tomography")

    def edit(name, old, new):
        text = (copy / name).read_text(encoding="utf-8")
        assert text.count(old) == 1
        (copy / name).write_text(text.replace(old, new), encoding="utf-8")

    (copy / "corrections/gain.py").write_text(GAIN)
    edit("preparation.py", "\nSTEPS:", "\nfrom .corrections.gain import Gain\nSTEPS:")
    edit("preparation.py", "    Exterior,\n", "    Exterior,\n    Gain,\n")
    edit("presets.py", '    "edges":', '    "plain": Preset("like edges"),\n    "edges":')

    write_scan(rows=1)
    environment = os.environ | {"PYTHONPATH": str(Path("copy").absolute()), "COLUMNS": "300"}
    done = subprocess.run(
        [sys.executable, "-c", USE], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "corrections.gain = '0': Input should be greater than 0" in done.stderr
    assert "a factor on 100% of the data" in done.stdout and "plain (like edges)" in done.stdout


def test_the_flags_that_are_read_from_the_source_are_the_options_that_python_sees():
    presets = ", ".join(f"{name} ({preset.summary})" for name, preset in PRESETS.items())

    def flags(options):
        return sorted(
            (o.key, o.help.replace("{presets}", presets), o.metavar, o.flag, o.incidental)
            for o in options
        )

    assert flags(declared_options()) == flags(OPTIONS)
    assert len({option.name for option in OPTIONS}) == len(OPTIONS)


def test_prepare_shows_the_options_of_the_steps():
    parameters = inspect.signature(tq.ct.prepare).parameters
    assert parameters["rings"].default is True and parameters["direction"].default == "auto"


def test_where_the_vectors_lie_is_no_part_of_a_problem():
    assert Settings.of(storage="disk").identity() == Settings.of().identity()


@pytest.mark.parametrize("name", ["preset", "storage", "kind", "direction", "model"])
def test_an_unknown_name_is_refused_with_the_known_ones(name, capsys):
    write_scan(rows=1)
    with pytest.raises(ValueError, match=rf"`{name}` is one of .*(auto|edges).*; not 'best'"):
        tq.ct.reconstruct("scan.h5", **{name: "best"})
    assert f"{name} = 'best'" in refusal(capsys, "reconstruct", "scan.h5", f"--{name}", "best")
