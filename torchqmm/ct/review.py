"""Review: hold a block's residual against its noise, and see what pattern it has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool1d

from ..naming import named
from ..solvers.selection import estimate_broad_noise, estimate_noise
from ..storage.vectors import Vector, layers_of
from ..tomography.step import Facts
from ..tomography.windows import couples_slices
from .corrected import Corrected
from .plan import Slab

# The most rows that are looked at, the cells across each, and the side of the residual's picture.
_ROWS, _CELLS, _SHOWN = 16, 96, 512
_POOR = 0.06  # Of the data's spread. Sound real scans leave up to two thirds of it.
_OF_OUTSIDE = 0.3  # Up to this share may be detail that lies outside the image.
_ABOVE_NOISE = 3  # The noise's size is only an estimate.


@dataclass
class Review:
    """Residuals are averaged in cells of a few bins: noise falls, and a wrong geometry does not.

    Attributes:
        excess: The rms of the weighted residual, over the noise's.
        pattern: The rms of the cells, less what noise explains.
        noise: The rms of the cells that noise explains.
        spread: The standard deviation of the data.
        stripes: The share of the cells' power that is the same in every view.
        levels: The share that is the same across each view.
        negative: The share that lies where the data are below zero.
        few_views: The share in the worst twentieth of the views.
        sinogram: A picture of the middle row's residual.
        fbp: The block's share of the report's cuts through the FBP.
        quality: The figures of the report, if they were measured in this block.
    """

    excess: float
    pattern: float
    noise: float
    spread: float
    stripes: float
    levels: float
    negative: float
    few_views: float
    sinogram: Tensor
    fbp: list[Tensor]
    quality: dict[str, Any] | None = None

    @classmethod
    def skipped(cls) -> Self:
        """The review of an FBP, which is not fitted to the data and so has no residual to judge."""
        return cls(math.nan, 0, 0, 0, 0, 0, 0, 0, torch.empty(0), [])

    @classmethod
    @torch.no_grad()
    def of(cls, block: Corrected, x: Vector, slab: Slab, fbp: list[Tensor]) -> Self:
        """The review of the block's own rows, or of some of them if they are many."""
        A, (views, *height, bins) = block.A, block.sinogram.shape
        rows = range(math.prod(height))
        if isinstance(x, Tensor):
            x = x.detach().to(block.sinogram)
        if len(slab.kept) < len(slab.solved):
            rows, own = rows[slab.crop()], x
            if len(x) == len(slab.kept):  # As a slab of format 2 has it.
                x = x.new_zeros(A.operator.in_shape)
                x[slab.crop()] = own
        elif couples_slices(A.operator):  # A cone's end rows see what no volume holds.
            rows = rows[len(rows) // 8 : len(rows) - len(rows) // 8]

        def some(vector: Vector) -> Tensor:
            stack = vector.reshape(views, -1, bins) if isinstance(vector, Tensor) else vector
            return layers_of(stack, rows[:: len(rows) // _ROWS + 1], 1)

        prediction = A.forward(x) if block.prediction is None else block.prediction
        model, data, weights = map(some, (prediction, block.sinogram, block.weights))
        return cls._of_rows(data, weights, data - model, fbp)

    @classmethod
    def _of_rows(cls, data: Tensor, weights: Tensor, residual: Tensor, fbp: list[Tensor]) -> Self:
        views, _, bins = data.shape
        data = torch.where(known := weights > 0, data, 0)
        residual = torch.where(known, residual, 0).nan_to_num(0, 0, 0)
        deviation = estimate_noise(data, weights)
        power = float((weights * residual**2).sum() / known.sum().clamp(min=1))

        width = max(min(2, bins), bins // _CELLS)
        mass, cells, values = (avg_pool1d(v, width) for v in (weights, weights * residual, data))
        cells = torch.where(mass > 0, cells / mass, 0)
        noise = estimate_broad_noise(data, weights) ** 2
        noise *= float(torch.where(mass > 0, 1 / (width * mass), 0).mean())
        total = float(cells.square().mean()) + 1e-60
        worst = cells.square().mean((1, 2)).topk(views // 20 + 1).values.sum() / views
        shares = [cells.mean(0), cells.mean((1, 2)), cells * (values < 0)]
        middle = residual[None, :, residual.shape[1] // 2]
        return cls(
            math.sqrt(power) / deviation if deviation else math.nan,
            math.sqrt(max(0, total - noise)),
            math.sqrt(noise),
            float(data.std()),
            float(shares[0].square().mean()) / total,
            float(shares[1].square().mean()) / total,
            float(shares[2].square().mean()) / total,
            float(worst) / total,
            adaptive_avg_pool2d(middle, (min(views, _SHOWN), min(bins, _SHOWN)))[0].cpu().float(),
            fbp,
        )

    def cause(self, facts: Facts) -> str | None:
        """What the pattern points to, or `None` if that is known and needs no further warning."""
        if self.negative > 0.5 and not facts.misfit_is_explained:
            return (
                f"mostly where the data are negative: check {named('kind')} and the flats, "
                "or allow negative values"
            )
        if facts.misfit_is_explained:
            return None
        if facts.is_too_wide:  # Fine detail outside the image is not subtracted, and does no harm.
            if self.pattern < _OF_OUTSIDE * self.spread:
                return None
            return (
                "as an object does that is far wider than the field of view: compare the image "
                f"with that of {named('preset', 'fbp')}"
            )
        robust = named("preset", "robust")
        if facts.has_dense_parts and facts.opposites_agree:
            remedy = f"{named('materials', 'auto')} or " * (not facts.materials_were_tried) + robust
            return f"as metal or other dense parts leave it by beam hardening: try {remedy}"
        if self.few_views > 0.6:
            return f"mostly in a few views: look at those, or try {robust}"
        if self.stripes > 0.6:
            return "the same in every view: check the flats, and that the image holds the object"
        if self.levels > 0.6:
            return f"the same across each view: check the beam's dose, and {named('air_bins')}"
        if facts.opposites_agree:
            return f"and no cause was found: look at the residual in the report, or try {robust}"
        return (
            "and no cause was found: check the angles and their order, the distances, "
            f"{named('axis')} and {named('transpose', True)}, and if the sample moved"
        )


def misfit(reviews: Sequence[Review]) -> tuple[float, Review]:
    """The worst block's pattern, over the spread of the block with the most in it."""
    worst = max(reviews, key=lambda review: review.pattern)
    return worst.pattern / (max(review.spread for review in reviews) or math.inf), worst


def doubts(reviews: Sequence[Review], facts: Facts) -> list[str]:
    share, worst = misfit(reviews)
    if share < _POOR or worst.pattern < _ABOVE_NOISE * worst.noise:
        return []
    cause = worst.cause(facts)
    return [f"the image leaves {share:.0%} of the data unexplained by noise, {cause}"] * bool(cause)
