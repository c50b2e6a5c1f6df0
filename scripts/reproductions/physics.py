"""How well the spectrum, the scatter and the blur are modelled.

python -m scripts.reproductions.physics drawn [--first 1000 --count 60]
python -m scripts.reproductions.physics contrasts | pores | helsinki
python -m scripts.reproductions.physics times | picture
"""

import argparse
import time
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

import torchqmm as tq
from scripts.benchmarks import problems
from scripts.gate import objects
from scripts.gate.judging import reconstructed
from scripts.gate.scanner import Scanner, body, section

# Attenuations in the open beam, for a field of 128 bins. See `body` for their two parts.
PLASTIC, STONE, STEEL = 0.007 * objects.PLASTIC, 0.035 * objects.STONE, 0.3 * objects.METAL
FAN = Scanner(np.arange(180) * 2.0, 128, 63.5, source=500, tube=True)
PINS = (-25, -10, 5.5), (25, 12, 5.5), (5, -30, 4)


def image(scanner: Scanner, bodies: np.ndarray, **options: object) -> np.ndarray:
    return reconstructed(scanner.scan(bodies), **options).x.numpy()


def at_one_energy(scanner: Scanner, bodies: np.ndarray) -> np.ndarray:
    """The default's image with no scatter, at about the energy that gets through the object."""
    harder = bodies * ([1] * 8 + [0.3])
    return image(replace(scanner, tube=False, scatter=0), harder, materials="off")


def part(host: complex, metal: complex) -> np.ndarray:
    """An oval with three pins and a ring of pores."""
    turns = 2 * np.pi * np.arange(8) / 8
    pores = [
        body(13 * np.cos(turn) - 4, 13 * np.sin(turn) + 14, 0.6 + 0.25 * k, -host)
        for k, turn in enumerate(turns)
    ]
    pins = [body(*pin, metal - host) for pin in PINS]
    return np.array([body(2, -1, 52, host, other_radius=44, angle=0.3), *pins, *pores])


def spread(x: np.ndarray, bodies: np.ndarray) -> float:
    """The standard deviation in the first body's material, two pixels from any edge."""
    heights = np.arange(len(x)) - (len(x) - 1) / 2 if x.ndim == 3 else [0]
    truth = np.stack([section(bodies, x.shape[-1], z) for z in heights]).reshape(x.shape)
    inside = x[ndimage.binary_erosion(np.isclose(truth, bodies[0, -2:].sum()), iterations=2)]
    return float(inside.std() / np.median(inside))


def draw(seed: int) -> tuple[Scanner, np.ndarray]:
    """An oval with pores and up to two further materials. Every fifth scan is a cone."""
    random, is_cone = np.random.default_rng(seed), seed % 5 == 4
    host, *others = (PLASTIC, STONE, STEEL) if random.random() < 0.6 else (STONE, STEEL, PLASTIC)
    bins = 80 if is_cone else int(random.integers(100, 220))
    radius, views = random.uniform(0.28, 0.42) * bins, round(bins * random.uniform(1.1, 1.8))
    narrow = random.uniform(0.7, 1) * radius
    bodies = [body(0, 0, radius, host, other_radius=narrow, angle=random.uniform(0, np.pi))]
    kinds = [*random.permutation(others)[: seed % 3].repeat(random.integers(1, 4)), *[0] * 6]
    sizes, heights = random.uniform(0.04, 0.14, len(kinds)) * radius, (-4 * is_cone, 4 * is_cone)
    places = objects.packed(random, narrow, sizes, 3, heights)
    bodies += [body(*at, kind - host, **z) for kind, (*at, z) in zip(kinds, places, strict=False)]
    found = np.array(bodies)
    found[:, :2] += random.uniform(-0.03, 0.03, 2) * bins
    found[:, -2:] *= random.uniform(0.6, 1.4) * 128 / bins
    is_fan = is_cone or random.random() < 0.6
    scanner = Scanner(
        np.arange(views) * (360 if is_fan else 180) / views,
        bins,
        (bins - 1) / 2 + random.uniform(-1, 1),
        rows=24 if is_cone else 1,
        source=random.uniform(2.5, 5) * bins if is_fan else None,
        photons=10 ** random.uniform(3.7, 4.7),
        tube=True,
        filter=10 ** random.uniform(-2.3, -1.3),
        scatter=random.choice([0, 1, 1]) * random.uniform(0.03, 0.25),
        scatter_form=random.choice(["even", "absorbed", "glare"]),
        detector_blur=random.choice([0, 0, 0.6]),
    )
    return scanner, found


def _spreads(seed: int) -> list[float]:
    torch.set_num_threads(1)
    scanner, bodies = draw(seed)
    linear, modelled = (image(scanner, bodies, materials=each) for each in ("off", "auto"))
    found = [spread(x, bodies) for x in (linear, modelled, at_one_energy(scanner, bodies))]
    scatter = f"{scanner.scatter:.0%} {scanner.scatter_form} scatter"
    print(seed, f"{seed % 3 + 1} materials, {scatter}:", *map("{:.1%}".format, found), flush=True)
    return found


def drawn(given: argparse.Namespace) -> None:
    with get_context("fork").Pool(2) as pool:
        found = np.array(pool.map(_spreads, range(given.first, given.first + given.count), 1))
    linear, modelled, one_energy = found.T
    print("median spread, linear, modelled and at one energy:", np.median(found, 0).round(4))
    print(
        "over that at one energy, median and worst:", np.quantile(modelled / one_energy, [0.5, 1])
    )
    print("above the linear one:", (modelled > linear).sum())


def contrasts(_: argparse.Namespace) -> None:
    """A faint inclusion, and a host that is 10 % lighter in its middle, each beside metal."""
    y, x = np.indices((128, 128)) - 63.5
    clear = np.all([np.hypot(x - a, -y - b) > r + 3 for a, b, r in PINS], 0)
    radius, from_spot = np.hypot(x, y), np.hypot(x - 2, y - 7)
    for name, host, metal in (
        ("steel in plastic", PLASTIC, STEEL),
        ("stone in plastic", PLASTIC, STONE),
        ("steel in stone", STONE, STEEL),
    ):
        rod = [body(0, 0, 52, host), *(body(*pin, metal - host) for pin in PINS)]
        shells = [body(0, 0, 52 * (1 - k / 10.5) ** 0.5, -0.01 * host) for k in range(1, 11)]
        for what, more, own, around in (
            ("inclusion", [body(2, -7, 6, 0.1 * host)], from_spot < 4, abs(from_spot - 14) < 5),
            ("gradient", shells, radius < 17, abs(radius - 45) < 3.5),
        ):
            bodies = np.array(rod + more)
            images = section(bodies, 128), at_one_energy(FAN, bodies)
            images += (image(FAN, bodies, materials="auto"),)
            found = [f"{v[own & clear].mean() / v[around & clear].mean() - 1:.1%}" for v in images]
            print(f"{name}, {what}: true, at one energy, modelled:", *found)


def rock(seed: int, bins: int = 256) -> np.ndarray:
    """A core of stone whose pores have radii of 0.7 to 3.5 bins."""
    random, stone = np.random.default_rng(seed), 2 / bins
    sizes = np.exp(random.uniform(np.log(0.7), np.log(3.5), bins**2 // 90))
    pores = objects.packed(random, 0.39 * bins, sizes, 1)
    return np.array([body(0, 0, 0.39 * bins, stone)] + [body(*at, -stone) for *at, _ in pores])


def porosity(x: np.ndarray) -> float:
    """The share of the middle that is under half of the `rock`'s attenuation."""
    side = x.shape[-1]
    return float((x[np.hypot(*np.indices(x.shape) - side / 2) < 0.36 * side] < 1 / side).mean())


def pores(given: argparse.Namespace) -> None:
    base = Scanner(np.arange(240) * 1.5, 256, 127.5, source=1000, photons=2000)
    for k, (detector, source) in enumerate([(0.6, 0.3), (0.9, 0.5), (1.3, 0), (0, 1.0), (0, 0)]):
        scanner = replace(base, detector_blur=detector, source_blur=source)
        frames = scanner.scan(bodies := rock(given.first + k))
        results = [reconstructed(frames, **each) for each in ({"preset": "fbp"}, {})]
        results.append(reconstructed(frames, blur="auto"))
        images = [section(bodies, 256), *(result.x.numpy() for result in results)]
        print(
            detector, source, "true, FBP, default, auto:", *(f"{porosity(x):.1%}" for x in images)
        )
        print("   ", *(note for note in results[-1].notes if "blur" in note))


def disc_figures(x: np.ndarray, mask: Path) -> tuple[float, float]:
    """How much darker the middle is than the rim, and the holes' share of the acrylic's level."""
    solid = np.array(Image.open(mask).convert("L")) > 127
    solid = np.pad(solid, (len(x) - len(solid)) // 2)
    depth = ndimage.distance_transform_edt(disc := ndimage.binary_fill_holes(solid))
    acrylic, holes = (ndimage.binary_erosion(v, iterations=4) for v in (solid, disc & ~solid))
    rim, middle = (np.median(x[acrylic & ring]) for ring in (depth < 12, depth > 120))
    return 1 - middle / rim, x[holes].sum() / max(1, holes.sum()) / np.median(x[acrylic])


def helsinki(_: argparse.Namespace) -> None:
    for path in sorted(problems.data("htc2022").glob("*_full.mat")):
        mask = path.with_name(f"{path.stem}_recon_fbp_seg.png")
        for materials in ("off", "auto"):
            found = disc_figures(tq.ct.reconstruct(path, materials=materials).x.numpy(), mask)
            print(path.stem, materials, "cupping {:.1%}, holes {:.1%}".format(*found))


def times(_: argparse.Namespace) -> None:
    """A first run loads the kernels, and is not counted."""

    def enlarged(bodies: np.ndarray, factor: float) -> np.ndarray:
        return bodies * ([factor] * 5 + [1, 1] + [1 / factor] * 2)

    cone = replace(FAN, rows=48)
    wide = Scanner(np.arange(450) * 0.4, 512, 255.5, tube=True)
    blurred = {"tube": False, "detector_blur": 0.8, "source_blur": 0.5, "photons": 3000}
    for name, scanner, factor in (("fan", FAN, 1), ("parallel", wide, 4), ("cone", cone, 1)):
        for what, option, frames in (
            ("steel in plastic", "materials", scanner.scan(enlarged(part(PLASTIC, STEEL), factor))),
            ("stone", "materials", scanner.scan(enlarged(part(STONE, 0), factor))),
            ("rock", "blur", replace(scanner, **blurred).scan(rock(0, scanner.bins)[:300])),
        ):
            seconds = {}
            for value in ("off", "auto", "off"):
                start = time.perf_counter()
                reconstructed(frames, **{option: value})
                seconds[value] = round(time.perf_counter() - start, 1)
            print(name, what, option, seconds, flush=True)


def picture(_: argparse.Namespace) -> None:
    """Draw the manual's picture."""
    scanner = replace(FAN, degrees=np.arange(360.0), bins=256, axis=127.5, source=1000, scatter=0.1)
    bodies = np.vstack([part(PLASTIC, STEEL), body(2, -7, 6, 0.2 * PLASTIC)])
    bodies *= [2] * 5 + [1, 1, 0.5, 0.5]
    figure = Figure((7, 3.7), layout="constrained")
    for axis, materials in zip(figure.subplots(1, 2), ("off", None), strict=True):
        x = image(scanner, bodies, materials=materials)
        axis.imshow(x, cmap="gray", vmin=0, vmax=2 * np.median(x[100:156, 60:200]))
        axis.set_title("--materials off" if materials else "the default")
        axis.set_axis_off()
    figure.savefig(path := "docs/physics.png")
    Image.open(path).convert("L").save(path, optimize=True)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (drawn, contrasts, pores, helsinki, times, picture)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--first", type=int, default=1000, help="seed")
    parser.add_argument("--count", type=int, default=60)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
