"""The tasks `denoise`, `deblur` and `inpaint`, on a user's pictures and volumes."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import BeforeValidator, model_validator
from torch import Tensor

from .. import restoration
from ..io.arrays import read_array
from ..io.files import existing, reading
from ..io.photos import Photo, is_tiff, read_photo, write_photo
from ..io.reports.figures import planes_of, save_pictures, save_preview
from ..io.reports.job import Job, Outcome
from ..io.stacks import Stack, read_stack
from ..io.tables import read_table
from ..io.volumes.tiff import write_tiff
from ..io.volumes.volume import Volume
from ..objectives.learnt import Prior
from ..progress import say
from ..restoration.inpainting import FINE
from ..restoration.strength import STOP
from .config import Config, File, Positive

Sizes = Annotated[
    tuple[Positive, Positive, Positive],
    BeforeValidator(lambda value: value.split(",") if isinstance(value, str) else value),
]


class RestoreConfig(Config):
    task: Literal["denoise", "deblur", "inpaint"]
    input: File
    strength: Positive = 1.0
    sigma: Positive | Sizes | None = None
    kernel: File | None = None
    check_kernel: bool = True
    mask: File | None = None
    prior: Literal["auto", "learnt", "plain"] | File = "auto"
    transform: File | None = None
    spacing: Sizes | None = None
    nonnegative: bool | None = None
    photons: bool = False
    background: float = 0.0

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        if self.task == "deblur" and (self.sigma is None) == (self.kernel is None):
            raise ValueError("deblur needs the blur: give one of --sigma PIXELS and --kernel FILE")
        if self.task == "inpaint" and (self.photons or self.background):
            raise ValueError("inpaint keeps the known pixels, so it takes no photons or background")
        return self


def run(config: RestoreConfig, job: Job) -> Outcome:
    options = config.solver.options((FINE if config.task == "inpaint" else STOP).tolerance)
    if not config.solver.sets_stop:
        del options["stop"]  # The task knows what its prior needs.
    options |= {"progress": job.progress, "strength": config.strength}
    options |= {"checkpoint": job.checkpoints, "checkpoint_seconds": job.checkpoint_seconds}
    if config.nonnegative is not None:
        options["nonnegative"] = config.nonnegative
    if config.task != "inpaint":
        options |= {"photons": config.photons, "background": config.background}
    if config.task == "deblur":
        options["check_kernel"] = config.check_kernel
    own = isinstance(config.prior, Path)
    options["prior"] = Prior.load(existing(Path(config.prior))) if own else config.prior
    if config.transform is not None:
        transform = restoration.load_transform(existing(config.transform))
        options["transform"] = transform.to(**config.solver.placement())
    stack = read_stack(config.input)
    return _picture(config, options, job) if stack is None else _volume(stack, config, options, job)


def _figures(result: restoration.Restored) -> dict[str, Any]:
    found = {key: getattr(result, key) for key in ("noise", "weight", "scale", "learnt")}
    return found | {"channels": [*map(_figures, result.channels)]} if result.channels else found


def _volume(stack: Stack, config: RestoreConfig, options: dict[str, Any], job: Job) -> Outcome:
    image = stack.values.to(**config.solver.placement())
    job.begin(["result.npy", "result.tif"], [image.nbytes, 4 * image.numel()])
    voxel = config.spacing or stack.voxel or (1.0, 1.0, 1.0)
    how = "" if config.spacing else ", as the file says" if stack.voxel else "; --spacing sets that"
    say([f"a volume of {_times(image.shape[1:])} voxels, taken to be {_times(voxel)} each{how}"])
    options["spacing"] = voxel
    if config.task == "denoise":
        result = restoration.denoise(image, **options)
    elif config.task == "deblur":
        result = restoration.deblur(image, _kernel(config, voxel), **options)
    else:
        known = stack.values.isfinite().all(0)
        if config.mask is not None:
            marks = _drawn(config.mask).abs()
            fits = marks.shape in (known.shape, known.shape[1:])
            known = known & (marks <= 0.05 * marks.max()) if fits else marks == 0
        result = restoration.inpaint(image, known, **options)
    x = result.x.cpu().squeeze(0)
    volume = Volume.of(x, x.ndim == 4)._replace(
        voxel=voxel, unit=None if config.spacing else stack.unit
    )
    files = {
        "result.tif": partial(write_tiff, volume),
        "preview.png": partial(_save_planes, image.nan_to_num(0).mean(0), result.x.mean(0)),
    }
    return Outcome(result, x, files, _figures(result))


def _save_planes(before: Tensor, after: Tensor, path: Path) -> None:
    """Draw the planes that vary most, since a sparse object may miss the middle ones."""
    places = [int(before.std([k for k in range(3) if k != axis]).argmax()) for axis in range(3)]
    gain = int((after.max() / before.max() / 2).nan_to_num(1, 1).clamp(min=1))
    shown = {"input" + f" × {gain}" * (gain > 1): gain * before, "restored": after}
    save_preview({title: planes_of(volume, places) for title, volume in shown.items()}, path)


def _times(sizes: Sequence[float]) -> str:
    return " × ".join(f"{size:.4g}" for size in sizes)


def _picture(config: RestoreConfig, options: dict[str, Any], job: Job) -> Outcome:
    if config.spacing is not None:
        raise ValueError(f"--spacing is for a volume, and {config.input} is one picture")
    photo = read_photo(config.input)
    image, options["spacing"] = photo.values.to(**config.solver.placement()), (1, 1)
    as_png = photo.dtype.name in ("uint8", "uint16") and not is_tiff(config.input)
    name = "result.png" if as_png else "result.tif"
    job.begin(["result.npy", name], [image.nbytes, image.numel() * photo.dtype.itemsize])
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
    pictures = {"input": photo.thumbnail(restored), "restored": restored.thumbnail(restored)}
    files = {
        name: partial(write_photo, restored),
        "preview.png": partial(save_pictures, pictures),
    }
    array = restored.values.permute(1, 2, 0).squeeze(2)
    return Outcome(result, array, files, _figures(result))


def _kernel(config: RestoreConfig, voxel: Sequence[float] | None = None) -> Tensor:
    """The blur, scaled to sum to one, since a picture of a kernel has no scale of its own."""
    if (path := config.kernel) is None:
        sigma = config.sigma or 1.0
        if voxel is not None and not isinstance(sigma, tuple):  # The same length along every axis.
            return restoration.gaussian_kernel([sigma * voxel[-1] / size for size in voxel])
        return restoration.gaussian_kernel(sigma)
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
    stack = read_stack(path)
    return read_photo(path).marks() if stack is None else stack.values.mean(0).double()
