"""A learnt prior: its weights, their file, and its term."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from .. import archive
from ..kernels.filters.bank import POWERS, SIDE
from ..kernels.filters.butterflies import BLOCK
from ..operators.base import keep
from ..operators.filter_bank import FilterBank
from ..operators.shapes import as_shape, per_axis
from ..tensors import is_trained
from .potentials.mixture import Mixture
from .schedules import Schedule
from .terms import Term

FORMAT_VERSION = 1
_SHIPPED = Path(__file__).with_name("prior.npz")


class Prior(nn.Module):
    """The weights of a `Learnt` term. `Prior.load()` gives those that come with torchqmm.

    They are frozen until `requires_grad_()`. Whatever values they take, the term is admissible.

    >>> tq.Prior.load().filters.shape
    torch.Size([16, 8, 8])

    Args:
        filters: `(count, 8, 8)`, for a multiple of four. Their means are ignored.
        log_gains: `(4, count)`: the logarithm of each power's share in each filter's potential.
        note: What it was trained on.
    """

    filters: Tensor
    log_gains: Tensor

    def __init__(self, filters: Tensor, log_gains: Tensor, note: str = "") -> None:
        super().__init__()
        count = filters.shape[0] if filters.ndim else 0
        shapes = tuple(filters.shape), tuple(log_gains.shape)
        if not count or count % BLOCK or shapes != ((count, SIDE, SIDE), (len(POWERS), count)):
            raise ValueError(
                f"a prior needs filters of (count, {SIDE}, {SIDE}) and log_gains of "
                f"({len(POWERS)}, count), with count a multiple of {BLOCK}; "
                f"not {shapes[0]} and {shapes[1]}"
            )
        keep(self, "filters", filters)
        keep(self, "log_gains", log_gains)
        self.note = note

    @classmethod
    def load(cls, path: str | Path | None = None) -> Self:
        """Read a file that `save` or `torchqmm learn` wrote; by default the shipped one."""
        content = _shipped() if path is None else archive.load(path, "prior", FORMAT_VERSION)
        tensors = [content.get(name) for name in ("filters", "log_gains")]
        sound = [t for t in tensors if isinstance(t, Tensor) and t.is_floating_point()]
        if len(sound) < 2 or not all(t.isfinite().all() for t in sound):
            raise ValueError(f"{path} is damaged: its weights are missing or not finite")
        with torch.inference_mode(False):
            filters, log_gains = (nn.Parameter(t.clone(), requires_grad=False) for t in sound)
        return cls(filters, log_gains, str(content.get("note", "")))

    def save(self, path: str | Path) -> None:
        """Write it as an `.npz` that holds no pickle."""
        content = {"filters": self.filters, "log_gains": self.log_gains, "note": self.note}
        archive.save(path, "prior", FORMAT_VERSION, content)

    def extra_repr(self) -> str:
        """It tells priors apart, so that a run is not resumed with another."""
        return f"{len(self.filters)} filters, {archive.digest([self.filters, self.log_gains])[:16]}"


@functools.cache
def _shipped() -> dict[str, Any]:
    return archive.load(_SHIPPED, "prior", FORMAT_VERSION)


class Learnt(Term):
    """weight · noise² · Σₖ θₖ(‖wₖ ∗ x‖ / noise), for learnt filters wₖ and potentials θₖ.

    Beside a plain sum of squares, it removes white noise of that standard deviation. It is not
    convex, so start from a rough image.

    >>> clean = tq.phantoms.shepp_logan((64, 64))
    >>> noisy = clean + 0.1 * torch.randn(64, 64)
    >>> f = tq.Term(tq.Identity((64, 64)), data=noisy) + tq.Learnt((64, 64), noise=0.1)
    >>> tq.metrics.psnr(tq.solve(f, noisy).x, clean) > 26
    True

    Args:
        shape: That of a picture or a volume. A volume is filtered in its three planes.
        noise: In the units of x: detail far above it is kept. A number, or a tensor that
            broadcasts against x after two axes of size one, as `(batch, 1, 1, 1, 1)` for pictures.
        weight: A number or a tensor, as `noise` is. With an operator A, a good start is the mean
            diagonal of AᵀA.
        prior: The weights; by default the shipped ones.
        channels: If given, x has so many before its `shape`. Three are red, green and blue.
        spacing: The size of a voxel. A plane counts for less, the further from square its pixels.
    """

    def __init__(
        self,
        shape: Sequence[int],
        noise: float | Tensor,
        weight: float | Tensor = 1.0,
        *,
        prior: Prior | None = None,
        channels: int | None = None,
        spacing: float | Sequence[float] = 1.0,
    ) -> None:
        if len(shape := as_shape(shape)) not in (2, 3):
            raise ValueError(
                f"a learnt prior takes the shape of a picture or a volume, not {shape}: "
                "give any channels as channels="
            )
        if not isinstance(prior := Prior.load() if prior is None else prior, Prior):
            raise TypeError(f"prior must be a Prior, as from Prior.load(path), not {prior!r}")
        if not isinstance(noise, Tensor) and not 0 < noise < math.inf:
            raise ValueError(f"noise must be a positive standard deviation, not {noise}")
        operator = FilterBank(shape, prior.filters, channels and as_shape(channels)[0])
        steps = per_axis(spacing, len(shape), "spacing")
        shares = [min(steps[a] / steps[b], steps[b] / steps[a]) ** 2 for a, b in operator.planes]
        shares = [share / sum(shares) for share in shares]
        potential = Mixture(prior.log_gains, shares, len(operator.in_shape), noise)
        trained = any(map(is_trained, (noise, weight)))
        super().__init__(operator, None, potential, weight if trained else weight * noise**2)
        self._follows_noise = trained

    def weight_factor(self) -> float | Tensor:
        noise = self.potential.scale if self._follows_noise else 1.0
        assert not isinstance(noise, Schedule)
        return super().weight_factor() * noise**2
