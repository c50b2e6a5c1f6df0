"""Reconstruct the frames of a changing sample together, coupled in time.

Each frame has total variation in space. Neighbouring frames are tied by the absolute value of their
difference, which costs a sudden change no more than a gradual one. A first, loose solve shows how
the sample changes, and the tie is then fitted to that:

- Where it keeps still, the frames lend each other their views, and need less smoothing in space.
- Where an edge moves steadily, the difference is taken along the motion.
- Where a value rises or falls steadily, the difference is held to that rate.
- At any other change the tie is loosened, so that it does not shrink the change, as in Candès,
  Wakin and Boyd (2008), "Enhancing sparsity by reweighted l1 minimization".
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...objectives.potentials.catalogue import SmoothedIdentity
from ...objectives.terms import Objective, Term
from ...operators.base import LinearOperator
from ...operators.frames import Frames
from ...operators.gradient import Gradient
from ...operators.shapes import Shape
from ...operators.traits import Traits
from ...progress import Phase
from ...solvers.bounds import Bounds
from ...solvers.result import Result
from ...solvers.selection import least_error
from ...solvers.solve import solve
from ..fbp import fbp
from ..held_out import HeldOut
from ..presets import Preset, Tuning
from ..projector import Projector
from ..settling import until_settled
from ..sinograms import fill_gaps
from ..smoothing import smoothed
from ..strength import Strength, pixel_noise, preset_objective
from ..windows import Windows
from .changes import Changes

# Weights are counted in that of a frame by itself. The first solve has these, in space and in time.
_LOOSE = 1.2, 0.6
# In space, a voxel has the first weight if it changes, and down to the second if it is firmly tied.
_CHANGING, _STILL = 1.1, 0.5
_STEADY = 2.0  # The most that a steady change is tied with.
_SMOOTHING = 0.015  # The potential's scale, as a share of total variation's contrast.
_USUAL, _FACTOR, _FIRMEST = 3.0, 2.5, 20.0  # The search for the tie: its start, step and limit.
_TRIAL_ITERATIONS, _USUAL_TRIALS = 30, 4

_Tie = tuple[LinearOperator, Tensor | None, float | Tensor]
"""Some differences between frames, what they are expected to be, and their weight."""


class FrameProjector(LinearOperator):
    """Projects each frame along its own views. The views of all frames follow each other."""

    def __init__(self, projectors: Sequence[Projector]) -> None:
        frames = Frames(projectors)
        count, views, *detector = frames.out_shape
        super().__init__(frames.in_shape, (count * views, *detector))
        self.frames, self.projectors = frames, [*projectors]
        self.pixel_size = projectors[0].pixel_size

    def forward(self, x: Tensor) -> Tensor:
        views = -len(self.out_shape)
        return self.frames(x).flatten(views - 1, views)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.frames.adjoint(self.by_frame(y))

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return self.frames.gram_diagonal(self.by_frame(weights))

    def traits(self) -> Traits:
        return replace(self.frames.traits(), inverse=None)

    def by_frame(self, y: Tensor) -> Tensor:
        """The same data, with an axis of frames before that of their views."""
        return y.unflatten(-len(self.out_shape), (self.in_shape[0], -1))


@dataclass
class Series:
    """Some frames, and how to solve them.

    Attributes:
        strength: That of one frame by itself.
        preset: It gives the data term.
        multiplier: The user's factor on all the weights.
    """

    A: FrameProjector
    sinogram: Tensor
    weights: Tensor
    strength: Strength
    preset: Preset
    multiplier: float
    bounds: Bounds | None

    def solve(self, coupling: float, start: Tensor | None = None, **options: Any) -> Result:
        """Solve with that weight in time. The ties are fitted twice, each time to a better look."""
        second = self._tied(coupling, self._first_look(start), **self._briefly()).x
        return self._tied(coupling, Changes.of(second, self._contrast), **options)

    def best_coupling(self) -> float:
        """The weight in time with which the frames best predict views that they were not given."""
        held = HeldOut(self.weights, most_folds=1)
        found = self.strength
        kept = replace(
            found, weight=held.kept * found.weight, stiffness=held.kept * found.stiffness
        )
        training = replace(self, weights=held.training[0], strength=kept, multiplier=1.0)
        with torch.no_grad(), Phase("coupling the frames", _USUAL_TRIALS) as phase:
            changes = training._first_look()

            @functools.cache
            def error(coupling: float) -> float:
                if coupling > _FIRMEST:
                    return math.inf
                x = training._tied(coupling, changes, **training._briefly()).x
                phase.advance(max(1, _USUAL_TRIALS - error.cache_info().misses))
                residual = (self.A(x) - self.sinogram) * self.weights.sqrt()
                return float(held.errors(residual.nan_to_num(0)[None], found.noise).sum())

            best = least_error(error, _USUAL, factor=_FACTOR)[0]
        return min(best, _FIRMEST) if math.isfinite(best) else _FIRMEST

    def _first_look(self, start: Tensor | None = None) -> Changes:
        """What a loose solution shows of how the sample changes."""
        start = self._start() if start is None else start
        tie = Gradient(self.A.in_shape, dims=0), None, _LOOSE[1]
        loose = self._solved(_LOOSE[0], [tie], start, **self._briefly())
        return Changes.of(loose.x, self._contrast)

    def _tied(self, coupling: float, changes: Changes, **options: Any) -> Result:
        still, steady = changes.stillness, min(coupling, _STEADY)
        between = torch.minimum(torch.cat([still[:1], still[:-1]]), still)
        in_space = _CHANGING - (_CHANGING - _STILL) * coupling / (1 + coupling) * between
        in_time = torch.maximum(coupling * still, steady * changes.steadiness)
        ties: list[_Tie] = [(Gradient(still.shape, dims=0), changes.rate[None], in_time[None])]
        if changes.along is not None:
            ties.append((changes.along, None, steady))
        return self._solved(in_space[None], ties, changes.x, **options)

    @property
    def _contrast(self) -> float:
        return self.multiplier * self.strength.weight / self.strength.stiffness

    def _briefly(self) -> dict[str, Any]:
        stop = until_settled(pixel_noise(self.strength), 1e-3, None, 2)
        return {"stop": stop, "max_iter": _TRIAL_ITERATIONS}

    def _start(self) -> Tensor:
        """The smoothed mean of the frames' FBPs, in every frame."""
        mean = filtered_backprojections(self.A, self.sinogram, self.weights, "ramp").mean(0)
        return smoothed(mean, self._contrast, self.bounds).expand(self.A.in_shape)

    def _solved(
        self, in_space: float | Tensor, in_time: Sequence[_Tie], start: Tensor, **options: Any
    ) -> Result:
        preset = replace(self.preset, regularizer=_regularizer(in_space, in_time))
        data = Windows(self.A), self.sinogram, self.weights
        f = preset_objective(self.strength, *data, preset, self.multiplier, None)
        assert isinstance(f, Objective)
        return solve(f, start, bounds=self.bounds, **options)


def filtered_backprojections(
    A: FrameProjector, sinogram: Tensor, weights: Tensor, window: str
) -> Tensor:
    """The FBP of each frame by itself."""
    frames = zip(A.projectors, A.by_frame(sinogram), A.by_frame(weights), strict=True)
    return torch.stack([fbp(own, fill_gaps(y, w, 0), window, pad=True) for own, y, w in frames])


def _regularizer(
    in_space: float | Tensor, in_time: Sequence[_Tie]
) -> Callable[[Tuning, Shape], Objective]:
    def regularizer(tuning: Tuning, shape: Shape) -> Objective:
        potential = SmoothedIdentity(_SMOOTHING * tuning.contrast)
        weight = tuning.multiplier * tuning.weight
        across = Gradient(shape, tuning.spacing, dims=range(1, len(shape)))
        ties = [(across, None, in_space), *in_time]
        return Objective(Term(D, data, potential, weight * own) for D, data, own in ties)

    return regularizer
