"""Hold time series of drawn objects against their frames reconstructed one by one.

    python -m scripts.reproductions.series [--first 6000] [--count 24] [--processes 2]

Each figure is the series' error over that of the single frames.
"""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import torchqmm as tq
from scripts.gate.objects import packed
from scripts.gate.scanner import Scanner, body, section
from scripts.reproductions.trials import trials_by_seed

# What becomes of a pore or a grain: its place, radius and contrast at a time from 0 to 1.
CHANGES = {
    "grows": lambda x, y, size, time: (x, y, size * (0.4 + 0.6 * time), 1),
    "appears": lambda x, y, size, time: (x, y, size, time > 0.45),
    "fades": lambda x, y, size, time: (x, y, size, 1 - time),
    "moves": lambda x, y, size, time: (x + size * (time - 0.5) * 0.8, y, 0.6 * size, 1),
}


def drawn(seed):
    """The kind of change, and the scanner and the bodies of each frame."""
    random, kind = np.random.default_rng(seed), [*CHANGES][seed % len(CHANGES)]
    bins, frames = int(random.choice([96, 128, 160])), int(random.integers(5, 11))
    views, is_fan = int(bins * random.uniform(0.12, 0.3)), random.random() < 0.4
    turn, radius = 360 if is_fan else 180, 0.42 * bins
    level, axis = random.uniform(0.4, 1) / radius, (bins - 1) / 2 + random.uniform(-2, 2)
    photons, is_interlaced = 10 ** random.uniform(3, 4.5), random.random() < 0.7
    first = Scanner(np.zeros(1), bins, axis, source=4 * bins if is_fan else None, photons=photons)
    sizes = radius * np.r_[0.22, 0.18, random.uniform(0.03, 0.12, random.integers(6, 60))]
    places = [(x, y, size) for x, y, size, _ in packed(random, radius, sizes, 1)]
    contrasts = level * random.choice([-1, -1, -0.5, 0.8], len(places)) + 0j
    scanners, objects = [], []
    for k, time in enumerate(np.linspace(0, 1, frames)):
        degrees = turn * (k + (np.arange(views) + is_interlaced * k / frames) / views)
        scanners.append(replace(first, degrees=degrees, flats=400))
        now = [CHANGES[kind](*each, time) for each in places[:2]]
        now += [(*each, 1) for each in places[2:]]
        inside = [body(*at, share * c) for (*at, share), c in zip(now, contrasts, strict=True)]
        objects.append(np.array([body(0, 0, radius, level + 0j), *inside]))
    return kind, scanners, objects


def scanned(scanners, objects):
    """All the frames in one scan, by one detector."""
    whole = replace(scanners[0], degrees=np.concatenate([each.degrees for each in scanners]))
    passed = np.concatenate([s.transmission(o) for s, o in zip(scanners, objects, strict=True)])
    return whole.recording(passed)


def trial(seed):
    torch.set_num_threads(1)
    kind, scanners, objects = drawn(seed)
    views, frames = len(scanners[0].degrees), scanned(scanners, objects)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        frames.write(path := Path(folder, "scan.h5"))
        series = tq.ct.reconstruct(path, frames=len(objects), **frames.options)
        runs = [slice(k * views, (k + 1) * views) for k in range(len(objects))]
        alone = [tq.ct.reconstruct(path, views=run, **frames.options).x for run in runs]
        still = tq.ct.reconstruct(path, preset="fbp", **frames.options)
    truth = np.array([section(each, scanners[0].bins) for each in objects])
    errors = series.x.numpy() - truth, np.array(alone) - truth
    changes = np.ptp(truth, axis=0) > 0.01 * truth.max()
    shares = [np.divide(*(np.linalg.norm(e[:, part]) for e in errors)) for part in (..., changes)]
    is_named = any("frames" in warning for warning in still.warnings)
    return kind, *shares, is_named, series.choices["channels"][0]["coupling"], series.warnings


def main():
    trials = []
    for seed, found in trials_by_seed(trial, __doc__, 6000):
        scanners = drawn(seed)[1]
        size = len(scanners), len(scanners[0].degrees), scanners[0].bins
        words = (f"{each:.2f}" if isinstance(each, float) else each for each in found)
        print(seed, size, f"{scanners[0].photons:.0f} photons", *words, flush=True)
        trials.append(found)
    print("| a pore or grain | everywhere | where it changes | warned |\n" + "|---" * 4 + "|")
    for kind in CHANGES:
        if len(own := np.array([found[1:4] for found in trials if found[0] == kind], float)):
            spans = (np.percentile(own[:, k], [50, 0, 100]) for k in range(2))
            cells = ("{:.2f} ({:.2f} to {:.2f}) |".format(*span) for span in spans)
            print(f"| {kind} |", *cells, f"{own[:, 2].sum():.0f} of {len(own)} |")


if __name__ == "__main__":
    main()
