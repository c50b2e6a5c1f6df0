"""Cut a scan into frames, and correct a few of them at a time in one geometry."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..naming import named
from ..tomography.calibration.angles import Angles
from ..tomography.calibration.consistency import Consistency
from ..tomography.calibration.orbit import Orbit
from ..tomography.physics.blurring import blurred_like
from ..tomography.preparation import Prepared, facts_of, lasting_findings
from ..tomography.projector import Projector, has_fbp
from ..tomography.scan_geometry import gaps_between
from ..tomography.series.coupling import FrameProjector
from .opening import OpenScan
from .settings import Settings

_FEWEST_VIEWS = 2
_WIDEST_GAP = math.pi / 2  # A frame with a wider gap between its views lacks most directions.
# What these steps find holds for every frame. The others go by each window's own views.
_LASTING = ["Curvature", "Lean", "Axis", "PhaseRetrieval", "Grid"]
_LASTING += ["Blur", "BeamHardening", "Materials", "Negatives"]


class Window(NamedTuple):
    """Some rows of consecutive frames, corrected.

    Attributes:
        A: Their projector.
        sinogram: Their line integrals, frame after frame.
        weights: Those of the line integrals. A ray through air has weight one.
        merged: The same views as one scan of a sample that does not change.
    """

    A: FrameProjector
    sinogram: Tensor
    weights: Tensor
    merged: Prepared

    def frame(self, number: int) -> Prepared:
        """One of the frames by itself, counted within the window."""
        sinogram, weights = (self.A.by_frame(v)[number] for v in (self.sinogram, self.weights))
        facts = dataclasses.replace(facts_of(self.merged), air_weight=1.0)
        own: Any = {"operator": self.A.projectors[number], "sinogram": sinogram, "weights": weights}
        return dataclasses.replace(self.merged, **own, _facts=facts)


class Framing:
    """A scan as equal runs of views.

    Attributes:
        count: How many frames it has.
        length: How many views each has.
        shape: That of each one's image, unless the detector turns out to be offset.
        notes: What was assumed.
        warnings: Of frames whose own views cannot show them.
    """

    def __init__(self, scan: OpenScan, settings: Settings) -> None:
        assert settings.frames is not None
        if scan.prepared or (A := scan.outline()) is None or not has_fbp(A):
            raise ValueError(
                f"{named('frames')} needs the views of a circular scan as they were taken, and not "
                "a helix, a matrix or a prepared scan"
            )
        self.shape = (len(scan.rows), *A.in_shape[-2:]) if scan.stacked else A.in_shape
        self._scan, self._settings, self._views = scan, settings, scan.views
        self.count, (self.length, spare) = settings.frames, divmod(len(scan.views), settings.frames)
        if self.length < _FEWEST_VIEWS or spare > 1:
            raise ValueError(
                f"{len(scan.views)} views do not make {self.count} equal frames: change "
                f"{named('frames')}, or choose the views with {named('views')}"
            )
        self.notes = [f"{self.count} frames of {self.length} views each"]
        self.notes += ["the last view belongs to no frame, and is dropped"] * spare
        self.warnings = self._unseen()

    def _unseen(self) -> list[str]:
        """The other frames fill in what a frame does not see, and no residual shows that."""
        angles, skipped = (
            each[: self.count * self.length].reshape(self.count, -1)
            for each in (self._scan.angles(), self._scan.skipped())
        )
        found = []
        if empty := np.flatnonzero(skipped.all(1)).tolist():
            found.append(
                f"{named('skip_views')} leaves no view in frame {', '.join(map(str, empty))}, "
                "counting from 0, so nothing in it was measured: do not use that frame"
            )
        gaps = gaps_between(angles, math.pi).max(1)
        if (gap := float(np.median(gaps))) > _WIDEST_GAP:
            found.append(
                f"a frame's views leave out {math.degrees(gap):.0f}° of a half turn, so what "
                f"changes is smeared, in space and in time: use fewer {named('frames')}"
            )
        return found

    def calibrate(self, rows: range, most: int) -> tuple[dict[str, Any], Prepared]:
        """What holds for all frames, from those rows of the first turn; and that, corrected.

        The sample changes least in so few frames, of which there are at `most` so many. Views are
        not shifted unless that was asked for, since that would take the sample's motion out.
        """
        angles = self._scan.angles()[: self.count * self.length]
        step = float(np.median(np.abs(np.diff(np.unwrap(angles))))) * self.length
        frames = range(min(self.count, most, math.ceil(2 * math.pi / max(step, 1e-9) - 0.1) or 1))
        scan, findings = self._open(frames, {}, None), dict.fromkeys([Consistency.key()])
        sample = scan.corrected(rows, findings)
        found = lasting_findings(findings, _LASTING)
        given, mended = (findings.get(step.key()) or {} for step in (Angles, Orbit))
        if "radians" in mended:
            is_reversed = np.allclose(mended["radians"], np.negative(given["radians"]))
            found["direction"] = "reversed" if is_reversed else "given"
            if not is_reversed:
                sample.warnings = [
                    each for each in sample.warnings if each not in mended["warnings"]
                ]
                sample.warnings.append(
                    f"the angles do not fit the first views, but are kept: check {named('angles')}"
                )
        return found, sample

    def opened(self, frames: range, calibration: dict[str, Any]) -> OpenScan:
        """Those frames as a scan, which is corrected in the geometry of that calibration."""
        steps = {"check": False, "direction": calibration.get("direction", "given")}
        return self._open(frames, steps, calibration)

    def window(self, scan: OpenScan, rows: range, findings: dict[str, Any]) -> Window:
        """Those rows of the frames that were `opened`. `findings` are those of the same frames."""
        merged = scan.corrected(rows, findings)
        scan.forget()
        A, count = merged.operator, len(scan.views) // self.length
        assert isinstance(A, Projector)
        # A view that only closes a turn has been dropped. Another stands in for it, unweighted.
        places = np.full(count * self.length, -1)
        places[findings[Angles.key()]["views"]] = range(len(merged.sinogram))
        by_frame = np.sort(places.reshape(count, -1))
        is_there = torch.from_numpy(by_frame >= 0).view(-1, *[1] * (merged.weights.ndim - 1))
        by_frame = np.where(by_frame >= 0, by_frame, by_frame[:, -1:])
        grid, budget = (A.in_shape, A.pixel_size, A.model), A.memory_budget / count
        projectors = [
            blurred_like(A, Projector(A.geometry[views], *grid, memory_budget=budget))
            for views in by_frame
        ]
        sinogram, weights = (v[by_frame.ravel()] for v in (merged.sinogram, merged.weights))
        weights *= is_there.to(weights) / facts_of(merged).air_weight
        return Window(FrameProjector(projectors).to(sinogram), sinogram, weights, merged)

    def _open(
        self, frames: range, steps: dict[str, Any], adopted: dict[str, Any] | None
    ) -> OpenScan:
        views = self._views[frames.start * self.length : frames.stop * self.length]
        steps = self._settings.steps | {"align": bool(self._settings.steps.get("align"))} | steps
        settings = dataclasses.replace(self._settings, steps=steps)
        return self._scan.some_views(views, settings, adopted)
