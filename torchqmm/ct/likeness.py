"""Record a run's choices, and make another run like it, so that the two can be compared."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..io.volumes import window as windows
from ..io.volumes.formats import FORMATS
from ..io.volumes.stored import open_result
from ..naming import named
from ..solvers.selection import estimate_broad_noise
from ..tomography.options import options_of
from ..tomography.preparation import Prepared, facts_of, lasting_findings, step_options
from ..tomography.projector import Projector
from ..tomography.scan_geometry import gaps_between
from ..tomography.thinning import middle
from .choices import Channel, Choices, rescaled
from .opening import Input, OpenScan
from .plan import Plan
from .settings import Settings

# The options that are taken over: the settings' own, and the steps' for the physics and the grid.
_OWN = "preset", "filter", "scale"
_PHYSICS = {"materials": "Materials", "blur": "Blur", "beam_hardening": "BeamHardening"}
_OF_STEPS = *_PHYSICS, "delta_beta", "model", "shape", "pixel_size"
# Scans are too different if their doses, their numbers of views or their pixels are in a ratio
# above these, or their arcs differ by so many degrees.
_DOSE, _VIEWS, _PIXEL, _ARC = 2.0, 1.25, 1.1, 20


def recorded(scan: OpenScan, sample: Prepared, plan: Plan, settings: Settings) -> Choices:
    """The choices of a run of one channel."""
    A, given = sample.operator, _given(settings)
    strength = (settings.chosen or plan.strength) if settings.iterative else None
    options = {name: given[name] for name in (*_OWN, *_OF_STEPS)}
    options |= {"strength": settings.strength, "binning": scan.binning}
    options["prior"] = settings.prior and settings.prior.extra_repr()
    if isinstance(A, Projector):
        options["pixel_size"] = A.pixel_size[-1]
        options["shape"] = options["shape"] or A.in_shape[-2:]
    absolute = vars(rescaled(strength, 1 / facts_of(sample).air_weight)) if strength else None
    if settings.like is not None and absolute:  # Rounding must not make the weight another.
        absolute = settings.like.channels[0].strength or absolute
    physics = lasting_findings(plan.findings, _PHYSICS.values())
    channel = Channel(absolute, physics, _noise(sample), plan.coupling)
    return Choices(options, [channel], _geometry(sample), scan.unit)


def taken_over(settings: Settings, given: Input) -> tuple[Settings, list[str]]:
    """The settings with the earlier result's options, and a warning for each that the user has
    set otherwise. A `strength` multiplies the earlier one."""
    if (like := settings.like) is None:
        return settings, []
    if settings.chosen is not None:
        raise ValueError("`like` and `chosen` both give the strength: drop one of them")
    own, defaults = _given(settings), _given(Settings())
    earlier = {name: like.options[name] for name in (*_OWN, *_OF_STEPS)}
    if isinstance(given, Prepared):
        earlier = {name: earlier[name] for name in ("preset", "filter")}
    changed = [n for n, v in earlier.items() if _plain(own[n]) not in (_plain(defaults[n]), v)]
    taken = {n: v for n, v in earlier.items() if n not in changed and v != _plain(defaults[n])}
    if "preset" in changed:
        taken.pop("filter", None)
    if "pixel_size" in changed:  # The field then follows from the detector.
        taken.pop("shape", None)
    prior = settings.prior and settings.prior.extra_repr()
    if like.options["prior"] and prior is None and "preset" not in changed:
        raise ValueError(
            f"the earlier result has a prior of its own: give the same file as {named('prior')}"
        )
    changed += ["prior"] * (prior not in (None, like.options["prior"]))
    changed += ["strength"] * (settings.strength != 1)
    reading = settings.reading
    if isinstance(given, str | Path) and reading.get("binning", 1) == 1:
        reading = reading | {"binning": like.options["binning"]}
    settings = dataclasses.replace(
        settings,
        **{name: value for name, value in taken.items() if name in _OWN},
        steps=settings.steps | {name: v for name, v in taken.items() if name not in _OWN},
        strength=settings.strength * like.options["strength"],
        window=settings.window or _window(like, settings),
        reading=reading,
    )
    doubts = [
        f"{named(name)} is not that of the earlier result, so the two cannot be compared: drop it"
        for name in changed
    ]
    return settings, doubts


def for_channel(settings: Settings, number: int, count: int) -> Settings:
    """The settings for one of so many channels, with what the earlier result found for it."""
    if (like := settings.like) is None:
        return settings
    if len(like.channels) != count:
        raise ValueError(
            f"the earlier result has {len(like.channels)} channels, and this scan has {count}: "
            f"choose one in both, with {named('channel')}"
        )
    channel, own = like.channels[number], _given(settings)
    same = {key for name, key in _PHYSICS.items() if _plain(own[name]) == like.options[name]}
    earlier = {key: found for key, found in channel.findings.items() if key in same}
    alone = dataclasses.replace(channel, findings=earlier)
    return dataclasses.replace(settings, like=dataclasses.replace(like, channels=[alone]))


def require_same_unit(like: Choices, unit: str | None) -> None:
    if like.unit and unit and like.unit != unit:
        raise ValueError(
            f"the earlier result is in {like.unit}, and this scan in {unit}: add "
            f"{named('unit', like.unit)}"
        )


def differences(like: Choices, sample: Prepared) -> list[str]:
    """Warnings of what keeps the two results from being compared, although their weight is one."""
    found, (old, new) = [], (like.geometry, _geometry(sample))
    dose = (like.channels[0].noise / noise) ** 2 if (noise := _noise(sample)) else 0
    if dose and not 1 / _DOSE < dose < _DOSE:
        found.append(
            f"by its noise, this scan has {dose:.2g} times the dose of the earlier one. The same "
            "weight smooths it as much, but suits it less, and noise shifts a threshold: scan "
            f"both at one dose, or give {named('like')} the result of the noisier"
        )
    changes = []
    if old and new:
        if not 1 / _VIEWS < new["views"] / old["views"] < _VIEWS:
            changes.append(f"{new['views']} views, not {old['views']}")
        if abs(new["arc"] - old["arc"]) > _ARC:
            changes.append(f"an arc of {new['arc']:.0f}°, not {old['arc']:.0f}°")
        if not 1 / _PIXEL < new["pixel"] / old["pixel"] < _PIXEL:
            changes.append(f"a detector pixel of {new['pixel']:.3g}, not {old['pixel']:.3g}")
        if new["volume"] != old["volume"]:
            changes.append("several slices, not one" if new["volume"] else "one slice, not several")
    if changes:
        found.append(
            f"this scan's geometry is not the earlier one's: it has {', and '.join(changes)}. So "
            "the same weight does not keep the same detail: scan both alike, or compare the "
            "contrasts that their reports state"
        )
    return found


def _given(settings: Settings) -> dict[str, Any]:
    """The value of every option."""
    values = {each.name: getattr(settings, each.name) for each in options_of(Settings)}
    return values | {o.name: settings.steps.get(o.name, o.default) for o in step_options()}


def _plain(value: Any) -> Any:
    """The value as JSON gives it back."""
    return [*value] if isinstance(value, tuple) else value


def _window(like: Choices, settings: Settings) -> tuple[float, float] | None:
    """The earlier result's, if a format needs one. It may be the one that an export would get."""
    if not any(FORMATS[kind].has_window for kind in settings.formats_of(0)):
        return None
    if like.window is not None:
        return windows.checked(like.window)
    if like.source is None:
        raise ValueError(f"the earlier result has no window: give one, as {named('window')}")
    return windows.survey(open_result(like.source)[0], None)[0]


def _noise(sample: Prepared) -> float:
    """That of a line integral through air."""
    data = [v.detach().reshape(len(v), -1, v.shape[-1]) for v in (sample.sinogram, sample.weights)]
    sinogram, weights = (v[:, middle(v.shape[1])] for v in data)
    noise = estimate_broad_noise(sinogram, weights) / math.sqrt(facts_of(sample).air_weight)
    return noise if math.isfinite(noise) else 0.0


def _geometry(sample: Prepared) -> dict[str, Any]:
    if not isinstance(A := sample.operator, Projector):
        return {}
    used = sample.weights.flatten(1).any(1).cpu().numpy()
    source, centre, step = A.geometry.view_vectors().numpy()[used].swapaxes(0, 1)[:3]
    pixel, period = np.linalg.norm(step, axis=1), 2 * math.pi
    if A.geometry.divergent:
        pixel *= np.hypot(*source.T[:2]) / np.hypot(*(source - centre).T[:2])
    else:
        period = math.pi
    gaps = gaps_between(np.arctan2(source[:, 1], source[:, 0]), period)
    return {
        "views": len(source),
        "arc": round(math.degrees(period - gaps.max() + np.median(gaps)), 1),
        "pixel": float(np.median(pixel)),
        "volume": math.prod(A.in_shape[:-2]) > 1,
    }
