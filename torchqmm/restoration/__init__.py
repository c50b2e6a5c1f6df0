"""Denoising, deblurring and inpainting, and learning priors for them."""

from .common import Restored
from .degradations import add_noise, gaussian_kernel, random_mask
from .inpainting import inpaint
from .learning import learn_transform, load_transform, save_transform
from .tasks import deblur, denoise
from .training import learn_prior

__all__ = [
    "Restored",
    "add_noise",
    "deblur",
    "denoise",
    "gaussian_kernel",
    "inpaint",
    "learn_prior",
    "learn_transform",
    "load_transform",
    "random_mask",
    "save_transform",
]
