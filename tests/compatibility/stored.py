"""The problems behind the stored files. A release's `write.py` shows how it wrote them."""

import math

import h5py
import numpy as np
import torch

import torchqmm as tq

RUNS = {
    "quasi-newton": (torch.float32, {"bounds": (0, None)}),
    "3mg": (torch.float64, {"method": "3mg"}),
    "qmm": (torch.float64, {"method": tq.methods.QMM(memory=1)}),
}
SLABS = ["reconstruct", "scan.h5", "--axis", "11.5", "--keep-rings", "--set", "image.slab=4"]
ONE_BLOCK = [*SLABS[:-2], "--slices", "3:5"]
CONE = ["reconstruct", "cone.h5", "--bin-size=1.5", "--source-origin=48", "--source-detector=72"]
CONE += ["--axis=5.5", "--keep-rings"]
REGION = [*CONE, "--region", "18:20,2:8,3:9"]


def projector():
    return tq.Projector(tq.ParallelBeam(np.arange(6) * math.pi / 6, 12), (8, 8))


def objective(dtype):
    """Its data are exact in binary, so their digest is the same on any machine."""
    data = (torch.arange(72).view(6, 12) * 7 % 11).to(dtype) / 8 + 2
    edges = tq.potentials.SmoothedIdentity(tq.schedules.Linear(1, 0.1, 2))
    return tq.Term(projector(), data) + tq.Term(tq.Gradient((8, 8)), None, edges, 0.5)


def picture():
    """A step under noise, exact in binary too."""
    noise = np.random.RandomState(0).binomial(16, 0.5, (16, 16))
    return torch.from_numpy(noise / 32 + (np.arange(16) > 6)).float()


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
