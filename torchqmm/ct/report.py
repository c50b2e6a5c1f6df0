"""Report: the result, and what is written of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..io.reports.job import Job, Outcome
from ..io.volumes.formats import files_of
from ..io.volumes.plain import write_npy
from ..io.volumes.volume import Volume
from ..solvers.result import Image, Result, Status, combined
from ..tomography.presets import PRESETS
from .review import misfit
from .settings import Settings
from .showing import Showing
from .solved import Solved
from .verdict import contrast_kept, described, fit_of


@dataclass(frozen=True, repr=False, kw_only=True)
class Reconstructed(Result[Image]):
    """A `Result` that also says what was found.

    For a stack that was solved in slabs, `objective` is their sum, `history` is that of the one
    that took longest, and `x` is on the CPU. With an `output`, a large `x` is mapped to its file.

    Attributes:
        axis: The bin that the rotation axis falls on, before any binning.
        pixel_size: The width of a pixel of `x`.
        unit: The unit of lengths, if the scan has one.
        notes: Everything that was detected or assumed.
        warnings: Every reason to doubt the image. A sound scan of a whole object has none.
        weight: The absolute weight of total variation: that beside the sum of the squared
            residuals, each times the share of the light that its ray kept. FBP has none.
        quality: The image's noise, resolution and contrast, as `report.json` has them.
        noise: Each voxel's standard deviation, if `uncertainty` was asked for.
        choices: All that was chosen, as `report.json` has it. It is what `like` takes over.
    """

    axis: float | None
    pixel_size: float
    unit: str | None
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    weight: float | None = None
    quality: dict[str, Any] | None = None
    noise: Tensor | None = None
    choices: dict[str, Any] = field(default_factory=dict)


def report(
    channels: list[Solved],
    name: str,
    settings: Settings,
    job: Job | None,
    count: int,
    warnings: list[str],
) -> Outcome:
    """The outcome of those of `count` channels that were solved. Pictures show the middle one.

    The `warnings` are of the run as a whole.
    """
    shown = channels[len(channels) // 2]
    whole, notes, volume = shown.result, shown.notes, shown.volume
    if count > 1:
        volume = _stacked([channel.volume for channel in channels], count)
        whole = combined(volume if job else volume.whole(), [c.result for c in channels])
        notes = [
            f"the result's first axis runs over {count} channels; "
            f"the pictures and these notes are of channel {len(channels) // 2}",
            *notes,
        ]
    doubts = [*dict.fromkeys(warning for channel in channels for warning in channel.warnings)]
    doubts = [whole.status.message] * (whole.status != Status.CONVERGED) + warnings + doubts
    choices = replace(shown.choices, channels=[each.choices.channels[0] for each in channels])
    own = {key: shown.found[key] for key in ("axis", "pixel_size", "unit", "quality")}
    own |= {"weight": choices.weight, "choices": choices.plain()}
    noises = [channel.noise for channel in channels if channel.noise is not None]
    noise = None if len(noises) < count else _stacked(noises, count) if count > 1 else noises[0]
    own["noise"] = noise.whole() if noise is not None and job is None else None
    result = Reconstructed(**vars(whole), **own, notes=notes, warnings=doubts)
    if job is None:
        return Outcome(result, None, {})

    from ..io.reports.figures import save_mask, save_preview

    showing, like = Showing(shown, settings), settings.like
    pictures, are_whole = showing.previews()
    written = files_of(volume, settings.formats, settings.window)
    notes += written.notes
    result.choices["greys"] = showing.greys
    result.choices["window"] = written.report.get("window", like and like.window)
    files: dict[str, Callable[[Path], None]] = {
        **written.wanted,
        "report.html": lambda path: showing.page(name, result, notes, doubts, job).save(path),
        "preview.png": partial(save_preview, pictures),
    }
    omitted = written.others
    if noise is None:  # An earlier run's would not belong to this result.
        omitted["noise.npy"] = partial(write_npy, volume)
    else:
        files["noise.npy"] = partial(write_npy, noise)
    if PRESETS[settings.preset].segmenter:
        image = shown.volume.whole()
        files["segmentation.png"] = partial(save_mask, image > image.max() / 2)
    share, worst = misfit(shown.reviews)
    figures = shown.found | {"misfit": share, "residual_over_noise": worst.excess}
    if not settings.iterative:
        figures |= {"misfit": None} | dict.fromkeys(
            ("message", "diagnosis"), "FBP does not iterate"
        )
    figures |= {"weight": result.weight, "choices": result.choices}
    figures |= written.report | {"warnings": doubts, "notes": notes}
    resumable = any(channel.resumable for channel in channels)
    fit = fit_of([review for channel in channels for review in channel.reviews])
    clauses = described(volume), fit.words, contrast_kept(result.quality)
    summary, pictures = "; ".join(filter(None, clauses)), pictures if are_whole else {}
    return Outcome(result, None, files, figures, resumable, pictures, omitted, summary)


def _stacked(volumes: list[Volume], count: int) -> Volume:
    """The volumes as the channels of one. Those that an interruption left out are zero."""
    first = volumes[0]

    def read(channel: int, span: range) -> Tensor:
        if channel < len(volumes):
            return volumes[channel].read(0, span)
        return torch.zeros(len(span), *first.extent[2:], dtype=first.dtype)

    return first._replace(shape=(count, *first.shape), read=read, channels=True)
