"""The tasks of sections 8.3 and 8.4 of Robini, Yang and Zhu (2018): degrade, restore, compare."""

from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from .. import metrics, restoration
from ..io.photos import Photo, read_photo, write_photo
from ..io.reports.figures import save_pictures, save_transform_rows
from ..io.reports.folder import Writer
from ..io.reports.job import Job, Outcome
from ..objectives.potentials.catalogue import Huber
from ..objectives.terms import Objective, Term
from ..operators.convolution import Convolution
from ..operators.mask import Mask
from ..operators.patch_dst import PatchDST
from ..solvers.solve import solve
from .config import Config, Count, Positive
from .terms import Regularizer

TRANSFORM_FILES = ["transform.npz", "transform.png"]


class Experiment(Config):
    seed: int = 0
    regularizers: list[Regularizer]


class DeblurringConfig(Experiment):
    task: Literal["deblur-experiment"]
    trim: Annotated[int, Field(ge=0)] = 0
    sigma: Positive = 1.0
    kernel_size: Count = 7
    snr: float = 30.0
    impulses: Annotated[float, Field(ge=0, lt=1)] = 0.2


class InpaintingConfig(Experiment):
    task: Literal["inpaint-experiment"]
    known: Annotated[float, Field(gt=0, lt=1)] = 0.2
    learn: bool = True


def deblurring(config: DeblurringConfig, job: Job) -> Outcome:
    whole, inside = _picture(config), slice(config.trim, -config.trim or None)
    truth = whole[inside, inside]
    job.begin(["result.npy", "result.png"], [truth.nbytes])
    kernel = restoration.gaussian_kernel(config.sigma, config.kernel_size)
    blur = Convolution(truth.shape, kernel, "valid")
    generator = torch.Generator().manual_seed(config.seed)
    observed, noise = restoration.add_noise(blur(truth), config.snr, config.impulses, generator)
    if noise == 0:
        raise ValueError("the picture is flat, so a signal-to-noise ratio sets no noise level")
    outcome = _restore(
        config, job, Term(blur, observed, Huber(noise)), truth, {"observed": observed}
    )
    seen = (slice(config.kernel_size // 2, -(config.kernel_size // 2) or None),) * 2
    outcome.report |= {
        "psnr_interior": metrics.psnr(outcome.result.x.cpu()[seen], truth[seen]),
        "noise": noise,
    }
    return outcome


def inpainting(config: InpaintingConfig, job: Job) -> Outcome:
    """The upper right quadrant is restored, and the transform is learnt from the other three."""
    import skimage.restoration

    whole = _picture(config)
    rows, columns = (size // 2 for size in whole.shape)
    truth, transform, files = whole[:rows, columns:], None, {}
    patches = [term.patch for term in config.regularizers if term.operator == "patch-dst"]
    learns = config.learn and bool(patches)
    job.begin(["result.npy", "result.png", *TRANSFORM_FILES * learns], [truth.nbytes])
    if learns:
        transform = restoration.learn_transform([whole[:rows, :columns], whole[rows:]], patches[0])
        files = transform_files(transform)
    generator = torch.Generator().manual_seed(config.seed)
    known = restoration.random_mask(truth.shape, config.known, generator)
    observed = truth * known
    biharmonic = skimage.restoration.inpaint_biharmonic(observed.numpy(), ~known.numpy())
    others = {"cubic": _cubic(observed, known), "biharmonic": torch.from_numpy(biharmonic)}
    shown = {"observed": observed, "cubic": others["cubic"]}
    outcome = _restore(config, job, Term(Mask(known), observed), truth, shown, transform)
    outcome.files = {**outcome.files, **files}
    for name, image in others.items():
        outcome.report |= _quality(image, truth, f"_{name}")
    return outcome


def transform_files(transform: Tensor) -> dict[str, Writer]:
    patch = round(len(transform) ** 0.5)
    matrix = PatchDST((patch, patch), patch, 1, transform).matrix
    return {
        "transform.npz": partial(restoration.save_transform, sparse=transform),
        "transform.png": partial(save_transform_rows, matrix),
    }


def _picture(config: Config) -> Tensor:
    if config.input is None:
        import skimage.data

        return torch.tensor(skimage.data.camera(), dtype=torch.float64)
    return read_photo(config.input).grey()


def _restore(
    config: Experiment,
    job: Job,
    fit: Term,
    truth: Tensor,
    shown: dict[str, Tensor],
    transform: Tensor | None = None,
) -> Outcome:
    priors = [term.term(fit.in_shape, 1.0, transform) for term in config.regularizers]
    f = Objective([fit, *priors]).to(**config.solver.placement())
    result = solve(f, **config.solver.options(), **job.options())
    x = result.x.cpu()
    pictures = {"original": truth, **shown, "restored": x}
    files = {
        "result.png": partial(write_photo, Photo(x[None], np.dtype(np.uint8))),
        "preview.png": partial(save_pictures, {name: v / 255 for name, v in pictures.items()}),
    }
    return Outcome(result, x, files, _quality(x, truth))


def _quality(image: Tensor, truth: Tensor, suffix: str = "") -> dict[str, Any]:
    return {
        f"psnr{suffix}": metrics.psnr(image, truth),
        f"ssim{suffix}": metrics.ssim(image, truth, data_range=255),
    }


def _cubic(image: Tensor, known: Tensor) -> Tensor:
    """Cubic interpolation of the known pixels, and the nearest of them outside their hull."""
    import scipy.interpolate

    places = known.nonzero().numpy(), image[known].numpy(), tuple(np.indices(known.shape))
    cubic, nearest = (scipy.interpolate.griddata(*places, kind) for kind in ("cubic", "nearest"))
    return torch.from_numpy(np.where(np.isnan(cubic), nearest, cubic))
