"""Train a prior to denoise, by implicit gradients through the solver."""

import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from ..kernels.filters.bank import SIDE
from ..objectives.learnt import Learnt, Prior
from ..objectives.terms import Term
from ..operators.identity import Identity
from ..operators.patch_dst import dct_matrix
from ..solvers.result import ConvergenceWarning
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity, require_count
from ..tensors import as_floats

PATCH, _BATCH = 40, 12  # The side of a training patch, and how many a step uses.
_BORDER = 2  # The loss leaves out a patch's outermost pixels, which fewer filters cover.
_FROM_SCRATCH, _FINE_TUNING = 0.02, 0.008  # Adam's rates.
_LONGEST = 6.0  # The greatest norm of a filter. More would gain little, and slow every solve.


def learn_prior(
    images: Iterable[Tensor | ArrayLike],
    *,
    start: Prior | None = None,
    steps: int | None = None,
    noise: tuple[float, float] = (0.04, 0.2),
    seed: int = 0,
    progress: bool = False,
    callback: Callable[[int, Prior], object] | None = None,
) -> Prior:
    """Learn the prior that best removes white noise from patches of clean `images`.

    Args:
        images: Each is `(rows, columns)`, or a volume, which is cut along its three axes. All are
            drawn from equally often. Sides under 40 pixels are not used.
        start: A prior to fine-tune, such as `Prior.load()`. By default it starts afresh.
        steps: Adam's steps, on 12 patches each: by default 300 from a `start`, and else 800.
        noise: The least and the greatest standard deviation, over an image's range of values.
        seed: Seeds the patches and their noise.
        progress: Whether to show a progress bar.
        callback: Called after each step with its number and the prior.
    """
    steps = (300 if start else 800) if steps is None else steps
    require_count(steps, "steps", 1)
    if not 0 < noise[0] <= noise[1] < math.inf:
        raise ValueError(f"noise must be a least and a greatest positive number, not {noise}")
    if not (pool := [_normalized(image, number) for number, image in enumerate(images)]):
        raise ValueError("there are no images to learn from")
    random, first = np.random.default_rng(seed), start or _waves()
    earlier = f", from one {first.note}" if first.note else ""
    note = f"trained for {steps} steps on {len(pool)} images{earlier}"
    # An image is strongest at low frequencies, so that those parts of a filter must move least.
    frequency = torch.cartesian_prod(*[torch.arange(SIDE).float()] * 2).norm(dim=1)[1:, None]
    basis = dct_matrix((SIDE, SIDE)).float()[1:] * (frequency / SIDE).sqrt()

    with torch.inference_mode(False), torch.enable_grad():
        filters, log_gains = (t.detach().cpu().float() for t in (first.filters, first.log_gains))
        spectra = (filters.flatten(1) @ basis.pinverse()).requires_grad_()
        log_gains = log_gains.clone().requires_grad_()

        def current() -> Prior:
            taps = spectra @ basis
            taps = taps / (taps.norm(dim=1, keepdim=True) / _LONGEST).clamp(min=1)
            return Prior(taps.view(-1, SIDE, SIDE), log_gains + 0, note)

        rate = _FINE_TUNING if start else _FROM_SCRATCH
        adam = torch.optim.Adam([spectra], rate, betas=(0.9, 0.99))
        adam.add_param_group({"params": [log_gains], "lr": 2 * rate})
        schedule = torch.optim.lr_scheduler.LambdaLR(
            adam, lambda step: min((step + 1) / 10, 1.005 - step / steps)
        )
        usual = math.inf
        for step in tqdm(range(steps), disable=not progress, unit=" steps"):
            adam.zero_grad()
            _backpropagate(current(), *_batch(pool, noise, random))
            # A patch that lies between two minima has a huge gradient.
            size = float(torch.nn.utils.clip_grad_norm_([spectra, log_gains], 2 * usual))
            if math.isfinite(size):
                usual = 0.95 * usual + 0.05 * min(size, 2 * usual) if usual < math.inf else size
                adam.step()
            schedule.step()
            if callback is not None:
                callback(step + 1, _frozen(current()))
        return _frozen(current())


def _backpropagate(prior: Prior, clean: Tensor, noisy: Tensor) -> None:
    shape, inner = (PATCH, PATCH), slice(_BORDER, -_BORDER)
    f = Term(Identity(shape), noisy) + Learnt(shape, 1.0, prior=prior)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # A few slow patches do no harm.
        x = solve(f, noisy, stop=Stationarity(1e-3), max_iter=45).x
        (x - clean)[:, inner, inner].square().mean().backward()


def _frozen(prior: Prior) -> Prior:
    tensors = prior.filters, prior.log_gains
    filters, log_gains = (torch.nn.Parameter(t.detach().clone(), False) for t in tensors)
    return Prior(filters, log_gains, prior.note)


def _normalized(image: Tensor | ArrayLike, number: int) -> Tensor:
    values = as_floats(image, "an image").detach().cpu()
    if values.ndim not in (2, 3) or sum(side >= PATCH for side in values.shape) < 2:
        raise ValueError(
            f"image {number} is {tuple(values.shape)}: it must be a picture or a volume of at "
            f"least {PATCH} × {PATCH} pixels"
        )
    if not values.isfinite().all() or not (span := values.max() - values.min()):
        raise ValueError(f"image {number} is blank, or holds NaN or infinity: leave it out")
    # A few hot pixels do not count for its range.
    low, high = np.quantile(values.flatten()[:: values.numel() // 2**20 + 1], (0.001, 0.999))
    return ((values - values.min()) / (high - low or span)).float()


def _batch(
    pool: list[Tensor], noise: tuple[float, float], random: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Clean patches and noisy ones, in units of their noise."""
    patches = []
    for number in random.integers(len(pool), size=_BATCH):
        image = pool[number]
        wide = [axis for axis, side in enumerate(image.shape) if side >= PATCH]
        plane = random.choice(wide, 2, replace=False).tolist()
        for axis, side in enumerate(image.shape):
            size = PATCH if axis in plane else 1
            image = image.narrow(axis, int(random.integers(side - size + 1)), size)
        patch = image.movedim(plane, (-2, -1)).reshape(PATCH, PATCH)
        patches.append((patch - patch.mean()) / math.exp(random.uniform(*np.log(noise))))
    clean = torch.stack(patches)
    return clean, clean + torch.from_numpy(random.standard_normal(clean.shape, np.float32))


def _waves() -> Prior:
    """A start from scratch: windowed waves that cover a quadrant of the frequencies."""
    down = torch.arange(SIDE)[:, None] - (SIDE - 1) / 2
    rings = [(0.1, 2.0, 3), (0.2, 1.7, 5), (0.33, 1.4, 5), (0.47, 1.1, 3)]
    filters = []
    for frequency, width, count in rings:
        for angle in ((k + 0.5) * math.pi / 2 / count for k in range(count)):
            phase = 2 * math.pi * frequency * (down * math.sin(angle) + down.T * math.cos(angle))
            wave = (phase.cos() + phase.sin()) * (-(down**2 + down.T**2) / (2 * width**2)).exp()
            filters.append(3 * (wave - wave.mean()) / (wave - wave.mean()).norm())
    return Prior(
        torch.stack(filters), torch.tensor([[-5.4], [-5.1], [-4.3], [-2.4]]).repeat(1, len(filters))
    )
