"""The problems behind the stored files. `python stored.py FOLDER` writes them on a release."""

import math
import os
import shutil
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import torch

import torchqmm as tq
from torchqmm.cli.main import main

RUNS = {
    "quasi-newton": (torch.float32, {"bounds": (0, None)}),
    "3mg": (torch.float64, {"method": "3mg"}),
    "qmm": (torch.float64, {"method": tq.methods.QMM(memory=1)}),
}
SLABS = ["reconstruct", "scan.h5", "--axis", "11.5", "--keep-rings", "--set", "image.slab=4"]
ONE_BLOCK = [*SLABS[:-2], "--slices", "3:5"]
_SOME_SLABS = 19  # Iterations, in which some slabs finish and some do not.


def projector():
    return tq.Projector(tq.ParallelBeam(np.arange(6) * math.pi / 6, 12), (8, 8))


def objective(dtype):
    """Its data are exact in binary, so their digest is the same on any machine."""
    data = (torch.arange(72).view(6, 12) * 7 % 11).to(dtype) / 8 + 2
    edges = tq.potentials.SmoothedIdentity(tq.schedules.Linear(1, 0.1, 2))
    return tq.Term(projector(), data) + tq.Term(tq.Gradient((8, 8)), None, edges, 0.5)


def layer(weight=1.0):
    kernel = torch.nn.Parameter(torch.tensor([[[1.0, -1.0]], [[weight, 0.5]]]))
    bank = tq.Convolution((8, 8), kernel)
    return tq.nn.Reconstruction(projector(), bank, weight=weight, scale=weight / 10)


def write_scan(path, rows=9):
    """Counts behind two discs, from exact chords."""
    t, u = np.radians(np.arange(16) * 180 / 16)[:, None, None], np.arange(24) - 11.5
    radius = np.linspace(0, 4.5, rows)[:, None]
    chords = np.sqrt((81 - u**2).clip(0)) + np.sqrt((radius**2 - (u - 4 * np.cos(t)) ** 2).clip(0))
    with h5py.File(path, "w") as file:
        counts = np.random.default_rng(0).poisson(3000 * np.exp(-0.1 * chords))
        file["exchange/data"] = counts.astype("u2")
        file["exchange/data_white"] = np.full((1, rows, 24), 3000, "u2")
        file["exchange/theta"] = np.degrees(t.ravel())


def write(folder):
    for name, (dtype, options) in RUNS.items():
        tq.solve(objective(dtype), max_iter=8, checkpoint=folder / f"{name}.npz", **options)
    optimizer = tq.QMMOptimizer([torch.zeros(8, 8)], objective(torch.float32), memory=1)
    for _ in range(3):
        optimizer.step()
    torch.save(optimizer.state_dict(), folder / "optimizer.pt")
    torch.save(layer(0.25).state_dict(), folder / "layer.pt")
    tq.restoration.save_transform(folder / "transform.npz", torch.arange(16.0).view(4, 4) / 16)

    os.chdir(tempfile.mkdtemp())
    write_scan("scan.h5")
    shutil.copy("scan.h5", folder)
    main([*SLABS, "--output", "whole"])
    shutil.copy("whole/result.h5", folder)
    shutil.copy("whole/report.json", folder)
    config = Path("whole/config.toml").read_text()
    (folder / "config.toml").write_text(config.replace(f"{Path.cwd()}{os.sep}", ""))
    main([*ONE_BLOCK, "--set", "solver.max_iter=4", "--output", "one"])
    shutil.copytree("one/checkpoint", folder / "unfinished")
    main([*SLABS, "--set", f"solver.max_iter={_SOME_SLABS}", "--output", "some"])
    shutil.copytree("some/checkpoint", folder / "slabs", ignore=lambda *_: ["run-4.npz"])


if __name__ == "__main__":
    write(Path(sys.argv[1]).absolute())
