"""The regularizers of the restoration tasks, and which of them a task may choose from."""

import math
from collections.abc import Callable
from typing import Literal

from torch import Tensor

from ..objectives.learnt import Learnt, Prior
from ..objectives.potentials.base import Potential
from ..objectives.terms import Term
from ..operators.base import LinearOperator
from ..operators.channels import Channels
from ..operators.framelet import Framelet
from ..operators.gradient import Gradient
from ..operators.patch_dst import PatchDST
from ..operators.shapes import Shape
from ..tensors import as_floats
from .common import Spacing

Choice = Literal["auto", "learnt", "plain"] | Prior


def candidates(
    prior: Choice, transform: Tensor | None, spacing: Spacing, volumes: bool = False
) -> list[Prior | None]:
    """The priors to choose from, where `None` stands for the plain regularizer.

    An iteration of the learnt prior on a volume takes many times as long, so it is a default there
    only for a task that says so with `volumes`.
    """
    if not isinstance(prior, Prior) and prior not in ("auto", "learnt", "plain"):
        raise ValueError(
            f'prior must be "auto", "learnt", "plain" or a tq.Prior.load(path), not {prior!r}'
        )
    if transform is not None and spacing is not None:
        raise ValueError("a transform of patches is for pictures: leave it out for a volume")
    if prior == "auto":
        return [None, Prior.load()] if transform is None and (volumes or not spacing) else [None]
    if prior == "plain":
        return [None]
    if transform is not None:
        raise ValueError("a transform and a learnt prior each take the other's place: give one")
    return [prior if isinstance(prior, Prior) else Prior.load()]


def best_of(
    priors: list[Prior | None], search: Callable[[Prior | None], tuple[float, float]]
) -> tuple[Prior | None, float]:
    """The prior with the least error, and its strength. `search` gives a strength and an error."""
    prior, (found, _) = min(((each, search(each)) for each in priors), key=lambda pair: pair[1][1])
    return prior, found


def learnt(shape: Shape, prior: Prior, scale: float, weight: float, spacing: Spacing) -> Term:
    """The learnt regularizer. As in any term, `weight` multiplies potentials of `t / scale`."""
    return Learnt(
        shape[1:], scale, weight / scale**2, prior=prior, channels=shape[0], spacing=spacing or 1
    )


def plain(
    shape: Shape,
    transform: Tensor | None,
    potential: Potential,
    weight: float,
    spacing: Spacing = None,
) -> Term:
    """A regularizer on framelet or patch coefficients; or, for a volume, on the gradient.

    Channels share each norm, and so their edges.
    """
    if spacing is not None:
        return Term(Channels(Gradient(shape[1:], spacing), shape[0]), None, potential, 2 * weight)
    bands: LinearOperator = Framelet(shape[1:], levels=1)
    if transform is not None:
        patch, contrasts = (
            math.isqrt(len(transform)),
            as_floats(transform, "transform").detach().clone(),
        )
        contrasts[:, 0] = 0  # A patch's mean costs nothing.
        bands = PatchDST(shape[1:], patch, max(1, patch // 4), contrasts)
        weight /= 8  # About the framelet's strength, since each pixel is in 16 patches.
    return Term(Channels(bands, shape[0]), None, potential, weight, group_dims=int(shape[0] > 1))
