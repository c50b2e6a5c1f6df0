"""Run the command in this process."""

import json
from pathlib import Path

import numpy as np
import torch

from torchqmm.cli.main import main

CONFIGS = Path(__file__).parents[1] / "configs"


def run(*arguments, output="out"):
    assert main([*map(str, arguments), "--output", output]) == 0
    report = json.loads(Path(output, "report.json").read_text())
    return torch.from_numpy(np.load(f"{output}/result.npy")), report


def refusal(capsys, *arguments):
    capsys.readouterr()
    assert main([*map(str, arguments), "--output", "out"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line
