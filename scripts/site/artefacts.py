"""Draw the gallery of artefacts from simulated scans: python -m scripts.site.artefacts docs"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

import torchqmm as tq
from scripts.gate import objects
from scripts.gate.scanner import Scanner, body
from scripts.reproductions import series

BINS, RADIUS, LEVEL = 160, 66, 0.012
SOUND = Scanner(np.arange(240) * 1.5, BINS, 79.5, photons=3e4, flats=400)
random = np.random.default_rng(0)


def part(material=LEVEL + 0j):
    random = np.random.default_rng(0)
    places = objects.packed(random, RADIUS, random.uniform(2, 9, round(RADIUS**2 / 200)), 4)
    return np.array([body(0, 0, RADIUS, material), *(body(*at[:3], -material) for at in places)])


def with_pins():
    pins = [body(x, 6, 5, 0.2 * objects.METAL) for x in (-26, 24)]
    faint = body(0, 6, 6, 0.0016 * objects.PLASTIC)
    return np.array([body(0, 0, RADIUS, 0.008 * objects.PLASTIC), faint, *pins])


def moving():
    scanners = [replace(SOUND, degrees=(np.arange(40) + k / 6) * 4.5 + 180 * k) for k in range(6)]
    grain = [body(3 * k - 8, 0, 14, LEVEL + 0j) for k in range(6)]
    return series.scanned(scanners, [np.array([part()[0], each]) for each in grain])


def scan(bodies=None, **flaw):
    return replace(SOUND, **flaw).scan(part() if bodies is None else bodies)


FBP = {"preset": "fbp"}
# Each scan, the options that show its artefact, and those that remove it.
CASES = {
    "noise": (scan(photons=1500), FBP, {}),
    "views": (scan(degrees=np.arange(30) * 6.0), FBP, {}),
    "rings": (scan(gain_error=0.015), FBP | {"rings": False}, {}),
    "axis": (scan(axis=82.5), FBP | {"axis": 79.5, "align": False}, {}),
    "jitter": (scan(shifts=random.normal(0, 1.5, 240)), FBP | {"align": False}, {}),
    "cupping": (scan(part(0.008 + 0.012j), tube=True, scatter=0.1), {}, {"materials": "auto"}),
    "metal": (scan(with_pins(), tube=True), {"materials": "off"}, {"materials": "auto"}),
    "blur": (scan(source_blur=1.5, photons=3e5), {}, {"blur": "auto"}),
    "motion": (moving(), {"align": False}, {"frames": 6}),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, (frames, *options) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            frames.write(path := Path(folder, "scan.h5"))
            images = [tq.ct.reconstruct(path, **each).x.view(-1, BINS, BINS)[0] for each in options]
        levels = [image[50:110, 50:110].quantile(0.75) for image in images]
        pair = np.hstack([image / level for image, level in zip(images, levels, strict=True)])
        greys = (pair / 1.7).clip(0, 1) * 63
        Image.fromarray(4 * greys.round().astype("u1")).save(
            Path(sys.argv[1], f"artefacts/{name}.png"), optimize=True
        )
