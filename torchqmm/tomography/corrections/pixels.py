"""Set aside the detector's pixels that measure nothing: gaps between modules, and shaded ends."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...naming import named
from ..scan import crosses_slices
from ..sinograms import nearest_valid, quantile
from ..step import Block, Step
from .normalization import NO_LOGARITHM, Kind, kind_of
from .saturation import Ceiling, find_ceiling, is_at

_FEWEST_VIEWS, _ENOUGH_VIEWS = 8, 48  # So many show that a pixel does not change.
_JUMP = 3  # A gap's edges are so many times as steep as the views beside it.
_UNLIT = 0.05  # A pixel whose flat has under this share of its row's beam is shaded.
_UNLIT_ROW = 0.01  # So is a row with under this share of the scan's beam, if it is all noise.
_SHADE, _OPEN = 0.15, 0.7  # At a slit the beam leaps from under one share to over the other.
_NOISIER = 3  # Counts in the beam are so many times as noisy as those behind a slit.
_NOISIER_LOGARITHMS = 8  # Logarithms behind a slit are so many times as noisy as those beside it.


@dataclass(frozen=True)
class DeadPixels(Step):
    """Make NaN of marked values, of gaps, and of pixels that get no beam. The tests are our own.

    This comes before anything is measured on the values, since one mark can outweigh them all.
    """

    kind: Kind
    needs_geometry = False

    def estimate(self, sample: Block) -> dict[str, Any]:
        some = sample.spread()
        values, ceilings = _without_marks(some.sinogram, some.flat, [])
        if ceilings and values.isnan().all():
            raise ValueError(
                f"every ray is saturated at {ceilings[0].top:.6g}: use a shorter exposure"
            )
        values = values.masked_fill(_gaps(values), torch.nan)
        beam, level = some.beam, 0.0
        if beam is not None and (lit := beam[values.isfinite().any(0) & (beam > 0)]).numel():
            level = float(quantile(lit, 0.9))
            values = values.masked_fill(_unlit(beam, values, level), torch.nan)
        is_stated = self.kind != "auto" or bool(some.scan.kind) or beam is not None
        kind = kind_of(self.kind, some.scan, values)
        if kind == "counts":
            values = (values - some.dark) / (1 if beam is None else beam)
        lines = values[:: len(values) // (4 * _ENOUGH_VIEWS) + 1].nanmean(1)
        ends = _shaded_ends(lines, kind, is_stated)
        return {"ceilings": [*map(list, ceilings)], "beam": level, "ends": ends}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        known = [Ceiling(*each) for each in found.get("ceilings", ())]
        values = _without_marks(block.sinogram, block.flat, known)[0]
        if values is not block.sinogram:
            count = int((values.isnan() & ~block.sinogram.isnan()).sum())
            block.notes.append(
                f"{count} values are the detector's largest, which marks a gap or an overflow"
            )
        if (gaps := _gaps(values)).any():
            block.notes.append(
                f"{int(gaps.sum())} pixels are the same in every view, as in a gap between modules"
            )
        shaded, (first, last) = torch.zeros_like(gaps), found["ends"]
        if (beam := block.beam) is not None:
            shaded = _unlit(beam, values, found["beam"]) & ~gaps
        shaded[:, :first] = shaded[:, shaded.shape[1] - last :] = True
        if shaded.any():
            block.notes.append(
                f"{int(shaded.sum())} pixels are shaded or dead, and get next to no beam; "
                f"{named('bins')} crops the detector"
            )
        dead = gaps | shaded
        block.sinogram = values.masked_fill(dead, torch.nan) if dead.any() else values
        lines = block.sinogram[:: len(values) // _FEWEST_VIEWS + 1]
        is_stack = not crosses_slices(block.scan)
        if is_stack and block.detector.height > 1 and lines.isnan().all(2).all(0).any():
            block.warnings.append(
                "some detector rows measure nothing, as in a gap between modules or behind a slit: "
                f"their slices are no data, and {named('slices')} leaves them out"
            )


def _without_marks(
    values: Tensor, flat: Tensor | None, known: list[Ceiling]
) -> tuple[Tensor, list[Ceiling]]:
    """The values, with NaN where they or their flat hold a mark, and the ceilings that they have.

    Those that are `known` of the whole scan hold here too. A block may have a mark of its own.
    """
    met: list[Ceiling] = []
    for number in range(2):  # The views and the flat may have different marks.
        ceiling = known[number] if number < len(known) else find_ceiling(values, flat)
        if ceiling is None:
            break
        met.append(ceiling)
        if not ceiling.is_mark:
            break
        marked = is_at(values, ceiling)
        if flat is not None:
            marked |= is_at(flat, ceiling)
            flat = flat.masked_fill(is_at(flat, ceiling), torch.nan)
        values = values.masked_fill(marked, torch.nan) if marked.any() else values
    return values, met


def _gaps(values: Tensor) -> Tensor:
    """The pixels of the stretches that hold one value in all views, and are cut off by cliffs.

    Air without noise is constant too, but a shadow sets in gently beside it, or only at one side.
    """
    some, bins = values[:: len(values) // _ENOUGH_VIEWS + 1], values.shape[2]
    usual, count = some.nanmedian(0).values, some.isfinite().sum(0)
    fixed = ((some == usual).sum(0) > 0.9 * count) & (count >= _FEWEST_VIEWS)
    if not fixed.any() or fixed.all():
        return torch.zeros_like(fixed)
    left, right = nearest_valid(~fixed)
    steps = some.diff().abs_().nanmean(0)

    def at(image: Tensor, places: Tensor) -> Tensor:
        return image.gather(1, places.clamp(0, image.shape[1] - 1))

    cliffs = torch.minimum(at(steps, left), at(steps, right - 1))
    is_cut_off = cliffs > _JUMP * (at(steps, left - 1) + at(steps, right)) / 2
    is_level = (at(usual, left + 1) == usual) & (at(usual, right - 1) == usual)
    is_inside = (left >= 0) & (right < bins)
    return fixed & ((is_inside & is_level & is_cut_off) | (usual == -1) | (usual == -2))


def _unlit(beam: Tensor, values: Tensor, level: float) -> Tensor:
    """The pixels in which the flat field shows no beam. A faint beam that is smooth is kept."""
    beam = beam.masked_fill(values[:: len(values) // _FEWEST_VIEWS + 1].isnan().all(0), torch.nan)
    bright = beam.nanquantile(0.9, 1, keepdim=True)
    is_noise = beam.diff().abs().nanmean(1, keepdim=True) > 0.2 * bright
    return (beam < _UNLIT * bright) | (is_noise & (bright < _UNLIT_ROW * level))


def _shaded_ends(lines: Tensor, kind: Kind, is_stated: bool) -> list[int]:
    """How many bins at each end lie behind a slit, going by the views alone.

    Slits make counts look like logarithms, with low ends. So that `kind` is doubted unless stated.
    """
    bins = lines.shape[1]
    lines = lines[lines.isfinite().any(1)]
    live = np.flatnonzero(lines.isfinite().sum(0).cpu().numpy() >= _FEWEST_VIEWS)
    if len(live) < 32:
        return [0, 0]
    lines = lines[:, live].double()
    low, high = lines.nanquantile(lines.new_tensor([0.1, 0.9]), 0).cpu().numpy()
    noise = lines.diff(dim=0).abs().nanmedian(0).values.cpu().numpy()
    ends = []
    for way, places in ((1, live), (-1, bins - 1 - live[::-1])):
        count = 0
        if kind == "counts" or (not is_stated and high.max() > NO_LOGARITHM):
            count = _behind_slit(low[::way], high[::way], noise[::way], kind == "counts")
        if kind == "integrals" and not count:
            count = _noisy_end(noise[::way])
        ends.append(int(places[count]) if count else 0)
    return ends


def _behind_slit(low: np.ndarray, high: np.ndarray, noise: np.ndarray, are_counts: bool) -> int:
    """How many of the first bins are dark in all views, up to a sharp edge with the beam beyond.

    A dense wall there would have a slope inside it. `low` and `high` bound each bin's values.
    """
    bright, reach = np.percentile(high, 95), 2 + len(high) // 64
    dark = int(np.argmax(high > _SHADE * bright))
    beyond = slice(dark + reach, dark + reach + max(4, reach))
    if not (bright > 0 and 0 < dark < len(high) / 3):
        return 0
    level = np.median(high[beyond])
    if level < _OPEN * bright or high[dark : beyond.start].max() < _OPEN * level:
        return 0
    is_beam = np.median(noise[beyond]) > _NOISIER * np.median(noise[:dark])
    is_steady = np.median(low[beyond]) > _OPEN * level
    if not (are_counts or (is_beam and is_steady)):
        return 0
    return dark + int(np.argmax(high[dark:] > (1 + _OPEN) / 2 * level))  # With the penumbra.


def _noisy_end(noise: np.ndarray) -> int:
    """How many of the first bins hold logarithms of nothing but noise, up to a sharp edge."""
    third = len(noise) // 3
    count = int(np.argmax(noise < np.median(noise[:3]) / 3))
    if not 0 < count < third:
        return 0
    beside = max(np.median(noise[count : count + 4]), np.median(noise))
    return count if np.median(noise[:count]) > _NOISIER_LOGARITHMS * beside > 0 else 0
