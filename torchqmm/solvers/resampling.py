"""Draw new noise that is like the noise in a residual, with no model of it.

The first axis runs over readings that are independent, such as a scan's views. The differences of
neighbouring readings hold their noise, with all its correlation within a reading, and little of
what the fit has missed or has absorbed. They are shuffled and given random signs, as in the wild
bootstrap of Wu (1986), "Jackknife, bootstrap and other resampling methods in regression analysis".
"""

import math

import torch
from torch import Tensor

_OUTLYING = 4.5  # A difference of so many times the usual size is misfit, and is cut to that.
_MANY = 16  # So many readings give each place a usual size of its own.


def noise_like(residual: Tensor, weights: Tensor, seed: int) -> Tensor:
    """A draw of the noise. The weights are inverse variances, up to a factor, or else zero.

    With the same seed, parts of the readings get their parts of the same draw.
    """
    steps, known = _differences(residual, weights)
    live = known.reshape(len(known), -1).any(1).nonzero()[:, 0]
    if not len(live):
        return torch.zeros_like(residual)
    generator, count = torch.Generator().manual_seed(seed), len(residual)
    order = live[(torch.randperm(count, generator=generator, device="cpu") % len(live)).to(live)]
    signs = 2 * torch.randint(2, (count,), generator=generator, device="cpu") - 1
    drawn, gaps = steps[order], ~known[order] & (weights > 0)
    if missing := int(gaps.sum()):
        pool = steps[known]
        picks = torch.randint(len(pool), (missing,), generator=generator, device="cpu")
        drawn[gaps] = pool[picks.to(live)]
    drawn *= signs.to(weights).view(-1, *[1] * (residual.ndim - 1))
    return drawn.mul_(weights.rsqrt().nan_to_num_(0, 0, 0))


def noise_power(residual: Tensor, weights: Tensor) -> Tensor:
    """The sum of the squares from which `noise_like` draws."""
    return _differences(residual, weights)[0].abs().square().sum(dtype=torch.float64)


def _differences(residual: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the weighted residual, with the variance of one reading; and which are known."""
    is_known = (weights > 0) & (residual != 0)  # Noise is never exactly zero.
    known = is_known[1:] & is_known[:-1]
    steps = (residual * weights.sqrt()).diff(dim=0).masked_fill_(~known, 0).div_(math.sqrt(2))
    sizes, over = steps.abs(), 0 if len(steps) >= _MANY else tuple(range(steps.ndim))
    usual = math.sqrt(math.pi / 2) * sizes.sum(over) / known.sum(over).clamp(min=1)
    return steps.mul_((_OUTLYING * usual / sizes).nan_to_num_(1).clamp_(max=1)), known
