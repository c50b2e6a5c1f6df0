"""Which preconditioner a choice stands for, and how it is kept from one iteration to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ..kernels.algebra.vectors import spread
from ..objectives.low_memory import LowMemoryPoint
from ..objectives.nonlinear_point import NonlinearPoint
from ..objectives.slab_point import SlabObjective, SlabPoint
from ..objectives.sum_point import SumPoint
from ..objectives.surrogate import Point, unknowns_of
from ..storage.vectors import SlabVector, Vector, commit, filled, generated, lazily, run
from .scaling import REACH, Model, Scaling, means_of, positive, sampling_stride


@dataclass(frozen=True)
class IncompleteCholesky:
    """A preconditioner for embeddings, and for terms whose operators are local or sparse matrices.

    It cuts the conjugate-gradient iterations severalfold, but W is assembled and factored on the
    CPU whenever it changes. A failed pivot is mended by a shift of the diagonal.

    Attributes:
        drop_tolerance: Smaller entries of the factor are dropped, the diagonal of W being one.
    """

    drop_tolerance: float = 1e-3

    def __post_init__(self) -> None:
        if not 0 <= self.drop_tolerance < 1:
            raise ValueError(f"drop_tolerance must lie in [0, 1), not {self.drop_tolerance}")


Name = Literal["auto", "jacobi", "none"]
Choice = Name | IncompleteCholesky
Apply = Callable[[Vector], Vector]

_SCRATCH = 6  # Slabs that building and applying a `Scaling` takes, beyond the regularizer's.


class Preconditioner:
    """A `Scaling` that is built at one point, and then serves for some iterations.

    Attributes:
        diagonal: The diagonal of W at that point, made positive.
    """

    def __init__(self, diagonal: Vector, scaling: Scaling) -> None:
        self.diagonal, self._scaling = diagonal, scaling

    def at(self, point: Point, free: Vector | None) -> Apply:
        """The product with it for a step from that point, on the entries that are `free`."""
        return lambda v: lazily(_scaled, v, free, self._scaling)

    def follow(self, point: Point) -> None:
        """Learn that the run has moved on to that point."""

    def state(self) -> dict[str, Any]:
        return {"diagonal": self.diagonal, "scaling": self._scaling._asdict()}


def build(choice: Choice, point: Point, dtype: torch.dtype) -> Preconditioner:
    """The preconditioner at that point. It works in `dtype`."""
    if isinstance(point, LowMemoryPoint):
        return _ForOneStep(point, dtype)
    if choice == "auto" and isinstance(point, SlabPoint):
        return _ForEachSlab(point.f, dtype, commit(point.x), point.stage, point.stiffness)
    if choice == "auto" and isinstance(point, NonlinearPoint) and point.has_blocks:
        return _ByBlocks(point)
    if choice == "auto" and isinstance(point, SumPoint):
        model = Model(point)
        scaling = model.scaling(model.means(), dtype)
        return Preconditioner(model.diagonal(), scaling)
    diagonal = commit(lazily(positive, point.diagonal()))
    if choice == "none":
        ones = filled(diagonal, 1.0)
        mean = point.dot(diagonal, ones) / point.dot(ones, ones)
        return Preconditioner(diagonal, Scaling(spread(1 / mean, diagonal).to(dtype)))
    scaling = Scaling(lazily(torch.reciprocal, diagonal).to(dtype))
    if isinstance(choice, IncompleteCholesky):
        if not hasattr(point, "factors"):
            raise ValueError(
                'only a sum of terms in memory can be assembled: use preconditioner="jacobi"'
            )
        scaling = scaling._replace(factors=point.factors(choice.drop_tolerance))
    return Preconditioner(diagonal, scaling)


def restored(
    state: dict[str, Any], choice: Choice, point: Point, dtype: torch.dtype
) -> Preconditioner:
    """The preconditioner that gave this `state`, or a new one if that kept nothing."""
    if isinstance(point, SlabPoint) and choice == "auto":
        return _ForEachSlab(point.f, dtype, **state["scaling"])
    if isinstance(point, LowMemoryPoint) or state["scaling"] is None:
        return build(choice, point, dtype)
    return Preconditioner(state["diagonal"], Scaling(**state["scaling"]))


class _ByBlocks(Preconditioner):
    """The inverse of a nonlinear term's blocks, to which the other terms add their diagonals."""

    def __init__(self, point: NonlinearPoint) -> None:
        self._point, self.diagonal = point, positive(point.diagonal())

    def at(self, point: Point, free: Tensor | None) -> Apply:
        # Without some damping, a singular block would magnify the rounding errors.
        damping = torch.finfo(self.diagonal.dtype).eps ** 0.5
        return self._point.block_inverse(self.diagonal * (1 + damping), free)

    def state(self) -> dict[str, Any]:
        return {"diagonal": None, "scaling": None}


class _ForOneStep(Preconditioner):
    """Where memory is short, the scaling is built when it is applied, and then dropped."""

    def __init__(self, point: LowMemoryPoint, dtype: torch.dtype) -> None:
        point.renew_diagonals()
        self._dtype = dtype
        self.follow(point)

    def at(self, point: Any, free: Tensor | None) -> Apply:
        # A step needs the diagonal only as a last resort, for which its largest entry will do.
        self.diagonal = spread(self.diagonal.flatten(1).amax(1), self.diagonal)

        def apply(v: Tensor) -> Tensor:
            model = Model(point)
            scaling = model.scaling(model.means(), self._dtype)
            del model
            if free is not None:
                scaling.inverse.mul_(free)
            v = scaling.filtered(v)  # Each line frees the vector before it.
            v = scaling.polynomial(v, None)
            v = scaling.filtered(v)
            return v if free is None else v.mul_(free)

        return apply

    def follow(self, point: Any) -> None:
        self.diagonal = Model(point).diagonal()

    def state(self) -> dict[str, Any]:
        return {"diagonal": None, "scaling": None}


class _ForEachSlab(Preconditioner):
    """Each slab builds its own part of the scaling when it needs it, since that is quicker than
    reading it. All that is kept is the x that it is built at, and a few means over the whole."""

    def __init__(
        self,
        f: SlabObjective,
        dtype: torch.dtype,
        x: SlabVector,
        stage: int | None,
        stiffness: SlabVector,
        means: list[Tensor] | None = None,
    ) -> None:
        self._f, self._dtype, self._built_at = f, dtype, (x, stiffness, stage)
        self.diagonal = lazily(_diagonal_of_slab, *self._built_at, f, **f.passes)
        if means is None:
            kinds = lazily(_kinds_of_slab, *self._built_at, f, shape=(3, *f.in_shape), **f.passes)
            samples = run(_sampled, _sample_mask(x), kinds, join=lambda parts: torch.cat(parts, 1))
            means = means_of([*samples[:, None]])
        self._means = means

    def at(self, point: Point, free: SlabVector | None) -> Apply:
        halo, scratch = self._f.passes["halo"] + REACH, self._f.passes["scratch"] + _SCRATCH
        given = free, self._means, self._dtype, *self._built_at, self._f
        return lambda v: lazily(_scaled_slab, v, *given, halo=halo, scratch=scratch)

    def state(self) -> dict[str, Any]:
        kept = dict(zip(("x", "stiffness", "stage"), self._built_at, strict=True))
        return {"diagonal": None, "scaling": kept | {"means": self._means}}


def _scaled(v: Tensor, free: Tensor | None, scaling: Scaling) -> Tensor:
    return scaling(v, free)


def _model_of_slab(x: Tensor, stiffness: Tensor, stage: int | None, f: SlabObjective) -> Model:
    return Model(f.regularizer_at(x, stage), (f.A.operator.traits(), stiffness))


def _diagonal_of_slab(*built_at: Any) -> Tensor:
    return _model_of_slab(*built_at).diagonal()


def _kinds_of_slab(*built_at: Any) -> Tensor:
    return torch.cat(_model_of_slab(*built_at).kinds(lambda values: values))


def _scaled_slab(
    v: Tensor, free: Tensor | None, means: list[Tensor], dtype: torch.dtype, *built_at: Any
) -> Tensor:
    return _model_of_slab(*built_at).scaling(means, dtype)(v, free)


def _sampled(mask: Tensor, kinds: Tensor) -> Tensor:
    return kinds[:, mask[0]]


def _sample_mask(x: SlabVector) -> SlabVector:
    """True at the entries that `Model.means` would sample, if x were one tensor."""
    stride, size = sampling_stride(unknowns_of(x)), math.prod(x.shape[2:])

    def mask(span: range) -> Tensor:
        chosen = torch.zeros(x.slab_shape(span), dtype=torch.bool, device=x.storage.device)
        chosen.view(-1)[-span.start * size % stride :: stride] = True
        return chosen

    return generated(mask, x, dtype=torch.bool)
