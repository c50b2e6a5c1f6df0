"""Choose the strength of the regularizer, once for the whole scan, and compare the priors."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..naming import named
from ..progress import say
from ..solvers.bounds import Bounds
from ..solvers.selection import estimate_noise
from ..storage.vectors import layers_of
from ..tomography.counts import FEW
from ..tomography.preparation import Prepared, facts_of
from ..tomography.presets import PRESETS
from ..tomography.priors import better_prior
from ..tomography.projector import Projector, has_fbp
from ..tomography.step import Facts
from ..tomography.strength import Strength, choose_strength, guessed
from ..tomography.thinning import Part, around, middle, most_detailed, one_slice, thin_part
from ..tomography.windows import Windows
from .corrected import Corrected
from .opening import OpenScan
from .plan import Plan
from .settings import Settings
from .store import Store

# A weak strength lets the image imitate detail that lies outside it, and so predict held-out views.
# An object that is too wide therefore gets at least this share of what its noise suggests.
_LEAST_IF_TOO_WIDE = 0.9
# The strength that predicts best shrinks small pores. A model of the blur is there to keep them.
_IF_BLURRED = 0.65
_PRIORS = {"edges": "total variation", "learnt": "the learnt prior"}
_LEAST_SIDE = 80  # A smaller image has no room for a texture, so the priors are not compared.


def settle_strength(
    block: Corrected, scan: OpenScan, sample: Prepared, plan: Plan, settings: Settings, store: Store
) -> None:
    """Put the strength in the plan unless it is there, and say in the notes what it is.

    It is the one that best predicts held-out views of a few slices, in the middle or where there is
    more detail. If even those do not fit the memory, it follows from the noise.
    """
    like = settings.like and settings.like.channels[0].strength_for(facts_of(sample).air_weight)
    if settings.chooses_strength and like:
        plan.strength = like
        sample.notes.append(
            f"the weight on total variation is the earlier result's, {_absolute(like, sample):.3g}"
        )
    elif settings.chooses_strength:
        if plan.strength is None:
            _choose(block, scan, sample, plan, settings, store)
        found = plan.strength
        assert found is not None
        if found.counted:
            sample.notes.append(
                f"many rays have under {FEW} photons, where the logarithm is biased: the counts "
                "are fitted by their Poisson likelihood"
            )
        how = "predicts held-out views best"
        if facts_of(sample).models_blur:
            how = f"is {_IF_BLURRED} of the one that {how}, to keep small pores"
        if plan.storage != "device" and found == guessed(found.noise, found.stiffness):
            how = "follows from that alone, since no few slices fit the memory"
        prior = ", and sets the learnt prior's" * PRESETS[settings.preset].takes_prior
        sample.notes.append(
            f"the noise is about {found.noise:.3g}; a weight of {_absolute(found, sample):.3g} on "
            f"total variation {how}{prior}"
        )
        if plan.better_prior and (preset := plan.better_prior[0]) != settings.preset:
            sample.notes.append(
                f"{_PRIORS[preset]} would be clearly better here: it predicts held-out views with "
                f"{plan.better_prior[1]:.0%} less error, their noise included. "
                f"Try {named('preset', preset)}"
            )
    say(sample.notes)


def _absolute(strength: Strength, sample: Prepared) -> float:
    """The weight, were a ray through air to have weight one."""
    return strength.weight / facts_of(sample).air_weight


def _choose(
    block: Corrected, scan: OpenScan, sample: Prepared, plan: Plan, settings: Settings, store: Store
) -> None:
    def choose() -> None:
        facts = facts_of(sample)
        bounds = bounds_of_a_slice(settings, facts)
        part, plan.strength = _by_held_out_views(_parts(block, scan, plan), settings, facts, bounds)
        store.keep(plan)  # The comparison may yet run out of memory.
        is_large = min(part[0].in_shape[-2:]) >= _LEAST_SIDE
        is_offered = settings.preset in _PRIORS and not settings.frames
        if is_large and is_offered and (one := one_slice(*part)):
            plan.better_prior = better_prior(one, plan.strength, bounds, settings.prior)

    if plan.storage == "device":  # The first rank's survey does this before the others begin.
        choose()
        return
    with store.ranks.first_goes_ahead(), contextlib.suppress(MemoryError):
        if store.ranks.is_first:
            choose()
            store.keep(plan)
        plan.strength = (store.saved_plan() or plan).strength
    if plan.strength is None:
        plan.strength = _from_noise(block)
        store.keep(plan)


def _parts(block: Corrected, scan: OpenScan, plan: Plan) -> Iterator[Part]:
    """The block's middle, and then the scan's most detailed height if that is another."""
    A, data = block.operator, (block.sinogram, block.weights)
    yield thin_part(A, *data)
    if not (has_fbp(A) and len(A.in_shape) == 3):
        return
    if plan.thickness is None:  # The block is the whole scan.
        row = most_detailed(
            A.out_shape[1], lambda k: [layers_of(v, range(k, k + 1), 1) for v in data]
        )
        if row is not None:
            yield thin_part(A, *data, row)
        return
    rows = scan.rows
    row = most_detailed(len(rows), lambda k: scan.probe(rows[k : k + 1], plan.findings))
    if row is not None:
        other = scan.corrected(rows[around(row, len(rows))], plan.findings)
        yield other.operator, other.sinogram, other.weights


def bounds_of_a_slice(settings: Settings, facts: Facts) -> Any:
    bounds: Any = settings.bounds(facts.is_negative)
    if bounds and any(getattr(bound, "ndim", 0) > 2 for bound in bounds):
        return float(bounds[0].min()) if hasattr(bounds[0], "min") else bounds[0], None
    return bounds


def _by_held_out_views(
    parts: Iterator[Part], settings: Settings, facts: Facts, bounds: Bounds | None
) -> tuple[Part, Strength]:
    """The part with the weakest strength, which keeps the detail wherever there is any."""
    counted = facts.weights_are_counts and not facts.is_negative

    def choose(part: Part) -> tuple[Part, Strength]:
        best = choose_strength(*part, preset=settings.preset, bounds=bounds, counted=counted)
        weight = best.weight * (_IF_BLURRED if facts.models_blur else 1)
        if facts.is_too_wide:
            weight = max(weight, _LEAST_IF_TOO_WIDE * guessed(best.noise, best.stiffness).weight)
        return part, replace(best, weight=weight)

    found = [choose(next(parts))]
    with contextlib.suppress(MemoryError):
        found += map(choose, parts)
    return min(found, key=lambda each: each[1].weight)


def _from_noise(block: Corrected) -> Strength:
    A, axis = block.operator, block.A.axis
    assert isinstance(A, Projector)
    slices = range(A.in_shape[0])[middle(A.in_shape[0], 2)]
    lines = range(A.out_shape[axis])[middle(A.out_shape[axis])]
    thin = Windows(A.cropped([slices]), axis)
    diagonal: Tensor = thin.backward(Projector.gram_diagonal, block.weights).read(
        range(len(slices))
    )
    noise = estimate_noise(*(layers_of(v, lines, axis) for v in (block.sinogram, block.weights)))
    return guessed(noise or 1e-6, float(diagonal[diagonal > 0].mean()))
