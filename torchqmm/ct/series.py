"""Solve a time series in pieces, each a window of frames and a slab of slices."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..atomic import remove_folder
from ..io.reports.job import Job
from ..io.volumes.volume import Volume
from ..kernels.runtime import memory
from ..progress import tracked
from ..solvers import finished
from ..solvers.result import RESUMABLE, Result, combined, with_x
from ..spans import as_slice, common
from ..storage.disk import Disk
from ..tomography.preparation import Prepared
from ..tomography.presets import PRESETS
from ..tomography.series.coupling import Series, filtered_backprojections
from ..tomography.settling import until_settled
from ..tomography.smoothing import smoothed
from ..tomography.strength import pixel_noise
from ..tomography.thinning import middle
from ..tomography.windows import Windows
from .backprojecting import without_iterations
from .corrected import Corrected
from .framing import Framing, Window
from .likeness import recorded
from .noise_map import Reconstruct, noise_map
from .opening import OpenScan
from .plan import Plan, Slab
from .preview import Preview
from .review import Review
from .series_survey import Piece, pieces_of, survey_series
from .settings import Settings
from .solved import Gathered, Solved, summed_up
from .solving import TOLERANCE, bounds_of, watched
from .store import Store

_USUAL_ITERATIONS = 20  # For the time left.
_PASSED_ON = "method", "stop", "max_iter"  # The options of `solve` that a series heeds.

Done = tuple[Result[Any], dict[str, Any]]
"""A piece's result, with its review and any noise map."""


def solve_series(scan: OpenScan, settings: Settings, job: Job | None) -> Solved | None:
    """Of several ranks, which share the pieces, only the first gets the outcome."""
    store, framing = Store(job), Framing(scan, settings)
    with store.ranks.first_goes_ahead():
        plan, sample = survey_series(scan, framing, settings, store)
    run = _Run(scan, framing, plan, settings, store)
    for number in tracked("windows", store.ranks.mine(range(len(run.pieces)))):
        run.solve(number)
        memory.release()
    store.ranks.gather()
    store.drop_staged()
    return run.summed_up(sample) if store.ranks.is_first else None


class _Run:
    """What the survey has left for every piece. With a job, each piece is kept in a file."""

    def __init__(
        self, scan: OpenScan, framing: Framing, plan: Plan, settings: Settings, store: Store
    ) -> None:
        self._scan, self._framing, self._plan = scan, framing, plan
        self._settings, self._store = settings, store
        self.pieces, self._held = pieces_of(plan, framing.count), dict[int, Done]()
        self._opened, self._done = (
            functools.lru_cache(1)(self._open),
            functools.lru_cache(1)(self._load),
        )

    def solve(self, number: int) -> None:
        """Read, correct, solve, review and keep one piece, unless an earlier run has done so."""
        piece, settings = self.pieces[number], self._settings
        is_saved = self._store.job is not None and self._file(number).exists()
        if is_saved and self._load(number)[0].status not in RESUMABLE:
            return
        some, findings = self._opened(piece.solved)
        window = self._framing.window(some, piece.slab.rows, findings)
        block = Corrected(Windows(window.A), window.sinogram, window.weights)
        if settings.iterative:
            result, again = self._solved(window, piece.slab)
            prediction = window.A(result.x)
            merged = dataclasses.replace(block, A=Windows(window.merged.operator))
            merged.prediction = prediction
            more: dict[str, Any] = {"review": vars(Review.of(merged, result.x[0], piece.slab, []))}
        else:
            again = functools.partial(self._backprojected, window)
            x, prediction = self._backprojected(window, block, settings.uncertainty)
            result, more = without_iterations(x), {"review": vars(Review.skipped())}
        if settings.uncertainty:
            noise = noise_map(block, result.x, prediction, self._plan.strength, again)
            more |= {"noise": self._own(noise, piece)}
        result = with_x(result, self._own(result.x, piece))
        if self._store.job is None:
            self._held[number] = result, more
        else:
            finished.save(self._file(number), self._plan.identity, result, **more)

    def _open(self, frames: range) -> tuple[OpenScan, dict[str, Any]]:
        """The frames, and what the steps find in their middle rows, which all their slabs share."""
        some, findings = self._framing.opened(frames, self._plan.findings), dict[str, Any]()
        if self._plan.thickness is not None:
            remove_folder(copy := self._store.staged / str(self._store.ranks.rank))
            some.stage(Disk(copy))
            some.corrected(some.rows[middle(len(some.rows))], findings)
        return some, findings

    def _solved(self, window: Window, slab: Slab) -> tuple[Result[Tensor], Reconstruct]:
        """The window's result, and a function that solves other data for it from there."""
        settings, plan = self._settings, self._plan
        assert plan.strength is not None and plan.coupling is not None
        frame = Corrected.of(window.frame(0))
        bounds = bounds_of(settings, frame, slab.solved if plan.thickness else None)
        how = plan.strength, PRESETS[settings.preset], settings.strength, bounds
        options: dict[str, Any] = {
            "stop": until_settled(pixel_noise(plan.strength), TOLERANCE, None)
        }
        options |= {k: v for k, v in settings.solver.items() if k in _PASSED_ON and v is not None}
        series, coupling = Series(window.A, window.sinogram, window.weights, *how), plan.coupling
        with watched(shown := dict(options), _USUAL_ITERATIONS):
            result = series.solve(coupling, **shown)

        def again(drawn: Corrected) -> tuple[Tensor, Tensor]:
            other = Series(window.A, drawn.sinogram, drawn.weights, *how)
            x = other.solve(coupling, result.x, **options).x
            return x, window.A(x)

        return result, again

    def _backprojected(
        self, window: Window, block: Corrected, is_projected: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Each frame's FBP, and the line integrals of smoothed copies if those are wanted."""
        x = filtered_backprojections(window.A, block.sinogram, block.weights, self._settings.filter)
        if not is_projected:
            return x, block.sinogram
        return x, window.A(torch.stack([smoothed(frame, math.inf, None) for frame in x]))

    def _own(self, x: Tensor, piece: Piece) -> Tensor:
        """The piece's own frames and slices, within any region."""
        x = x[as_slice(piece.kept, piece.solved.start)]
        if self._plan.thickness:  # A slab of one slice was solved as an image.
            x = x.view(len(x), -1, *x.shape[-2:])
        if (region := self._scan.region(x.shape[1:])) is not None:
            x = x[(slice(None), *map(as_slice, region.kept))]
        return (x[:, piece.slab.crop()] if self._plan.thickness else x).detach().cpu().clone()

    def _file(self, number: int) -> Path:
        return self._store.folder / f"tile-{number}.npz"

    def _load(self, number: int) -> Done:
        if self._store.job is None:
            return self._held[number]
        return finished.load(self._file(number), self._plan.identity)

    def summed_up(self, sample: Prepared) -> Solved:
        """Put the pieces together."""
        scan, plan, settings = self._scan, self._plan, self._settings
        parts = [
            (with_x(result, None), Review(**more["review"]))
            for result, more in map(self._load, range(len(self.pieces)))
        ]
        x = self._volume(lambda result, _: result.x)
        result = combined(x if self._store.job else x.whole(), [part for part, _ in parts])
        notes = [f"the result's first axis runs over the {self._framing.count} frames"]
        if len(self.pieces) > 1:
            notes.append(f"they were solved in {len(self.pieces)} pieces, to fit the memory")
        noise = self._volume(lambda _, more: more["noise"]) if settings.uncertainty else None
        blocks, choices = (
            Gathered(result, x, noise, parts, notes),
            recorded(scan, sample, plan, settings),
        )
        return summed_up(blocks, scan, sample, settings, Preview(None, sample), choices)

    def _volume(self, pick: Callable[..., Tensor]) -> Volume:
        """The series of what the function picks from all that each piece gave."""
        first = pick(*self._done(0))
        plane, is_stack = first.shape[-2:], self._plan.thickness is not None
        shape = (len(self._scan.rows), *plane) if is_stack else first.shape[1:]

        def read(frame: int, span: range) -> Tensor:
            out = torch.empty(len(span), *plane, dtype=first.dtype)
            for number, piece in enumerate(self.pieces):
                held = piece.slab.kept if is_stack else range(math.prod(shape[:-2]))
                if frame in piece.kept and (own := common(span, held)):
                    values = pick(*self._done(number))[frame - piece.kept.start].view(-1, *plane)
                    out[as_slice(own, span.start)] = values[as_slice(own, held.start)]
            return out

        return Volume((self._framing.count, *shape), first.dtype, read, True, is_series=True)
