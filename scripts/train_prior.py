"""Train the prior that torchqmm ships.

    python scripts/train_prior.py torchqmm/objectives/prior.npz

The images are generated here, but for eight of scikit-image's, which are CC0 or in the public
domain: see docs/data.md. Other pictures only show how the training goes.
"""

import argparse
import time

import numpy as np
import scipy.ndimage
import skimage
import torch
from PIL import Image

import torchqmm as tq

PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee", "rocket")
TEXTURES = ("brick", "grass", "gravel")
SIDE, FINE = 192, 3  # Of a generated image; and how many times finer it is drawn.


def grey(picture: np.ndarray) -> np.ndarray:
    return skimage.color.rgb2gray(picture) if picture.ndim == 3 else picture / 255


def varied(name: str, count: int, random: np.random.Generator) -> list[np.ndarray]:
    """A picture, and smaller and turned copies of it."""
    picture = grey(getattr(skimage.data, name)())
    copies = [picture]
    while len(copies) < count:
        turned = scipy.ndimage.rotate(picture, random.uniform(0, 90), reshape=False, mode="reflect")
        source = turned if len(copies) % 2 else picture
        scale = random.uniform(0.3, 0.8)
        size = [round(side * scale) for side in source.shape[::-1]]
        copies.append(np.array(Image.fromarray(source.astype("f")).resize(size, Image.LANCZOS)))
    return copies


def cloud(side: int, random: np.random.Generator) -> np.ndarray:
    """Noise whose spectrum is a power law, and may be stretched into a grain."""
    down, across = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    turned = (down + 1j * across) * np.exp(1j * random.uniform(0, np.pi))
    radius = np.hypot(turned.real, turned.imag * random.choice([1, 1, 3, 10]))
    field = np.fft.irfft2(
        np.fft.rfft2(random.standard_normal((side, side)))
        * (radius + 1 / side) ** -random.uniform(0.4, 2.0)
    )
    return (field - field.mean()) / field.std()


def leaves(random: np.random.Generator, count: int, least: float, texture: float) -> np.ndarray:
    """Ellipses, boxes and threads that hide each other, with partial-volume edges.

    Their sizes follow the inverse cube, which makes the image alike at all scales.
    """
    side = SIDE * FINE
    image, clouds = np.full((side, side), random.random()), [cloud(side, random) for _ in range(4)]
    sizes = np.minimum(least * FINE / np.sqrt(1 - random.random(count)), side / 3)
    for size in sizes:
        centre = random.uniform(0, side, 2)
        box = tuple(
            slice(max(0, int(c - 1.5 * size)), min(side, int(c + 1.5 * size))) for c in centre
        )
        down, across = np.ogrid[box]
        place = (down - centre[0] + 1j * (across - centre[1])) / size
        place = place * np.exp(1j * random.uniform(0, np.pi) * (random.random() < 0.85))
        u, v = np.abs(place.real), np.abs(place.imag) * random.choice([1, 1, 1.5, 3, 12])
        inside = np.hypot(u, v) < 1 if random.random() < 0.7 else np.maximum(u, v) < 1
        shade = random.random() + texture * random.exponential() * clouds[random.integers(4)][box]
        image[box] = np.where(inside, shade, image[box])
    image = scipy.ndimage.gaussian_filter(image, FINE * random.uniform(0, 0.4))
    return skimage.transform.downscale_local_mean(image, FINE)


def training_images(random: np.random.Generator) -> list[np.ndarray]:
    images = [copy for name in PHOTOGRAPHS for copy in varied(name, 12, random)]
    images += [copy for name in TEXTURES for copy in varied(name, 4, random)]
    for least in np.geomspace(1.2, 12, 32):
        images.append(leaves(random, int(30000 / least**2), least, 0.06))
    return images + [leaves(random, 40, 10, 0) for _ in range(16)]  # Phantoms.


@torch.no_grad()
def scores(prior: tq.Prior) -> list[float]:
    """PSNR at noise 25/255, on pictures that it is not trained on."""
    found = []
    for picture in (skimage.data.stereo_motorcycle()[0][100:400, 200:550], skimage.data.coins()):
        clean = torch.from_numpy(grey(picture)).float()
        noise = 25 / 255 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
        f = tq.Term(tq.Identity(clean.shape), clean + noise)
        f = f + tq.Learnt(clean.shape, 25 / 255, prior=prior)
        x = tq.solve(f, clean + noise, stop=tq.stopping.Stationarity(1e-3), max_iter=60).x
        found.append(float(-10 * (x - clean).square().mean().log10()))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output")
    parser.add_argument("--steps", type=int, default=800)
    arguments, began = parser.parse_args(), time.perf_counter()

    def show(step: int, prior: tq.Prior) -> None:
        if step % 100 == 0:
            minutes = (time.perf_counter() - began) / 60
            print(
                f"step {step}, {minutes:.1f} min:",
                *(f"{v:.2f} dB" for v in scores(prior)),
                flush=True,
            )
            prior.save(arguments.output)

    images = training_images(np.random.default_rng(0))
    prior = tq.restoration.learn_prior(images, steps=arguments.steps, callback=show)
    prior.note += (
        ": dead leaves, phantoms, and copies of scikit-image's "
        f"{', '.join(PHOTOGRAPHS + TEXTURES)} (CC0 or public domain)"
    )
    prior.save(arguments.output)


if __name__ == "__main__":
    main()
