"""Images, a sparse-view scanner and a result picture for the two training scripts."""

import argparse
from pathlib import Path

import skimage.data
import torch
from matplotlib.figure import Figure
from torchvision import datasets
from torchvision.transforms import v2

import torchqmm as tq

# Bundled with scikit-image, so nothing is downloaded. No test picture is trained on.
TRAINING = ["astronaut", "brick", "chelsea", "coffee", "grass", "gravel", "moon", "rocket", "text"]
TEST = ["camera", "coins", "immunohistochemistry", "clock"]


def parse(description, steps):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--images", default="phantoms", help="phantoms, photos, or an ImageFolder")
    parser.add_argument("--count", type=int, default=1000, help="of phantoms, or a folder's crops")
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--views", type=int, default=16)
    parser.add_argument("--noise", type=float, default=0.01, help="relative to a typical ray")
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--output", type=Path, default=Path("results", Path(parser.prog).stem))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    return arguments


def load(arguments):
    """Endless training batches of 8, and 16 test images, grey and between 0 and 1."""
    size = (arguments.size,) * 2
    grey = v2.Compose([v2.ToImage(), v2.RGB(), v2.Grayscale(), v2.ToDtype(torch.float32, True)])
    crop = v2.Compose([v2.RandomResizedCrop(size, (0.08, 0.6)), v2.RandomHorizontalFlip()])
    if arguments.images == "phantoms":
        fine = [2 * side for side in size]
        training, test = (
            [v2.Resize(size)(tq.phantoms.random_ellipses(fine)[None]) for _ in range(n)]
            for n in (arguments.count, 16)
        )
    elif arguments.images == "photos":
        photos = {name: grey(getattr(skimage.data, name)()) for name in TRAINING + TEST}
        training, test = (
            [crop(photos[name]) for name in names * n] for names, n in ((TRAINING, 40), (TEST, 4))
        )
    else:
        folder = datasets.ImageFolder(arguments.images, v2.Compose([grey, crop]))
        training, test = torch.utils.data.random_split(folder, [0.8, 0.2])
        training, test = (
            [part[k % len(part)][0] for k in range(n)]
            for part, n in ((training, arguments.count), (test, 16))
        )
    sampler = torch.utils.data.RandomSampler(training, num_samples=8 * arguments.steps)
    loader = torch.utils.data.DataLoader(training, 8, sampler=sampler)
    return (plain(batch, arguments) for batch in loader), plain(torch.stack(test), arguments)


def plain(images, arguments):
    return images.as_subclass(torch.Tensor).to(arguments.device)


def deviation(arguments):
    """The standard deviation of the noise in a ray."""
    return 0.4 * arguments.size * arguments.noise


def scanner(arguments):
    """The projector, and a function that scans images with noise."""
    angles = torch.arange(arguments.views, dtype=torch.float64) * torch.pi / arguments.views
    size = arguments.size
    A = tq.Projector(tq.ParallelBeam(angles, size * 3 // 2), (size, size), model="linear")

    def scan(images):
        clean = A(images)
        return clean + deviation(arguments) * torch.randn_like(clean)

    return A, scan


def psnr(images, truth):
    return float(-10 * (images - truth).square().mean((1, 2, 3)).log10().mean())


def save(state, path):
    """Save atomically, so that an interruption leaves the last checkpoint whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save(state, path.with_suffix(".partial"))
    path.with_suffix(".partial").replace(path)


def show(results, truth, path):
    figure = Figure((3 * len(results) + 3, 9), layout="constrained")
    for column, (name, images) in zip(
        figure.subplots(3, len(results) + 1).T, {**results, "truth": truth}.items(), strict=True
    ):
        column[0].set_title(name if images is truth else f"{name}, {psnr(images, truth):.2f} dB")
        print(column[0].get_title())
        for axis, image in zip(column, images, strict=False):
            axis.imshow(image[0].cpu(), cmap="gray", vmin=0, vmax=1)
            axis.set_axis_off()
    figure.savefig(path)
