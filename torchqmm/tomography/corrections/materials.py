"""Model the tube's spectrum and the scatter, for an object of a few materials."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import scipy.ndimage
import torch

from ...naming import named
from ...progress import Phase, reporting
from ...solvers.selection import estimate_broad_noise
from ..estimation.confirming import held_out_errors
from ..estimation.shadows import Shadows, spread_over
from ..estimation.spectrum import Fitted, Given, fit
from ..options import option
from ..physics.beam import Beam
from ..physics.composition import MOST_MATERIALS, Composition, find_levels
from ..physics.linearizing import linearized
from ..physics.polychromy import Polychromy
from ..physics.scatter import Sampling, at_ends, primary, taken_for_air
from ..sinograms import is_truncated, quantile
from ..small_slice import SmallSlice
from ..step import Block, Step
from ..windows import Windows
from .cupping import look_for_cupping

_SIZES = 160, 256  # The slice that is fitted has half of the scan's bins, but within these limits.
_DEEPER = 1.25  # A row whose shadows are so many times deeper than the middle's holds metal.
_HAZY = 0.1  # Scatter may lift the air by this share of the usual shadow.
_TEXTURED = 0.03  # One material that stays so uneven is fitted again, on twice as many bins.
_METAL = 2.5  # By default, a material must be so many times denser than the host.
# A model must leave under the first share of the unevenness. One that was asked for needs no other
# evidence if it leaves under the second.
_HELPS, _PLAINLY = 0.8, 0.5
# It must leave under these shares of the error in held-out views: by default, and on request.
_CONFIRMS, _ALLOWS = 0.9, 1.2


@dataclass(frozen=True)
class Materials(Step):
    """Fit a model to one slice, and turn every block's data into linear ones by it.

    Unasked, it acts only on streaks from dense parts, and only if held-out views confirm it. A band
    has no guide image, so it only loses its scatter. Whoever holds all the bands then calls
    `linearized` with `Facts.polychromy`.
    """

    materials: int | Literal["auto", "off"] | None = option(
        None,
        "model the tube's spectrum and scatter, for at most N materials (1 to 3), or auto, or off; "
        "default: where metal casts streaks",
        "N",
        ge=1,
        le=3,
    )
    beam_hardening: Any = ()
    delta_beta: Any = None
    device: torch.device | str = "cpu"
    needs_geometry = False

    def __post_init__(self) -> None:
        allowed = None, "auto", "off", *range(1, MOST_MATERIALS + 1)
        if self.materials not in allowed or self.materials is True:
            raise ValueError(
                f"{named('materials')} is auto, off, or a number from 1 to {MOST_MATERIALS}; "
                f"not {self.materials!r}"
            )
        if self._is_asked_for and self.beam_hardening:
            raise ValueError(
                f"{named('materials')} and {named('beam_hardening')} correct the same fault: "
                "drop one of them"
            )

    @property
    def _is_asked_for(self) -> bool:
        return self.materials not in (None, "off")

    def estimate(self, sample: Block) -> dict[str, Any] | None:
        if self.materials == "off" or self.beam_hardening:
            return None
        if sample.scan.matrix is not None:
            return self._declined("this scan brings a matrix in place of a geometry")
        if not (self._is_asked_for or (sample.facts.geometry_is_trusted and not self.delta_beta)):
            return None
        size, row = _size_for(sample), _row_with_metal(sample)
        if (small := SmallSlice.of(sample, size, around=row)) is None:
            return self._declined("the fit needs a circular half turn, and 16 views and bins")
        if is_truncated(small.sinogram - _HAZY * quantile(small.sinogram, 0.75)):
            return self._declined("the fit needs the whole object in every view, with air at zero")
        if not (self._is_asked_for or _has_streaks(small)):
            return None
        with torch.no_grad(), Phase("fitting the materials", 1), reporting(False):
            shadows = Shadows.of(sample)
            most = MOST_MATERIALS if self.materials in (None, "auto") else int(self.materials or 0)
            fitted = fit(small, shadows, most)
            if self._is_asked_for and size < sample.geometry.bins and _may_be_porous(fitted):
                small = SmallSlice.of(sample, 2 * size, around=row) or small
                fitted = fit(small, shadows, most)
            return self._judged(sample, small, shadows, fitted)

    @classmethod
    def lasting(cls, found: dict[str, Any] | None) -> dict[str, Any] | None:
        if found is None or "declined" in found:
            return None
        return {name: found.get(name) for name in ("cutoff", "composition", "scatter")}

    def adopt(self, sample: Block, earlier: dict[str, Any] | None) -> dict[str, Any] | None:
        """The spectrum and the shares of scatter are the earlier ones. The levels are its own."""
        if earlier is None:
            return None
        known = Composition(**earlier["composition"])
        given = Given(Beam(earlier["cutoff"]), known, earlier["scatter"])
        if sample.scan.matrix is None and (
            small := SmallSlice.of(sample, _size_for(sample), around=_row_with_metal(sample))
        ):
            with torch.no_grad(), Phase("fitting the materials", 1), reporting(False):
                shadows = Shadows.of(sample)
                if fitted := fit(small, shadows, len(known.levels), given):
                    return _stored(fitted, sample, small, shadows)
        return {"declined": "the earlier result's model could not be fitted to this scan"}

    def _judged(
        self, sample: Block, small: SmallSlice, shadows: Shadows, fitted: Fitted | None
    ) -> dict[str, Any] | None:
        """What the plan is to keep: the model, if it helps."""
        if fitted is None:
            return self._declined("no material has a part that is thick enough, and clear of noise")
        found = _stored(fitted, sample, small, shadows)
        if not fitted.after < _HELPS * fitted.before:
            return self._declined(
                f"the model helps too little: the main material is uneven by {fitted.after:.1%} "
                f"with it, and by {fitted.before:.1%} without"
            )
        is_one = len(fitted.composition.levels) == 1
        if self._is_asked_for and (is_one or fitted.after < _PLAINLY * fitted.before):
            return found
        if is_one:  # Its cupping could be its own.
            return None
        linear, modelled = held_out_errors(small, fitted, shadows, _model(found))
        if modelled < (_ALLOWS if self._is_asked_for else _CONFIRMS) * linear:
            return found | {"held_out": modelled / linear}
        return self._declined("the model predicts held-out views worse than a linear one does")

    def _declined(self, cause: str) -> dict[str, Any] | None:
        return {"declined": cause} if self._is_asked_for else None

    def apply(self, block: Block, found: dict[str, Any] | None) -> None:
        if found is None:
            return
        block.facts.materials_were_tried = True
        if "declined" in found:
            block.warnings.append(
                f"{named('materials', self.materials)} has no effect, and the result is linear, "
                f"since {found['declined']}"
            )
            return
        block.facts.polychromy, block.facts.weights_are_counts = (model := _model(found)), False
        block.notes.append(self._note(found, model.composition))
        _remove_scatter(block, found["haze"], found["air"], Sampling(*found["sampling"]))
        if not block.detector.banded:
            A, like = block.projector, block.sinogram
            y, w = (v.reshape(A.out_shape).to(self.device) for v in (like, block.weights))
            with reporting(False):
                y, w = linearized(Windows(A), y, w, model)
            block.sinogram, block.weights = y.to(like).view_as(like), w.to(like).view_as(like)

    def _note(self, found: dict[str, Any], composition: Composition) -> str:
        levels = ", ".join(f"{level:.2g}" for level in composition.levels)
        note = (
            f"modelled the tube's spectrum, and scatter of {abs(found['share']):.0%} of the light "
            f"in the shadow. Grey values are attenuations in the open beam: about {levels}. The "
            f"main material is uneven by {found['after']:.1%}, and was by {found['before']:.1%}"
        )
        if len(composition.levels) == 1:
            note += "; with no other material, cupping of its own would be levelled too"
        if found.get("held_out", 1) < 1:
            note += f"; the error in held-out views falls by {1 - found['held_out']:.0%}"
        return note + f"; {named('materials', 'off')} turns that off" * (not self._is_asked_for)


def _size_for(sample: Block) -> int:
    """The bins of the slice that is fitted."""
    return min(max(_SIZES[0], sample.geometry.bins // 2), _SIZES[1])


def _row_with_metal(sample: Block) -> int | None:
    """A detector row whose shadows are far deeper than those in the middle, if there is one."""
    geometry, wanted = sample.geometry, sample.detector.wanted or sample.detector.whole
    if len(wanted) < 4 or not geometry.has_plane:
        return None
    rows = spread_over(wanted)
    depths = [quantile(lines, 0.995) for lines in sample.data_of(rows)[0].unbind(1)]
    deepest = int(torch.stack(depths).argmax())
    in_middle = quantile(sample.middle()[0], 0.995)
    return rows[deepest] if depths[deepest] > _DEEPER * in_middle else None


def _has_streaks(small: SmallSlice) -> bool:
    """Whether there are dense parts, and the rest is darker where a hardening beam makes it so."""
    image = scipy.ndimage.gaussian_filter(small.image(small.sinogram).numpy(), 0.7)
    levels, host = find_levels(image, small.inside.numpy(), MOST_MATERIALS)
    if not levels or levels[-1] < _METAL * levels[host]:
        return False
    return bool(look_for_cupping(small).get("cupping"))


def _may_be_porous(fitted: Fitted | None) -> bool:
    """Whether pores that the slice is too coarse for may have spoilt the fit."""
    return fitted is None or (len(fitted.composition.levels) == 1 and fitted.after > _TEXTURED)


def _stored(fitted: Fitted, sample: Block, small: SmallSlice, shadows: Shadows) -> dict[str, Any]:
    in_shadow, some = shadows.light < math.exp(-0.05), sample.spread()
    return {
        "cutoff": fitted.beam.cutoff,
        "composition": fitted.composition._asdict(),
        "haze": fitted.haze.double().round(decimals=6),
        "air": fitted.air,
        "scatter": fitted.scatter,
        "sampling": [*shadows.sampling],
        "share": float(fitted.haze[in_shadow].sum() / shadows.light[in_shadow].sum().clamp(min=1)),
        "before": fitted.before,
        "after": fitted.after,
        "noise": estimate_broad_noise(some.sinogram, some.weights) or 1e-3,
        "depth": float(small.sinogram.max()),
    }


def _model(found: dict[str, Any]) -> Polychromy:
    composition = Composition(**found["composition"])
    return Polychromy(Beam(found["cutoff"]), composition, found["noise"], found["depth"])


def _remove_scatter(block: Block, haze: torch.Tensor, air: list[float], sampling: Sampling) -> None:
    """Less of the light is then signal, and the weights fall with it."""
    (views, _, bins), haze = block.sinogram.shape, haze.to(block.sinogram)
    in_air = sampling.enlarged(taken_for_air(at_ends(haze), air), range(views), [0], 1)
    light = block.sinogram.clamp(max=60).neg().exp()
    rest = primary(light, sampling.enlarged(haze, range(views), block.detector.rows, bins), in_air)
    block.sinogram, block.weights = -rest.log(), block.weights * (rest / light).square_()
