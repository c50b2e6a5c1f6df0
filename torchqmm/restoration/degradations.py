"""Blur kernels, noise and masks, for simulations."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..tensors import as_floats


def gaussian_kernel(sigma: float | Sequence[float], size: int | None = None) -> Tensor:
    """A Gaussian that sums to one; by default it reaches three `sigma` from its middle.

    One `sigma`, in pixels, gives a square. Otherwise there is one for each axis.

    >>> tq.restoration.gaussian_kernel(1.0).shape
    torch.Size([7, 7])
    """
    kernel = torch.ones((), dtype=torch.float64)
    for each in sigma if isinstance(sigma, Sequence) else (sigma, sigma):
        if not 0 < each < 1000:
            raise ValueError(f"sigma must be a positive number of pixels, under 1000, not {sigma}")
        count = size or 2 * math.ceil(3 * each) + 1
        distances = (torch.arange(count, dtype=torch.float64) - (count - 1) / 2) / each
        kernel = kernel[..., None] * (-(distances**2) / 2).softmax(0)
    return kernel


def add_noise(
    image: Tensor, snr: float, impulses: float = 0.0, generator: torch.Generator | None = None
) -> tuple[Tensor, float]:
    """Add noise, and return the noisy image and the standard deviation of its Gaussian noise.

    Args:
        image: From 0 to 255, if there are to be impulses.
        snr: The image's variance over the Gaussian noise's, in dB.
        impulses: The share of the pixels that are then replaced by uniform values from 0 to 255.
        generator: A generator on the CPU.
    """
    image = as_floats(image, "the image")
    sigma = float(image.std()) / 10 ** (snr / 20)
    chance, values = torch.rand(2, *image.shape, generator=generator, dtype=torch.float64).to(image)
    noise = torch.randn(image.shape, generator=generator, dtype=torch.float64).to(image)
    return torch.where(chance < impulses, 255 * values, image + sigma * noise), sigma


def random_mask(
    shape: Sequence[int], share: float, generator: torch.Generator | None = None
) -> Tensor:
    """A mask that is true at that share of the pixels, drawn uniformly."""
    order = torch.randperm(math.prod(shape), generator=generator)
    return (order < math.ceil(share * len(order))).view(*shape)
