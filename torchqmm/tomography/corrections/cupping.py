"""Look for the cupping and the streaks of a beam that hardens, and warn of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.optimize
import torch

from ...naming import named
from ..sinograms import has_dense_parts, is_truncated
from ..small_slice import SmallSlice
from ..step import Block, Step

_SIZE = 160  # Cupping is smooth, so an image from so many bins shows it.
_SAME, _METAL = (
    0.35,
    3,
)  # The main material lies within this share of its level; metal, over thrice.
_SPECK = 0.04  # A speck differs from its surroundings by over this share of the level.
_MARGIN, _FEWEST = 2, 100  # It is measured so many pixels from any edge, if so many are left.
_VISIBLE = 0.012  # Cupping of under this rms, as a share of the level, is not mentioned.
_EXPLAINED = 0.6  # It must be this share of the rms of all other broad changes in the material.


@dataclass(frozen=True)
class Cupping(Step):
    """Warn if the main material is darker just where long or dense paths would make it so.

    A hardening beam takes a multiple of p² from each line integral p, as in Kachelrieß et al.
    (2006), "Empirical cupping correction". The image of p² is the pattern that is looked for. An
    object can have that pattern of its own, so nothing is changed.
    """

    beam_hardening: Any
    check: bool

    def estimate(self, sample: Block) -> dict[str, Any]:
        found = {"dense": has_dense_parts(sample.sinogram), "cupping": 0.0, "metal": False}
        is_corrected = self.beam_hardening or sample.facts.polychromy
        if is_corrected or not (self.check and sample.facts.geometry_is_trusted):
            return found
        if (small := SmallSlice.of(sample, _SIZE)) is None or is_truncated(small.sinogram):
            return found
        return found | look_for_cupping(small)

    def apply(self, block: Block, found: dict[str, Any]) -> None:
        block.facts.has_dense_parts = found["dense"] or found["metal"]
        block.facts.misfit_is_explained |= bool(found["cupping"])
        is_untried, model = not block.facts.materials_were_tried, named("materials", "auto")
        if found["cupping"] and found["metal"]:
            block.warnings.append(
                f"metal or other dense parts cast streaks of {found['cupping']:.0%} over the rest, "
                f"by beam hardening or scatter: try {f'{model}, or else ' * is_untried}"
                f"{named('preset', 'robust')}, a filter or a higher voltage"
            )
        elif found["cupping"]:
            block.warnings.append(
                f"the object is {found['cupping']:.0%} darker inside than at its rim, as beam "
                "hardening or scatter makes it. If it is of one even material, "
                f"{model if is_untried else named('beam_hardening', 'auto')} levels it"
            )


def look_for_cupping(small: SmallSlice) -> dict[str, Any]:
    """The range of that pattern in the main material, over its level; and if there is metal."""
    sharp, noise = small.image_and_noise(small.sinogram)
    image, inside = scipy.ndimage.gaussian_filter(sharp.numpy(), 1), small.inside.numpy()
    matter = image[inside & (image > max(noise, 0.02 * image.max()))]
    if len(matter) < _FEWEST:
        return {}
    level = float(np.median(matter))
    is_main = np.abs(image - level) < _SAME * level
    # Small pores and grains stay within those limits, but stand out from what is around them.
    is_speck = np.abs(image - scipy.ndimage.median_filter(image, 9)) > max(noise, _SPECK * level)
    core = scipy.ndimage.binary_erosion(is_main, iterations=_MARGIN)
    if (core := core & ~scipy.ndimage.binary_dilation(is_speck)).sum() < _FEWEST:
        return {}
    # The pattern comes from an image in which the material is even, so it shares no noise with it.
    even = torch.from_numpy(np.where(is_main, level, image * (image > 0.25 * level) * inside))
    paths = small.projector(even.float())
    pattern = small.image(paths * (paths - paths.square().sum() / paths.sum())).numpy()
    pattern = scipy.ndimage.gaussian_filter(pattern, 1)[core]
    pattern = (pattern - pattern.mean()) / (pattern.std() + 1e-30)
    columns, measured = np.stack([np.ones_like(pattern), pattern], 1), image[core] / level
    fit = scipy.optimize.least_squares(
        lambda c: columns @ c - measured, [1, 0], lambda _: columns, loss="soft_l1", f_scale=0.02
    )
    # Noise and fine texture average out over a few pixels. Other materials and gradients do not.
    left, share = np.zeros((2, *core.shape))
    left[core], share[core] = fit.fun, 1
    broad = scipy.ndimage.gaussian_filter(left, 3) / (
        scipy.ndimage.gaussian_filter(share, 3) + 1e-9
    )
    is_shown = -fit.x[1] > max(_VISIBLE, _EXPLAINED * broad[core].std())
    size = -fit.x[1] * np.ptp(np.percentile(pattern, [2, 98]))
    return {"cupping": float(size * is_shown), "metal": bool(image.max() > _METAL * level)}
