"""The tasks `denoise`, `deblur` and `inpaint`, on a user's pictures."""

import dataclasses
import math
from functools import partial
from pathlib import Path
from typing import Literal, Self

import numpy as np
import torch
from pydantic import model_validator
from torch import Tensor

from .. import restoration
from ..io.arrays import read_array
from ..io.files import existing, reading
from ..io.photos import Photo, is_tiff, read_photo, write_photo
from ..io.reports.figures import save_pictures
from ..io.reports.job import Job, Outcome
from ..io.tables import read_table
from ..restoration.inpainting import FINE
from ..restoration.strength import STOP
from .config import Config, File, Positive


class RestoreConfig(Config):
    task: Literal["denoise", "deblur", "inpaint"]
    input: File
    strength: Positive = 1.0
    sigma: Positive | None = None
    kernel: File | None = None
    mask: File | None = None
    transform: File | None = None

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        if self.task == "deblur" and (self.sigma is None) == (self.kernel is None):
            raise ValueError("deblur needs the blur: give one of --sigma PIXELS and --kernel FILE")
        return self


def run(config: RestoreConfig, job: Job) -> Outcome:
    photo = read_photo(config.input)
    image = photo.values.to(**config.solver.placement())
    options = config.solver.options((FINE if config.task == "inpaint" else STOP).tolerance)
    options |= {"progress": job.progress, "strength": config.strength}
    if config.transform is not None:
        options["transform"] = restoration.load_transform(existing(config.transform)).to(image)
    if config.task == "denoise":
        result = restoration.denoise(image, min_noise=photo.compression_noise, **options)
    elif config.task == "deblur":
        result = restoration.deblur(
            image, _kernel(config), min_noise=photo.compression_noise, **options
        )
    else:
        known, photo = _known(photo, config.mask)
        result = restoration.inpaint(image, known, **options)
    restored = photo.with_values(result.x)
    as_png = photo.dtype.name in ("uint8", "uint16") and not is_tiff(config.input)
    pictures = {"input": photo.thumbnail(restored), "restored": restored.thumbnail(restored)}
    files = {
        "result.png" if as_png else "result.tif": partial(write_photo, restored),
        "preview.png": partial(save_pictures, pictures),
    }
    array = restored.values.permute(1, 2, 0).squeeze(2)
    return Outcome(
        result, array, files, {key: getattr(result, key) for key in ("noise", "weight", "scale")}
    )


def _kernel(config: RestoreConfig) -> Tensor:
    """Scaled to sum to one, since a picture of a kernel has no scale of its own."""
    if (path := config.kernel) is None:
        return restoration.gaussian_kernel(config.sigma or 1)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        with reading(existing(path)):
            kernel = torch.from_numpy(read_table(path)[0])
    else:
        kernel = _drawn(path)
    if not 0 < kernel.sum() < math.inf:
        raise ValueError(f"the kernel in {path} must be finite, with a positive sum")
    return kernel / kernel.sum()


def _known(photo: Photo, mask: Path | None) -> tuple[Tensor, Photo]:
    """Which pixels to trust, and the photo with its holes made opaque.

    A feathered rim is already spoilt, so it counts as missing too.
    """
    missing, alpha = ~photo.values.isfinite().all(0), photo.alpha
    clear = (
        torch.zeros_like(missing) if alpha is None else torch.from_numpy(alpha < 0.95 * alpha.max())
    )
    if mask is not None:
        marks = _drawn(mask).abs()
        if marks.shape != missing.shape:
            return marks == 0, photo  # For `inpaint` to refuse.
        missing |= marks > 0.05 * marks.max()
    elif not (missing := missing | clear).any():
        raise ValueError(
            "nothing is transparent or NaN: give --mask FILE, white where pixels are missing"
        )
    if alpha is not None:
        photo = dataclasses.replace(photo, alpha=np.where(missing & clear, alpha.max(), alpha))
    return ~missing, photo


def _drawn(path: Path) -> Tensor:
    if path.suffix.lower() == ".npy":
        return torch.from_numpy(read_array(path))
    return read_photo(path).marks()
