"""What a report shows of a result: its page, and the pictures of its preview."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io.reports.cuts import choose_cuts, joined
from ..io.reports.job import Job
from ..io.reports.page import Page, default_window
from ..io.volumes.volume import Volume
from ..solvers.result import Result
from .preview import cuts_of, middle_planes
from .review import misfit
from .settings import Settings
from .solved import Solved
from .verdict import described, fit_of, patterns, quality_table, unit_of

_MOST_FRAMES = 24  # A page shows so many frames of a series.


class Showing:
    """The report's cuts through a result. Of a series, the middle frame stands for the rest.

    Attributes:
        greys: The values that are black and white.
    """

    def __init__(self, solved: Solved, settings: Settings) -> None:
        self._solved, self._settings, volume = solved, settings, solved.volume
        count = volume.extent[0] * volume.is_series
        shown = np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int).tolist()
        self._layers = max(2, len(shown)) if shown else solved.preview.layers
        self._frames = {k: cuts_of(volume, self._layers, k) for k in shown}
        self._middle = shown[len(shown) // 2] if shown else 0
        self._cuts = self._frames[self._middle] if shown else cuts_of(volume, self._layers)
        slabs = [review.fbp for review in solved.reviews]
        self._fbp = joined(slabs, self._cuts) if all(slabs) else None
        earlier = settings.like.greys if settings.like else None
        self.greys = earlier or [*default_window(self._cuts)]

    def previews(self) -> tuple[dict[str, Any], bool]:
        """The pictures by their titles, and whether they are whole images or only planes."""
        solved, fbp, title = self._solved, self._fbp, self._solved.preview.title
        method = "QMM" if self._settings.iterative else title or "FBP"
        x, is_series = solved.result.x, solved.volume.is_series
        if (
            isinstance(x, Tensor)
            and not is_series
            and (not fbp or solved.preview.whole is not None)
        ):
            pictures: dict[str, Any] = {method: torch.as_tensor(x).detach().cpu()}
            return {title: solved.preview.whole, **pictures} if title and fbp else pictures, True
        both = {title: fbp, method: self._cuts} if title and fbp else {method: self._cuts}
        if is_series:
            both = {f"frame {k}": self._frames[k] for k in (0, self._middle, max(self._frames))}
        shape = solved.volume.extent[1:]
        return {name: middle_planes(shape, v, self._layers) for name, v in both.items()}, False

    def page(
        self, name: str, result: Result[Any], notes: Sequence[str], warnings: list[str], job: Job
    ) -> Page:
        solved, volume = self._solved, self._solved.volume
        (_, worst), fit = misfit(solved.reviews), fit_of(solved.reviews)
        facts, reviewed = {"image": described(volume)}, len(worst.sinogram) > 0
        if reviewed:
            facts["status"] = f"{result.status} after {result.iterations} iterations"
            facts["residual"] = f"{worst.excess:.3g} times the noise"
        if solved.choices.weight is not None:
            facts["weight"] = f"{solved.choices.weight:.4g}"
        rows, note = quality_table(solved.found["quality"], volume, self._settings.iterative)
        return Page(
            title=name,
            shape=list(volume.extent[1:]),
            voxel=volume.voxel,
            unit=unit_of(volume),
            cuts=choose_cuts(volume.extent[1:], self._layers),
            result=self._cuts,
            fbp=self._fbp,
            noise=self._noise(solved.noise),
            frames=self._frames,
            frame_count=volume.extent[0] * volume.is_series,
            quality=rows,
            quality_note=note,
            window=(self.greys[0], self.greys[1]),
            uncorrected=solved.preview.uncorrected,
            changes=solved.preview.changes,
            residual=worst.sinogram if reviewed else None,
            fit=fit.words,
            fits_well=fit.is_noise,
            patterns=patterns(worst) if reviewed else [],
            warnings=[*dict.fromkeys([*warnings, *job.warnings])],
            notes=notes,
            facts=facts,
            curves=solved.found.get("materials", []),
            command=job.command,
            corner=volume.corner,
            origin=volume.origin,
        )

    def _noise(self, noise: Volume | None) -> list[Tensor] | None:
        """A series has no room for its own."""
        return None if noise is None or noise.is_series else cuts_of(noise, self._layers)
