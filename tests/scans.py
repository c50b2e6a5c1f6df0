"""A simulated scan, as a detector would record it."""

import math

import h5py
import numpy as np
import torch
from helpers import turn

import torchqmm as tq

SIZE, BINS, AXIS = 48, 64, 33.25


def phantom():
    return 0.08 * tq.phantoms.shepp_logan((SIZE, SIZE)).roll(2, 1)


def integrals(angles, image=None, bins=BINS, axis=AXIS):
    image = phantom() if image is None else image
    geometry = tq.ParallelBeam(angles, bins, detector_offset=(bins - 1) / 2 - axis)
    return tq.Projector(geometry, image.shape, model="strip")(image)


def recorded(views=30, rows=3):
    """uint16 counts (views, rows, bins), flats, darks, and the angles in degrees."""
    random = np.random.default_rng(0)
    gain = random.uniform(18000, 22000, (rows, BINS))
    through = (-integrals(turn(views, math.pi))).exp().numpy()[:, None]
    counts, flats = (random.poisson(gain * t) + 100 for t in (through, np.ones((4, 1, 1))))
    darks = np.full((2, rows, BINS), 100)
    return *(a.astype(np.uint16) for a in (counts, flats, darks)), np.arange(views) * 180 / views


def write_scan(rows=2):
    with h5py.File("scan.h5", "w") as file:
        for name, values in zip(
            ("data", "data_white", "data_dark", "theta"), recorded(40, rows), strict=True
        ):
            file[f"exchange/{name}"] = values


def scanned(scanner, bodies):
    """The `Scan` that one of the gate's scanners takes, with its axis stated."""
    frames = scanner.scan(bodies)
    views, flats, darks = map(torch.from_numpy, frames[:3])
    fields = views, np.radians(frames.degrees), flats.mean(0), darks.mean(0)
    return tq.ct.Scan(*fields, axis=scanner.axis, **frames.options)
