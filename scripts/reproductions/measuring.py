"""Hold the noise map and the report's figures against repeated scans of drawn objects.

    python -m scripts.reproductions.measuring [--first 5000] [--count 24] [--processes 2]

Each object is scanned again and again, and reconstructed like its first result. Some of those scans
are of the same object with faint inclusions, whose line integrals are exact chords.
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.ndimage
import torch

import torchqmm as tq
from scripts.gate.objects import packed
from scripts.gate.scanner import ENDLESS, Scanner, body, section
from scripts.reproductions.trials import trials_by_seed

REPEATS, WITH_INCLUSIONS = 10, 4
DIAMETERS = [16] + [8] * 3 + [4] * 6 + [2] * 10


def drawn(seed):
    """A scanner, and the bodies of a part with a few pores and grains; and where it has room."""
    random = np.random.default_rng(seed)
    rows = int(random.choice([1, 1, 28]))
    bins = int(random.integers(72, 88) if rows > 1 else random.choice([96, 128, 192, 288]))
    is_divergent, views = random.random() < 0.6, round(bins * random.uniform(0.4, 1.6))
    scanner = Scanner(
        np.arange(views) * (360 if is_divergent else 180) / views,
        bins,
        (bins - 1) / 2 + random.uniform(-2, 2),
        rows,
        source=bins * random.uniform(3, 6) if is_divergent else None,
        photons=10 ** random.uniform(3, 4.7),
        detector_blur=random.choice([0, random.uniform(0.4, 1)]),
        flats=400,
    )
    radius = bins * random.uniform(0.38, 0.44)
    level = random.uniform(0.4, 1.2) / radius
    sizes = np.r_[np.divide(DIAMETERS, 2), random.uniform(0.04, 0.1, 8) * radius]
    bodies, inclusions = [body(0, 0, radius, level + 0j)], []
    for x, y, size, _ in packed(random, radius, sizes, 3):
        if 2 * size in DIAMETERS:
            z = random.uniform(-2, 2) * (rows > 1)
            inclusions.append((x, y, z, size, size if rows > 1 else ENDLESS))
        else:
            bodies.append(body(x, y, size, level * random.choice([-1, -1, 0.8]) + 0j))
    return scanner, np.array(bodies), inclusions


def image_of(bodies, scanner):
    heights = np.arange(scanner.rows) - (scanner.rows - 1) / 2
    return np.squeeze([section(np.array(bodies), scanner.bins, z) for z in heights])


def with_inclusions(scans, scanner, bodies, inclusions):
    """The same scans of the object with inclusions. They keep their noise, which so cancels."""
    before, after = (scanner.transmission(each) for each in (bodies, np.r_[bodies, inclusions]))
    width = 0, scanner.detector_blur, scanner.detector_blur
    change = scanner.photons * scipy.ndimage.gaussian_filter(after - before, width)
    return [each._replace(views=(each.views + change).astype("f4")) for each in scans]


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def trial(seed):
    """The stated figures over the true ones, and the errors of the stated contrasts in points."""
    torch.set_num_threads(1)
    scanner, bodies, places = drawn(seed)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):

        def solved(frames, **options):
            frames.write(path := Path(folder, "scan.h5"))
            start = time.process_time()
            result = tq.ct.reconstruct(path, **frames.options, **options)
            return result, time.process_time() - start

        first, _ = solved(frames := scanner.scan(bodies), quality=True, uncertainty=True)
        seconds = [solved(frames, quality=True, uncertainty=asked)[1] for asked in (False, True)]
        contrast = first.quality["feature_contrast"]
        inclusions = [
            body(x, y, size, (-1) ** k * contrast + 0j, z=z, half_height=height)
            for k, (x, y, z, size, height) in enumerate(places)
        ]
        scans = [scanner.scan(bodies, k + 1) for k in range(REPEATS)]
        scans += with_inclusions(scans[:WITH_INCLUSIONS], scanner, bodies, inclusions)
        ours = [solved(each, like=first)[0].x.numpy() for each in scans]
        fbps = [solved(each, preset="fbp")[0].x.numpy() for each in scans]

    truth = image_of(bodies, scanner)
    middle = np.abs(np.arange(scanner.rows) - (scanner.rows - 1) / 2) < 10
    middle = middle[:, None, None] if scanner.rows > 1 else True
    is_host = np.isclose(truth, bodies[0, 7], rtol=0.01)
    flat = scipy.ndimage.binary_erosion(is_host, iterations=2, border_value=1) & middle
    edges = scipy.ndimage.binary_dilation(is_host) & ~flat & middle
    spread = np.std(ours[:REPEATS], 0, ddof=1)
    found = {"time, over that without the map": seconds[1] / seconds[0]}
    for name, part in (("map, flat parts", flat), ("map, edges", edges)):
        found[name] = rms(first.noise.numpy()[part]) / rms(spread[part])
    inner = scipy.ndimage.binary_erosion(flat, border_value=1)
    for name, images in (("result", ours), ("fbp", fbps)):
        stated = first.quality[name]
        found[f"noise, {name}"] = stated["noise"] / rms(np.std(images[:REPEATS], 0, ddof=1)[inner])
        change = np.mean(images[REPEATS:], 0) - np.mean(images[:WITH_INCLUSIONS], 0)
        for diameter in sorted({*DIAMETERS}):
            own = [each for each in inclusions if each[3] == diameter / 2]
            if own and (share := stated["contrast"][str(diameter)]) is not None:
                true = image_of(own, scanner)
                kept = (change * true).sum() / (true**2).sum()
                found[f"contrast at {diameter}, {name}"] = 100 * (share - kept)
    return found


def main():
    trials = []
    for seed, found in trials_by_seed(trial, __doc__, 5000):
        scanner = drawn(seed)[0]
        shape = len(scanner.degrees), scanner.rows, scanner.bins
        words = f"{scanner.photons:.0f} photons, blur {scanner.detector_blur:.1f}"
        print(seed, shape, words, *(f"{v:.2f}" for v in found.values()), flush=True)
        trials.append(found)
    print("| figure | least | median | most |\n" + "|---" * 4 + "|")
    for name in dict.fromkeys(name for found in trials for name in found):
        values = np.percentile([found[name] for found in trials if name in found], [0, 50, 100])
        print(f"| {name} |", *(f"{v:.{0 if 'contrast' in name else 2}f} |" for v in values))


if __name__ == "__main__":
    main()
