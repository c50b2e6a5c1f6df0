"""Fit the spectrum, the materials and the scatter to one small slice, with nothing known of them.

The right model makes each material even in the slice's FBP, and the air zero. That is asked only
of the means in cells that are clear of any edge, and by a robust loss, so pores and inclusions
have no say. The method is our own.

Linearizing magnifies noise and streaks, so the evenest image is one that is corrected too little.
That does no harm for one material. Several show more of the beam, by the streaks between them, so
their host may have a smooth gradient of its own. They get further rounds without that bias, which
would otherwise pass for such a gradient.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy.optimize
import torch
from scipy.special import expit, logit
from torch import Tensor

from ..physics.beam import Beam
from ..physics.composition import Composition, by_material
from ..physics.scatter import primary, taken_for_air, with_scatter
from ..small_slice import SmallSlice
from .cells import Cells
from .shadows import Shadows

_ROUNDS, _UNBIASED_ROUNDS, _STEPS = 2, 2, 3  # In a round, the materials are found and then fitted.
_LEAST_SCALE = 0.002  # No model is trusted to make an image more even than this.
_CUTOFFS = 0.05, 0.6  # The range of `Beam.cutoff`.
_PINNED = 1e-3  # A parameter that may be only so far from its usual value stays there.
_SAME_SCATTER = 0.005  # Another specimen may need a little more or less of each haze.
_SAME_MATERIAL = math.log(2)  # Hardening may change a material's level by up to this factor.
_DIFFERENCE = 0.01  # The step of the finite differences, over a parameter's usual size.


class Parameters(NamedTuple):
    """What is fitted, each as an array.

    Attributes:
        cutoff: The logit of the beam's, within its range.
        scatter: The amount of each haze.
        air: The shares of `taken_for_air`.
        absorptions: The logit of each material's.
        levels: The logarithm of each material's.
        gradient: The coefficients of a quadratic in the place, which multiplies the host's level.
    """

    cutoff: np.ndarray
    scatter: np.ndarray
    air: np.ndarray
    absorptions: np.ndarray
    levels: np.ndarray
    gradient: np.ndarray

    @classmethod
    def of(cls, like: "Parameters", *values: float | np.ndarray | list[float]) -> Self:
        """Those values, broadcast to the sizes that `like` has."""
        return cls(*(np.zeros(len(own)) + each for own, each in zip(like, values, strict=True)))

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate(self)

    def moved(self, step: np.ndarray) -> Self:
        return type(self)(*np.split(self.vector + step, np.cumsum([*map(len, self)])[:-1]))

    @property
    def beam(self) -> Beam:
        return Beam(float(np.interp(expit(self.cutoff[0]), (0, 1), _CUTOFFS)))


class Given(NamedTuple):
    """What was fitted to another scan. `scatter` is as in `Parameters`, if it was recorded."""

    beam: Beam
    composition: Composition
    scatter: list[float] | None


class Fitted(NamedTuple):
    """A model of the scan.

    Attributes:
        haze: The scatter, on the grid of the `Shadows`.
        air: As in `Parameters`.
        scatter: Likewise.
        before: The rms unevenness of the host in the linear image, over its level.
        after: The same with the model.
    """

    beam: Beam
    composition: Composition
    haze: Tensor
    air: list[float]
    scatter: list[float]
    before: float
    after: float


def fit(
    small: SmallSlice, shadows: Shadows, most: int, given: Given | None = None
) -> Fitted | None:
    """Fit at most so many materials. It fails if none is thick enough to be judged.

    If a model is `given`, its spectrum, its scatter and each grey level's absorption are kept.
    """
    image = linear = small.image(small.sinogram).numpy()
    hazes, found, known = shadows.hazes(), None, None
    for count in range(_ROUNDS + _UNBIASED_ROUNDS):
        cells = Cells.of(image, small.circle(0.47).numpy(), most, known)
        if cells is None:
            return None
        is_unbiased = count >= _ROUNDS and len(cells.levels) > 1
        if count > _ROUNDS and not is_unbiased:
            break
        this = _Round(small, shadows, hazes, cells, image, given)
        found, image = this.improved(found, is_unbiased)
        haze, air = _weighted_sum(found.scatter, hazes), found.air.tolist()
        hazes, used = shadows.hazes(haze, air), cells
        known = Composition(
            np.exp(found.levels).tolist(), expit(found.absorptions).tolist(), cells.host
        )
    assert found is not None and known is not None
    unevenness = map(used.unevenness, (linear, image))
    return Fitted(found.beam, known, haze, air, found.scatter.tolist(), *unevenness)


class _Round:
    """A fit in which the cells, and what each ray is made of, stay as one image shows them."""

    def __init__(
        self,
        small: SmallSlice,
        shadows: Shadows,
        hazes: Tensor,
        cells: Cells,
        image: np.ndarray,
        given: Given | None,
    ) -> None:
        self._given = given
        self._small, self._cells, self._quadratics = small, cells, cells.quadratics()
        self._hazes, self._ends = shadows.on_slice(hazes, small)
        guide = torch.from_numpy(cells.denoised(image)) * small.circle(0.49)
        self._parts = small.projector(by_material(guide, cells.levels)).clamp(min=0)
        self._parts[cells.host] += 1e-4  # So that a ray through air has a composition too.
        self._light, self._offset = small.sinogram.neg().exp(), np.zeros(len(cells.labels))

    def improved(self, last: Parameters | None, is_unbiased: bool) -> tuple[Parameters, np.ndarray]:
        """The parameters after a few steps from the last round's, and the image that they give."""
        cells, measured = self._cells, self._light
        usual, widths = self._prior()
        start = usual
        if last is not None:
            absorptions = np.interp(usual.levels, last.levels, last.absorptions)
            gradient = (
                last.gradient if len(last.gradient) == len(usual.gradient) else usual.gradient
            )
            start = Parameters.of(usual, *last[:3], absorptions, usual.levels, gradient)
            usual.air[0], widths.air[0] = self._followed(last), 0.02
            start.air[:] = usual.air[0], max(0, last.air.sum() - usual.air[0])
        means = self._means(self._paths(start)[0])
        for k in range(len(cells.levels)):
            if (own := cells.labels == k + 1).any():
                start.levels[k] = math.log(max(np.median(means[own]), 0.1 * cells.levels[k]))
        if is_unbiased:
            # The steps are worked out on noiseless views of the guide, and the real image's means
            # enter as an offset. Alone, they would let the spectrum drift, so that stays put.
            self._light = self._simulated(start)
            self._offset = means - self._means(self._paths(start)[0])
            usual.cutoff[:], widths.cutoff[:] = start.cutoff, 0.03
        if self._given is not None:
            self._pin(start, usual, widths, self._given)
        found = self._descended(start, usual.vector, widths.vector)
        self._light = measured
        return found, self._small.image(self._paths(found)[0]).numpy()

    @staticmethod
    def _pin(start: Parameters, usual: Parameters, widths: Parameters, given: Given) -> None:
        """Hold the spectrum, the scatter, and the absorption of each material that is known."""
        beam, known, scatter = given
        if scatter is not None:  # Left free, it would move the grey values by several per cent.
            start.scatter[:] = usual.scatter[:] = scatter
            widths.scatter[:] = _SAME_SCATTER
        share = np.interp(beam.cutoff, _CUTOFFS, (1e-6, 1 - 1e-6))
        start.cutoff[:] = usual.cutoff[:] = logit(share)
        widths.cutoff[:] = _PINNED
        for k, level in enumerate(usual.levels):
            ratios = np.abs(level - np.log(known.levels))
            if ratios.min() < _SAME_MATERIAL:
                start.absorptions[k] = logit(known.absorptions[ratios.argmin()])
                usual.absorptions[k], widths.absorptions[k] = start.absorptions[k], _PINNED

    def _followed(self, now: Parameters) -> float:
        """The share of the haze's changes from view to view that the detector's ends do not show.

        The image hardly depends on it, so it is not left to the fit.
        """
        haze = _weighted_sum(now.scatter, self._ends)[:, 0]
        changes, light = haze - haze.mean(), self._light[:, [0, 1, -2, -1]].mean(1)
        return float(
            (1 - changes @ (light - light.mean()) / (changes @ changes + 1e-12)).clamp(0, 1)
        )

    def _prior(self) -> tuple[Parameters, Parameters]:
        """Usual values, and how far the truth may be from them. Denser materials absorb more."""
        levels, zeros = np.log(self._cells.levels), np.zeros
        absorptions = np.clip(0.3 + levels - levels[self._cells.host], -1.5, 2.5)
        usual = Parameters(
            np.array([logit(0.27)]),
            zeros(len(self._hazes)),
            zeros(2) + 0.3,
            absorptions,
            levels,
            zeros(5),
        )
        usual = usual._replace(levels=levels.copy(), gradient=zeros(5 * (len(levels) > 1)))
        return usual, Parameters.of(usual, 1, [0.3, 1, 0.3, 0.1], 0.5, 2, 10, 0.3)

    def _descended(self, now: Parameters, usual: np.ndarray, widths: np.ndarray) -> Parameters:
        """Levenberg and Marquardt's steps on Cauchy's loss, with the scatter kept positive."""
        cells, damping = self._cells, 0.01
        lowest = Parameters.of(now, -np.inf, 0, 0, -np.inf, -np.inf, -np.inf).vector
        paths, slopes = self._paths(now)
        means = self._means(paths)

        def cost(trial: Parameters, means: np.ndarray, scale: float) -> float:
            losses = np.log1p((self._residual(trial, means) / scale) ** 2)
            return float(cells.weights @ losses + (((trial.vector - usual) / widths) ** 2).sum())

        for _ in range(_STEPS):
            residual = self._residual(now, means)
            scale = max(2 * np.median(np.abs(residual[cells.in_host])), _LEAST_SCALE)
            roots = np.sqrt(cells.weights / (scale**2 + residual**2))
            rows = [roots[:, None] * self._jacobian(now, paths, slopes, means), np.diag(1 / widths)]
            if not np.isfinite(rows[0]).all():
                break
            wanted = np.r_[-roots * residual, (usual - now.vector) / widths, 0 * widths]
            before, bounds = cost(now, means, scale), (lowest - now.vector - 1e-12, np.inf)
            for _ in range(4):
                matrix = np.vstack([*rows, np.diag((10 * damping) ** 0.5 / widths.clip(max=1))])
                trial = now.moved(scipy.optimize.lsq_linear(matrix, wanted, bounds, "bvls").x)
                paths, slopes = self._paths(trial)
                if (gain := before - cost(trial, new := self._means(paths), scale)) > 0:
                    break
                damping = max(10 * damping, 0.1)
            else:
                return now
            now, means, damping = trial, new, damping / 5
            if gain < 0.3:
                break
        return now

    def _jacobian(
        self, now: Parameters, paths: Tensor, slopes: Tensor, means: np.ndarray
    ) -> np.ndarray:
        """The residual's derivatives. Only some of the parameters change the image."""
        steps = _DIFFERENCE * Parameters.of(now, 1, 0.1, 1, 1, 0.01, 0.01).vector
        trials = [now.moved(step) for step in np.diag(steps)]

        def misfit(trial: Parameters) -> Tensor:
            predicted = trial.beam.measured(paths.clamp(min=0), self._absorption(trial))[0]
            return self._integrals(trial) - predicted

        count = len(trials) - len(now.levels) - len(now.gradient)
        changes = (torch.stack([*map(misfit, trials[:count])]) - misfit(now)) / slopes
        moved = np.zeros((len(means), len(trials)))
        moved[:, :count] = self._cells.means @ self._small.image(changes).flatten(1).numpy().T
        residuals = [self._residual(*each) for each in zip(trials, means + moved.T, strict=True)]
        return (np.stack(residuals, 1) - self._residual(now, means)[:, None]) / steps

    def _residual(self, now: Parameters, means: np.ndarray) -> np.ndarray:
        """Each cell's error, as a share of its material's level; for air, of the host's."""
        labels, levels = self._cells.labels, np.exp(now.levels)
        relative = means / np.r_[levels[self._cells.host], levels][labels] - (labels > 0)
        return relative - self._quadratics[:, : len(now.gradient)] @ now.gradient

    def _means(self, paths: Tensor) -> np.ndarray:
        return self._cells.means @ self._small.image(paths).numpy().ravel() + self._offset

    def _paths(self, now: Parameters) -> tuple[Tensor, Tensor]:
        """Where nothing was measured, the guide's paths stand in, and no slope moves them."""
        paths, slopes = now.beam.paths(self._integrals(now), self._absorption(now))
        known = self._small.known
        return paths.where(known, self._guided(now)), slopes.where(known, torch.inf)

    def _guided(self, now: Parameters) -> Tensor:
        return _weighted_sum(np.exp(now.levels) / self._cells.levels, self._parts)

    def _integrals(self, now: Parameters) -> Tensor:
        return -primary(self._light, *self._scatter(now)).log()

    def _scatter(self, now: Parameters) -> tuple[Tensor, Tensor]:
        haze, ends = (_weighted_sum(now.scatter, each) for each in (self._hazes, self._ends))
        return haze, taken_for_air(ends, now.air.tolist())

    def _absorption(self, now: Parameters) -> Tensor:
        factors = np.exp(now.levels) / self._cells.levels
        part = _weighted_sum(factors * expit(now.absorptions), self._parts)
        return part / self._guided(now)

    def _simulated(self, now: Parameters) -> Tensor:
        """The light that the guide would pass."""
        integrals = now.beam.measured(self._guided(now), self._absorption(now))[0]
        return with_scatter(integrals.neg().exp(), *self._scatter(now))


def _weighted_sum(factors: np.ndarray, parts: Tensor) -> Tensor:
    return torch.tensordot(torch.from_numpy(factors).to(parts), parts, 1)
