"""The families of objects. Each is drawn about the origin, within `radius`, of attenuation near 1.

`height` is how far the detector sees up and down. If that is zero, pores and grains are rods.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from scripts.gate.scanner import ENDLESS, body

Bodies = list[list[float]]
Family = Callable[[Generator, float, float], Bodies]
# See `body` for the two parts of an attenuation.
PLASTIC, STONE, METAL = 0.8 + 0.2j, 0.4 + 0.6j, 0.15 + 0.85j


def packed(
    random: Generator, radius: float, sizes: np.ndarray, gap: float, heights: tuple = (0, 0)
) -> Iterator[tuple[float, float, float, dict[str, float]]]:
    """Place as many balls of those sizes as will fit, `gap` apart and between those heights."""
    placed = np.empty((0, 4))
    for size in np.sort(sizes)[::-1]:
        tries = np.c_[random.uniform(-radius, radius, (60, 2)), random.uniform(*heights, 60)]
        gaps = np.linalg.norm(tries[:, None] - placed[:, :3], axis=2) - placed[:, 3] - size
        free = (gaps > gap).all(1) & (np.hypot(*tries[:, :2].T) + size + gap < radius)
        if free.any():
            x, y, z = tries[free.argmax()]
            placed = np.vstack([placed, (x, y, z, size)])
            yield x, y, size, {"z": z, "half_height": size if np.ptp(heights) else ENDLESS}


def _sizes(
    random: Generator, radius: float, height: float, low: float, high: float, share: float
) -> np.ndarray:
    """Log-uniform radii, of enough balls to fill about that share of the object."""
    mean = (low + high) / 2
    count = share * (radius / mean) ** 2 * max(1, 1.5 * height / mean)
    return np.exp(random.uniform(np.log(low), np.log(high), int(np.clip(count, 4, 1500))))


def shell(radius: float, wall: float, attenuation: complex, x: float = 0, y: float = 0) -> Bodies:
    return [body(x, y, radius, attenuation), body(x, y, radius - wall, -attenuation)]


def rock(random: Generator, radius: float, height: float) -> Bodies:
    """A core with pores and grains. In a volume, they may lie in only a part of its height."""
    low, part = random.uniform(1, 3), random.choice([-1, -1, 0.3])
    sizes = _sizes(random, radius, height, low, 3.5 * low, random.uniform(0.08, 0.35))
    kinds = [-1] if random.random() < 0.5 else [-1, -1, -0.3, 0.4, 1.2]
    return [body(0, 0, radius, STONE)] + [
        body(x, y, size, STONE * random.choice(kinds), **place)
        for x, y, size, place in packed(random, radius, sizes, 1, (part * height, height))
    ]


def foam(random: Generator, radius: float, height: float) -> Bodies:
    low = random.uniform(1.5, 4)
    sizes = _sizes(random, radius, height, low, 4 * low, 3)
    cells = packed(random, radius, sizes, random.uniform(0.5, 1.5), (-height, height))
    return [body(0, 0, radius, PLASTIC)] + [body(x, y, r, -PLASTIC, **at) for x, y, r, at in cells]


def tube(random: Generator, radius: float, height: float) -> Bodies:
    """A capillary, which may hold a liquid, a second tube or a few grains."""
    wall = random.uniform(1.5, max(2, 0.15 * radius))
    bodies, inner = shell(radius, wall, STONE), radius - wall
    if random.random() < 0.5:
        bodies.append(body(0, 0, inner, 0.3 * PLASTIC))
    if random.random() < 0.4:
        bodies += shell(inner := inner * random.uniform(0.4, 0.8), 2, STONE)
    sizes = random.uniform(0.05, 0.25, random.integers(2, 12)) * inner
    grains = packed(random, inner - 2, sizes, 1, (-height, height))
    return bodies + [body(x, y, size, 0.7 * STONE, **at) for x, y, size, at in grains]


def cell(random: Generator, radius: float, height: float) -> Bodies:
    """A battery's foils, wound about its middle, in a can."""
    pitch, foil = random.uniform(4, 12), random.uniform(1.5, 4) * STONE
    bodies = [body(0, 0, radius - 2, 0.6 * PLASTIC), *shell(radius, 2, foil)]
    for size in np.arange(radius - 2 - pitch, pitch, -pitch):
        bodies += shell(size, 0.35 * pitch, 0.4 * foil)
    return bodies


def plate(random: Generator, radius: float, height: float) -> Bodies:
    """A flat sample with pores and inclusions."""
    half, angle = random.uniform(0.08, 0.25) * min(radius, 100), random.uniform(0, np.pi)
    bodies = [body(0, 0, radius, STONE, other_radius=half, angle=angle)]
    for along in np.arange(-0.7 * radius, 0.7 * radius, 1.2 * half):
        size, across = random.uniform(0.15, 0.35) * half, random.uniform(-0.3, 0.3) * half
        place = (along + 1j * across) * np.exp(1j * angle)
        bodies.append(body(place.real, place.imag, size, random.choice([-1, 1]) * STONE))
    return bodies


def fibres(random: Generator, radius: float, height: float) -> Bodies:
    size, contrast = random.uniform(1.2, 4), random.uniform(0.3, 1.5)
    sizes = _sizes(random, radius, 0, size, 1.1 * size, random.uniform(0.15, 0.5))
    return [body(0, 0, radius, PLASTIC)] + [
        body(x, y, r, contrast * STONE) for x, y, r, _ in packed(random, radius, sizes, 0.3)
    ]


def assembly(random: Generator, radius: float, height: float) -> Bodies:
    """An oval of plastic, with bores and a few metal pins."""
    narrow = random.uniform(0.65, 1) * radius
    bodies = [body(0, 0, radius, PLASTIC, other_radius=narrow, angle=random.uniform(0, np.pi))]
    pins, metal = random.integers(1, 5), random.uniform(4, 40) * METAL - PLASTIC
    sizes = random.uniform(0.04, 0.13, 12) * radius
    for count, (x, y, size, _) in enumerate(packed(random, narrow, sizes, 3)):
        bodies.append(body(x, y, size, metal if count < pins else -PLASTIC))
    return bodies


def bone(random: Generator, radius: float, height: float) -> Bodies:
    """Soft tissue about a dense wall, with struts in the marrow."""
    outer, wall = 0.75 * radius, random.uniform(0.08, 0.2) * radius
    bodies = [body(0, 0, radius, 0.5 * PLASTIC), *shell(outer, wall, 1.5 * STONE, 0.1 * radius)]
    sizes = _sizes(random, outer - wall, 0, 4, 9, 1)
    for x, y, size, _ in packed(random, outer - wall, sizes, 0):
        shape = {"other_radius": random.uniform(0.7, 2), "angle": random.uniform(0, np.pi)}
        bodies.append(body(x + 0.1 * radius, y, size, STONE, **shape))
    return bodies


def trunk(random: Generator, radius: float, height: float) -> Bodies:
    """Wood, whose uneven growth rings lie about a pith that is not quite in the middle."""
    bodies, size, pith = [body(0, 0, radius, 0.6 * PLASTIC)], radius - 2, random.normal(0, 0.03, 2)
    while size > 5:
        width = random.uniform(3, 10)
        bodies += shell(size, 0.3 * width, 0.5 * PLASTIC, *pith * (radius - size))
        size -= width
    return bodies


def beads(random: Generator, radius: float, height: float) -> Bodies:
    """Loose beads of two materials, with nothing around them."""
    low = random.uniform(2, 7)
    sizes = _sizes(random, radius, height, low, 1.6 * low, random.uniform(0.2, 0.7))
    return [
        body(x, y, size, random.choice([PLASTIC, 2.5 * STONE]), **place)
        for x, y, size, place in packed(random, radius, sizes, 0, (-height, height))
    ]


FAMILIES: dict[str, Family] = {
    family.__name__: family for family in (rock, foam, tube, cell, plate, fibres, assembly)
}
# These had no part in designing the automatic steps, nor in setting their constants.
KEPT_ASIDE: dict[str, Family] = {family.__name__: family for family in (bone, trunk, beads)}
