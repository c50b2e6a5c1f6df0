"""Denoising, deblurring and inpainting, and learning the doubly sparse transform."""

from .degradations import add_noise, gaussian_kernel, random_mask
from .learning import learn_transform, load_transform, save_transform
from .tasks import Restored, deblur, denoise, inpaint

__all__ = [
    "Restored",
    "add_noise",
    "deblur",
    "denoise",
    "gaussian_kernel",
    "inpaint",
    "learn_transform",
    "load_transform",
    "random_mask",
    "save_transform",
]
