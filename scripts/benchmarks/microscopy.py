"""Deconvolve simulated stacks with a real microscope's PSF, beside Richardson-Lucy at its best.

    python -m scripts.benchmarks.microscopy KERNEL.tif [bead] [cell]

Richardson-Lucy is told the background, and is stopped at the iteration nearest to the truth.
"""

import sys
import time

import scipy.ndimage
import tifffile
import torch
from torch.nn.functional import pad

import torchqmm as tq
from torchqmm.restoration.wide_blur import WideBlur

SIDE, BACKGROUND, PEAK = 64, 200, 3500  # As in the real stack of a bead.


def bead(_):
    """A hollow bead, with voxels that it partly fills."""
    axes = [torch.arange(2 * SIDE) / 2 - centre for centre in (30.2, 31.9, 32.4)]
    radius = torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0)
    return torch.nn.functional.avg_pool3d(((radius - 9).abs() < 1.2).float()[None], 2)[0]


def cell(chance):
    """A cell with filaments and a dim nucleus."""
    volume = torch.zeros(SIDE, SIDE, SIDE)
    for _ in range(8):
        turns = torch.randn(400, 3, generator=chance).cumsum(0) / 20 + torch.randn(
            3, generator=chance
        )
        path = (turns / turns.norm(dim=1, keepdim=True)).cumsum(0) / 10
        places = path - path.mean(0) + 22 + 20 * torch.rand(3, generator=chance)
        volume[tuple(places.long().clamp(4, SIDE - 5).T)] = 1
    radius = torch.stack(torch.meshgrid(*[torch.arange(SIDE) - 30.0] * 3, indexing="ij")).norm(
        dim=0
    )
    return torch.from_numpy(scipy.ndimage.gaussian_filter(volume + 0.03 * (radius < 11), 0.8))


def richardson_lucy(blur, counts, truth):
    x, best = torch.full_like(counts, counts.mean() - BACKGROUND), (-torch.inf, 0)
    sensitivity = blur.adjoint(torch.ones_like(counts))
    for iteration in range(1, 3001):
        x *= blur.adjoint(counts / (blur(x) + BACKGROUND)).clamp(min=0) / sensitivity
        best = max(best, (tq.metrics.psnr(x, truth), iteration))
        if iteration > 1.1 * best[1] + 10:
            break
    return best


def main(path, *names):
    kernel = torch.from_numpy(tifffile.imread(path))
    wide = WideBlur((SIDE,) * 3, kernel := kernel / kernel.sum())  # The fastest form, for both.
    inside = tq.FunctionOperator(
        lambda x: pad(x, [8] * 6), wide.out_shape, wide.in_shape, lambda x: pad(x, [-8] * 6)
    )
    blur = wide @ inside
    print("| object | ours | Richardson-Lucy |\n|---|---|---|")
    for name in names or ("bead", "cell"):
        chance = torch.Generator().manual_seed(0)
        truth = {"bead": bead, "cell": cell}[name](chance)
        truth *= PEAK / blur(truth).max()
        counts = torch.poisson(blur(truth) + BACKGROUND, chance)
        began = time.perf_counter()
        x = tq.restoration.deblur(counts, kernel, photons=True, background=BACKGROUND).x
        ours = f"{tq.metrics.psnr(x, truth):.2f} dB, {time.perf_counter() - began:.0f} s"
        began, (quality, iteration) = time.perf_counter(), richardson_lucy(blur, counts, truth)
        theirs = f"{quality:.2f} dB at iteration {iteration}, {time.perf_counter() - began:.0f} s"
        print(f"| {name} | {ours} | {theirs} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
