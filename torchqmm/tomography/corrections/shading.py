"""Leave out views that are blank, or that a shutter or a rig's post has shaded."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import torch

from ...naming import named
from ..scan import skipped_views
from ..sinograms import quantile
from ..step import Block, Step
from .normalization import NO_LOGARITHM, Kind, kind_of

_CELLS = 64  # A view is averaged over so many stretches of bins.
_DEEP = math.log(4)  # A shade takes at least three quarters of the light.
_NARROWEST, _WIDEST = 0.1, 0.6  # It falls on a share of the view between these, or more, at once.
_FAST = 4  # No part of an object crosses so many widths of the detector in a radian.
_SUDDEN = 5  # It changes the view's mean by so many times what the views before it did.
_DARKEST = 1e-3  # All that has under this share of the beam counts as equally dark.
_USABLE = math.log(50)  # A long run of views that are not dimmed by more is only a lower dose.
_LEFT_OVER = 0.3  # If the rest of a view is darker by so much, not all of its shade was found.


@dataclass(frozen=True)
class Shading(Step):
    """Make NaN of shaded rays, so that they get weight zero. The test is our own.

    A shade falls on much of the detector from one view to the next, and leaves it as suddenly. A
    plate that turns edge-on darkens the views by degrees, and metal crosses them slowly.
    """

    kind: Kind
    needs_geometry = False

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        if sample.scan.matrix is not None or (depths := self._depths(sample.spread())) is None:
            return None
        seen = np.flatnonzero(np.isfinite(depths).all(1))
        if len(seen) < 8:
            return None
        shade = np.zeros(depths.shape, bool)
        shade[seen] = _shade(depths[seen], sample.geometry.angles[seen])
        views = np.flatnonzero(shade.any(1))
        return {"views": views.tolist(), "cells": shade[views].tolist()} if len(views) else None

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        count, _, bins = block.sinogram.shape
        if (blank := _blank(block)).any():
            block.sinogram = block.sinogram.masked_fill(blank[:, None, None], torch.nan)
        if (unasked := int(blank.sum()) - skipped_views(block.scan)) > 0:
            block.warnings.append(
                f"{unasked} of the {count} views are blank, and are left out: "
                "check that the scan was copied whole"
            )
        if found is None:
            return
        cells, views = torch.tensor(found["cells"]), found["views"]
        shaded = torch.zeros(count, 1, bins, dtype=torch.bool)
        shaded[views, 0] = cells[:, torch.arange(bins) * cells.shape[1] // bins]
        block.sinogram = block.sinogram.masked_fill(shaded.to(blank.device), torch.nan)
        first, last = np.degrees(block.geometry.angles[[views[0], views[-1]]]) % 360
        block.warnings.append(
            f"{len(views)} of the {count} views, from {first:.4g}° to {last:.4g}°, are shaded, as "
            f"by a shutter or a post. Their shaded rays are left out; {named('skip_views')} "
            "leaves out more"
        )

    def _depths(self, some: Block) -> np.ndarray | None:
        """The logarithm of how much light each cell of each view lacks. A blank view is NaN."""
        values, (count, _, bins) = some.sinogram, some.sinogram.shape
        if bins < 16 or not values.isfinite().any():
            return None
        if kind_of(self.kind, some.scan, values) == "counts":
            light = (values - some.dark) / (1 if (beam := some.beam) is None else beam)
        elif quantile(values, 0.99) < NO_LOGARITHM:
            light = values.neg().exp()
        else:
            return None
        lines = light.nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(1).cpu().double()
        lines[_blank(some).cpu()] = torch.nan
        if not lines.isfinite().any() or (bright := float(quantile(lines, 0.95))) <= 0:
            return None
        cells = min(_CELLS, bins // 2)
        sums, sizes = (
            lines.new_zeros(count, cells).index_add_(1, torch.arange(bins) * cells // bins, each)
            for each in (lines.nan_to_num(0), lines.isfinite().double())
        )
        means, known = (sums / sizes / bright).numpy(), sizes.numpy() > 0
        for line, own in zip(means, known, strict=True):
            if own.any() and not own.all():
                line[:] = np.interp(np.arange(cells), np.flatnonzero(own), line[own])
        # With few photons a cell may get none, which is no shade.
        changes = np.abs(np.diff(means[known.any(1)], axis=0))
        noise = np.percentile(np.median(changes, 0), 25) if len(changes) else 0
        return -np.log(np.maximum(means, np.clip(noise, _DARKEST, 0.05)))


def _blank(block: Block) -> torch.Tensor:
    """A view that was never written is all zero, in rows where the others are not."""
    some = block.sinogram[:, :: len(block.detector.rows) // 4 + 1]
    blank = (some.nan_to_num(0) == 0).flatten(1).all(1)
    return blank & (some.shape[2] > 8) & ~blank.all()


def _shade(depths: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Which cells of which views are shaded."""
    count, shade = len(depths), np.zeros(depths.shape, bool)
    forward = list(_runs(depths, angles))
    backward = [range(count - r.stop, count - r.start) for r in _runs(depths[::-1], angles[::-1])]
    runs = forward + [run for run in backward if run.start == 0]
    is_clear = np.ones(count, bool)
    for run in runs:
        is_clear[max(0, run.start - 1) : run.stop + 1] = False  # These may have a sliver.
    for run in runs if is_clear.any() else ():
        clear = np.flatnonzero(is_clear)
        beside = depths[[*clear[clear < run.start][-1:], *clear[clear >= run.stop][:1]]]
        if len(run) > count / 3 and (depths[run] - beside.mean(0)).mean(1).max() < _USABLE:
            continue
        deepest = scipy.ndimage.maximum_filter1d(beside.max(0), 5)
        for view in range(max(0, run.start - 1), min(count, run.stop + 1)):
            cells = depths[view] > deepest + _DEEP
            if view not in run and not (cells[0] or cells[-1]):
                continue
            cells = scipy.ndimage.binary_dilation(cells, iterations=2)
            excess = (depths[view] - beside.mean(0))[~cells]
            shade[view] |= cells | (cells.mean() > 0.75 or excess.mean() > _LEFT_OVER)
    return shade


def _runs(depths: np.ndarray, angles: np.ndarray) -> Iterator[range]:
    """The runs of views that darken suddenly, and brighten as suddenly unless the scan ends."""
    count, means = len(depths), depths.mean(1)
    steps, widened = np.diff(means), scipy.ndimage.maximum_filter1d(depths, 3)
    least = np.clip(_FAST * np.abs(np.diff(angles)), _NARROWEST, _WIDEST)
    darkens = (depths[1:] > widened[:-1] + _DEEP).mean(1) > least
    brightens = (depths[:-1] > widened[1:] + _DEEP).mean(1) > least
    usual, stop = np.median(np.abs(steps)), 0
    for clear in np.flatnonzero(darkens):
        before = np.abs(steps[max(0, clear - 3) : clear])
        if clear < stop or steps[clear] < _SUDDEN * max(usual, min(before, default=0)):
            continue
        back = np.flatnonzero(means[clear + 1 :] < means[clear] + steps[clear] / 2)
        end = clear + 1 + back[0] if len(back) else count
        if end == count or brightens[max(clear + 1, end - 2) : end + 1].any():
            yield range(clear + 1, stop := end)
