"""Reconstruct a drawn scan, and hold the result against the truth and against plain FBP."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchqmm as tq
from scripts.gate.drawing import Case
from scripts.gate.flaws import FLAWS
from scripts.gate.scanner import Frames, section

MOST_HARM = 1.05  # A sound scan's error may be so many times that of FBP.
_GEOMETRY = "angles|distances|axis|moved|geometry|fit far better|tilt|displaced"
_CHANGED = "negated|count as taken|are aligned|moved back|turned upright"
_AXIS_ERROR = 0.5  # No scan states its axis. One that is found off by more bins is counted.


class Sound(NamedTuple):
    """What became of a sound scan. `true` says of each warning whether it names a real cause."""

    error: float
    error_of_fbp: float
    blames_geometry: bool
    changes_geometry: bool
    misses_axis: bool
    warnings: list[str]
    true: list[bool]

    @property
    def is_harmed(self) -> bool:
        return self.error > MOST_HARM * self.error_of_fbp


class Flawed(NamedTuple):
    """What became of a flawed scan. Warnings that the sound scan gets too are left out."""

    error: float
    outcome: str
    warnings: list[str]
    true: list[bool]


def reconstructed(frames: Frames, **options: Any) -> tq.ct.Reconstructed:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        frames.write(path := Path(folder, "scan.h5"))
        return tq.ct.reconstruct(path, **frames.options | options)


def plain_fbp(case: Case, frames: Frames, window: str) -> np.ndarray:
    """FBP in the true geometry, of the uncorrected views with their ends continued."""
    scanner, dark, pad = case.scanner, frames.darks.mean(0), case.scanner.bins
    lines = -np.log((frames.views - dark).clip(0.5) / (frames.flats.mean(0) - dark))
    lines = torch.from_numpy(np.pad(lines, [(0, 0), (0, 0), (pad, pad)], "edge")).float()
    angles, offset = np.radians(scanner.degrees), (scanner.bins - 1) / 2 - scanner.axis
    shape, bins = (scanner.rows, scanner.bins, scanner.bins), scanner.bins + 2 * pad
    if scanner.source is None:
        beam = tq.ParallelBeam(angles, bins, 1.0, offset)
    else:
        kind, size = (tq.ConeBeam, (scanner.rows, bins)) if shape[0] > 1 else (tq.FanBeam, bins)
        beam = kind(angles, size, 2.0, scanner.source, 2 * scanner.source, 2 * offset)
    A = tq.Projector(beam, shape, storage="matrix-free")
    return tq.fbp(A, lines.reshape(A.out_shape), window).numpy()


def error(case: Case, image: np.ndarray, any_way_up: bool = False) -> float:
    """The rms error after a fit of gain and offset, over the truth's standard deviation.

    It is taken inside the field of view, and of a volume in some slices clear of the ends.
    """
    scanner, side = case.scanner, image.shape[-1]
    slices = range(scanner.rows // 6, scanner.rows - scanner.rows // 6, 3)
    truth = np.stack([section(case.bodies, side, k - (scanner.rows - 1) / 2) for k in slices])
    inside = np.hypot(*np.indices((side, side)) - (side - 1) / 2) < 0.45 * scanner.bins
    found = np.asarray(image, float).reshape(-1, side, side)[slices]
    ways = [np.rot90(v, k, (1, 2)) for v in (found, found.swapaxes(1, 2)) for k in range(4)]
    likeness = max(
        np.corrcoef(way[:, inside].ravel(), truth[:, inside].ravel())[0, 1]
        for way in (ways if any_way_up else ways[:1])
    )
    return float(np.sqrt(1 - max(0, np.nan_to_num(likeness)) ** 2))


def judge_sound(case: Case) -> Sound:
    result = reconstructed(frames := case.sound())
    said = " ".join(result.notes + result.warnings)
    return Sound(
        error(case, result.x.numpy()),
        min(error(case, plain_fbp(case, frames, window)) for window in ("ramp", "hann")),
        any(re.search(_GEOMETRY, warning) for warning in result.warnings),
        bool(re.search(_CHANGED, said)),
        abs(result.axis - case.scanner.axis) > _AXIS_ERROR,
        result.warnings,
        [bool(re.search(_real_causes(case), warning)) for warning in result.warnings],
    )


def judge_flawed(case: Case, sound: Sound) -> Flawed:
    """A flaw is mended if the error is at most 1.5 times the sound scan's, and 0.02 more."""
    try:
        result = reconstructed(case.flawed())
    except ValueError as refusal:
        is_true = bool(re.search(FLAWS[case.flaw].cause, str(refusal)))
        return Flawed(1.0, "warned", [str(refusal)], [is_true])
    found = error(case, result.x.numpy(), any_way_up=True)
    known = {_without_numbers(warning) for warning in sound.warnings}
    new = [warning for warning in result.warnings if _without_numbers(warning) not in known]
    outcome = "mended" if found <= 1.5 * sound.error + 0.02 else "warned" if new else "silent"
    causes = f"{FLAWS[case.flaw].cause}|{_real_causes(case)}"
    return Flawed(found, outcome, new, [bool(re.search(causes, warning)) for warning in new])


def _real_causes(case: Case) -> str:
    """A regular expression for what a warning may rightly say of the scan, even if it is sound."""
    scanner = case.scanner
    causes = {
        "hardening": scanner.tube,
        "scatter": scanner.scatter,
        "metal": case.family == "assembly",
        "wider than the field": case.zoom > 1,
    }
    return "|".join(name for name, present in causes.items() if present) or "$^"


def _without_numbers(warning: str) -> str:
    return re.sub(r"[\d.]+", "", warning)
