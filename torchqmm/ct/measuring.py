"""What is measured of a block once it has its image: the figures of quality, and the noise map."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..storage.vectors import SlabVector, Vector, commit
from ..tomography.presets import PRESETS
from ..tomography.smoothing import smoothed
from ..tomography.strength import Strength
from . import quality
from .corrected import Corrected
from .noise_map import noise_map
from .plan import Plan, Slab
from .settings import Settings
from .solving import solve_again, solve_patches
from .starts import level_fbp
from .store import Store


@dataclass
class Measuring:
    """A block and its image x, which is `None` if the result is the block's FBP."""

    block: Corrected
    x: Vector | None
    slab: Slab
    plan: Plan
    settings: Settings

    def __post_init__(self) -> None:
        self.x = self.x.detach() if isinstance(self.x, Tensor) else self.x

    @property
    def _strength(self) -> Strength | None:
        return (self.settings.chosen or self.plan.strength) if self.settings.iterative else None

    @torch.no_grad()
    def _prediction(self) -> Vector:
        if self.block.prediction is None:
            self.block.prediction = self.block.A.forward(self.x)
        return commit(self.block.prediction)

    def quality(self, models_blur: bool) -> dict[str, Any] | None:
        """The figures. A run that has no memory left for them does without."""
        settings, solution = self.settings, None
        if PRESETS[settings.preset].segmenter is not None:
            return None

        def solve(patches: Corrected, starts: Tensor) -> Tensor:
            return solve_patches(patches, starts, self._strength, settings)

        with contextlib.suppress(MemoryError):
            if self.x is not None:
                solution = commit(self.x), self._prediction(), solve
            is_sharpened = models_blur or bool(settings.steps.get("delta_beta"))
            return quality.measure(
                self.block, solution, self._strength, settings.filter, is_sharpened
            )
        return None

    @torch.no_grad()
    def noise(self, store: Store) -> Vector:
        """Each voxel's standard deviation."""
        block, x = self.block, self.x
        prediction = None if x is None else self._prediction()
        if isinstance(block.sinogram, SlabVector):
            # The run's own passes stay as they are, so that it can still be resumed.
            apart = store.scratch(block.device)
            sinogram, weights, x, prediction = (
                each if each is None else replace(commit(each), storage=apart)
                for each in (block.sinogram, block.weights, x, prediction)
            )
            block = replace(block, sinogram=sinogram, weights=weights)
        if x is None:
            return noise_map(block, *self._backprojected(block), None, self._backprojected)

        def solve(drawn: Corrected) -> tuple[Vector, Vector]:
            image = solve_again(drawn, x, self.slab, self.plan, self.settings)
            return image, drawn.A.forward(image) if drawn.prediction is None else drawn.prediction

        return noise_map(block, x, prediction, self._strength, solve)

    def _backprojected(self, block: Corrected) -> tuple[Vector, Vector]:
        """The FBP, and the line integrals of a smoothed copy, which leave the noise unfitted."""
        image = commit(level_fbp(block, self.settings.filter))
        return image, block.A.forward(smoothed(image, math.inf, None))
