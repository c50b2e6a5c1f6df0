"""What the pipeline's stopping rule costs against the minimum, on drawn scans.

    python -m scripts.reproductions.stopping [--first 20000] [--count 20] [KIND ...]

Most drawn scans are so small that they would get the strict rule. So that the brief one is what is
tested, it is applied here to images of any size.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch

import torchqmm as tq
from scripts.benchmarks.simulation import Simulated
from scripts.gate.drawing import draw
from scripts.gate.judging import error
from scripts.gate.objects import FAMILIES
from torchqmm.tomography import settling

# The options of `reconstruct` for each kind, the share of the views that it keeps, and its objects.
KINDS = {
    "ordinary": ({}, 1, FAMILIES),
    "few views": ({}, 1 / 4, FAMILIES),
    "metal": ({}, 1, {"assembly": FAMILIES["assembly"]}),
    "robust": ({"preset": "robust"}, 1, FAMILIES),
    "learnt": ({"preset": "learnt"}, 1, FAMILIES),
}
TO_THE_MINIMUM = {"stop": tq.stopping.Stationarity(1e-4), "max_iter": 300}


def drawn(kind, seed, path):
    """Write a scan. Returns its options, and a function that gives an image's PSNR."""
    if kind == "volumes":
        random = np.random.default_rng(seed)
        bins, cone = int(random.integers(56, 96)), bool(seed % 2)
        views, photons = round(bins * random.uniform(0.4, 1.8)), 10 ** random.uniform(2.8, 4.6)
        (scan := Simulated(bins, 32, views, cone, photons)).write(path)
        return scan.distances, scan.psnr
    options, share, families = KINDS[kind]
    case = draw(seed, families)
    degrees = case.scanner.degrees[:: round(1 / share)]
    case = replace(case, scanner=replace(case.scanner, degrees=degrees))
    (frames := case.sound()).write(path)
    return frames.options | options, lambda image: -20 * np.log10(error(case, image))


def cost(kind, seed):
    """The iterations that the rule takes, and the decibels that more would gain."""
    torch.set_num_threads(1)
    settling._SMALL = 0
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        options, psnr = drawn(kind, seed, path := Path(folder, "scan.h5"))
        stopped, least = (tq.ct.reconstruct(path, **options, **v) for v in ({}, TO_THE_MINIMUM))
    return stopped.iterations, psnr(least.x.numpy()) - psnr(stopped.x.numpy())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=[*KINDS, "volumes"])
    parser.add_argument("--first", type=int, default=20000, help="seed")
    parser.add_argument("--count", type=int, default=20, help="of each kind")
    arguments = parser.parse_args()
    print("| scans | iterations: median | most | over 0.1 dB | worst |\n" + "|---" * 5 + "|")
    with get_context("fork").Pool(2) as pool:
        for kind in arguments.kinds:
            first = arguments.first + 1000 * [*KINDS, "volumes"].index(kind)
            seeds = range(first, first + arguments.count)
            counts, costs = np.transpose(pool.starmap(cost, [(kind, k) for k in seeds], 1))
            cells = f"{np.median(counts):.0f}", f"{counts.max():.0f}", (costs > 0.1).sum()
            worst = f"{costs.max():.2f} dB, seed {seeds[costs.argmax()]}"
            print(f"| {len(seeds)} {kind} |", *(f"{v} |" for v in (*cells, worst)), flush=True)


if __name__ == "__main__":
    main()
