"""Put the blur of the source and the detector in the model."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import torch

from ...naming import named
from ...spans import as_slice
from ..estimation.widths import blur_of_edges, blur_of_noise
from ..options import option
from ..physics.blurring import BlurredProjector, Blurs, detector_filter
from ..sinograms import fill_gaps, in_pieces
from ..small_slice import SmallSlice
from ..step import Block, Step

_SHARP = 0.3  # A sampled Gaussian that is narrower than this changes nothing.
_DARKEST = 0.2  # Where photons are few, whitening leaves a ray at least this share of its light.


@dataclass(frozen=True)
class Blur(Step):
    """Whiten the noise that a scintillator has correlated, and blur the projector by the rest.

    A stated width is that of all the blur. How much of it is the scintillator's, the noise shows.
    """

    blur: float | Literal["auto", "off"] = option(
        "off",
        "model the source's and the detector's blur: auto, or its sigma in pixels after binning",
        "SIGMA",
        ge=0,
        le=20,
    )
    delta_beta: Any = None
    needs_geometry = False

    def __post_init__(self) -> None:
        is_width = isinstance(self.blur, Real) and 0 <= float(self.blur) <= 20
        if not (self.blur in ("auto", "off") or (is_width and self.blur is not True)):
            raise ValueError(
                f"{named('blur')} is auto, off, or a sigma from 0 to 20 pixels; not {self.blur!r}"
            )
        if self.delta_beta and self.blur not in ("off", 0):
            raise ValueError(
                f"{named('blur')} would undo the smoothing of {named('delta_beta')}: drop one"
            )

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        if self.blur in ("off", 0):
            return None
        if sample.scan.matrix is not None:
            raise ValueError(f"a scan that brings its own matrix takes no {named('blur')}")
        of_noise = blur_of_noise(*sample.data_of(sample.middle_rows()))
        (detector, floor), total = of_noise or (0.0, 1.0), self.blur
        if isinstance(total, str):
            small = SmallSlice.of(sample, sample.geometry.bins, rows=1)
            of_edges = small and blur_of_edges(small)
            total, seen = max(detector, of_edges or 0), of_edges is not None
        else:
            total = float(total)
            detector, seen = min(detector, total), True
        source = math.sqrt(total**2 - detector**2)
        return {"blurs": [detector, source * (source > _SHARP), floor], "edges": seen}

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        across = Blurs(*found["blurs"])
        if not found["edges"]:
            block.warnings.append(
                "no edge shows the source's blur, so only what the noise shows is modelled: "
                f"give the whole width as {named('blur')}"
            )
        if (total := math.hypot(*across[:2])) < _SHARP:
            block.notes.append(f"no blur of over {_SHARP} pixels is known, so none is modelled")
            return
        block.notes.append(
            f"modelled a blur of sigma {total:.2f} pixels: {across.detector:.2f} that correlates "
            f"the noise, as a scintillator's does, and {across.source:.2f} that does not"
        )
        block.facts.models_blur = True
        # One row shows no blur down the detector.
        aspect = block.geometry.bin_size / block.geometry.row_size * (block.detector.height > 1)
        whitening, left = zip(across.scaled(aspect).taps(), across.taps(), strict=True)
        if across.detector:
            _whiten(block, *whitening)
        if max(map(len, left)) > 1:
            block.projector = BlurredProjector(block.projector, left)


def _whiten(block: Block, down: Any, across: Any) -> None:
    """Filter the light, on which the blur acts, and not its logarithm."""
    own, wide = block.detector.rows, block.with_halo(len(down) // 2)
    if own.step > 1:  # These rows are not neighbours, and are only looked at.
        wide, down = own, down[:1] ** 0
    sinogram, weights = block.data_of(wide)
    rows = as_slice(own, wide.start) if own.step == 1 else slice(None)
    whitening, out = detector_filter(sinogram.shape[1:], down, across, rows), []
    for some in in_pieces(sinogram, 0):
        light = fill_gaps(sinogram[some], weights[some]).clamp(-60, 60).neg_().exp_()
        out.append(whitening(light).clamp_(min=_DARKEST * light[:, rows]).log_().neg_())
    block.sinogram, block.facts.weights_are_counts = torch.cat(out), False
