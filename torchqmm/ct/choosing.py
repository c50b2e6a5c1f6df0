"""Choose the strength of the regularizer, once for the whole scan."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..progress import say
from ..solvers.selection import estimate_noise
from ..storage.vectors import layers_of
from ..tomography.counts import FEW
from ..tomography.preparation import Prepared, facts_of
from ..tomography.presets import PRESETS
from ..tomography.projector import Projector
from ..tomography.step import Facts
from ..tomography.strength import Strength, choose_strength, guessed
from ..tomography.thinning import Part, around, middle, most_detailed, thin_part
from ..tomography.windows import Windows
from .corrected import Corrected
from .opening import OpenScan
from .plan import Plan
from .settings import Settings
from .starts import has_fbp
from .store import Store

# A weak strength lets the image imitate detail that lies outside it, and so predict held-out views.
# An object that is too wide therefore gets at least this share of what its noise suggests.
_LEAST_IF_TOO_WIDE = 0.9


def settle_strength(
    block: Corrected, scan: OpenScan, sample: Prepared, plan: Plan, settings: Settings, store: Store
) -> None:
    """Put the strength in the plan unless it is there, and say in the notes what it is.

    It is the one that best predicts held-out views of a few slices, in the middle or where there is
    more detail. If even those do not fit the memory, it follows from the noise.
    """
    if settings.chooses_strength:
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
        if plan.storage != "device" and found == guessed(found.noise, found.stiffness):
            how = "follows from that alone, since no few slices fit the memory"
        prior = ", and sets the learnt prior's" * PRESETS[settings.preset].takes_prior
        sample.notes.append(
            f"the noise is about {found.noise:.3g}; a weight of {found.weight:.3g} on total "
            f"variation {how}{prior}"
        )
    say(sample.notes)


def _choose(
    block: Corrected, scan: OpenScan, sample: Prepared, plan: Plan, settings: Settings, store: Store
) -> None:
    def chosen() -> Strength:
        parts = _parts(block, scan, plan)
        return _by_held_out_views(parts, settings, facts_of(sample))

    if plan.storage == "device":  # The first rank's survey does this before the others begin.
        plan.strength = chosen()
        return
    with store.ranks.first_goes_ahead(), contextlib.suppress(MemoryError):
        if store.ranks.is_first:
            plan.strength = chosen()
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


def _by_held_out_views(parts: Iterator[Part], settings: Settings, facts: Facts) -> Strength:
    """The weakest of the parts' strengths, which keeps the detail wherever there is any."""
    bounds: Any = settings.bounds(facts.is_negative)
    if bounds and any(getattr(bound, "ndim", 0) > 2 for bound in bounds):
        bounds = float(bounds[0].min()) if hasattr(bounds[0], "min") else bounds[0], None
    counted = facts.weights_are_counts and not facts.is_negative
    choose = partial(choose_strength, preset=settings.preset, bounds=bounds, counted=counted)
    found = [choose(*next(parts))]
    with contextlib.suppress(MemoryError):
        found += [choose(*part) for part in parts]
    weakest = min(found, key=lambda each: each.weight)
    least = _LEAST_IF_TOO_WIDE * guessed(weakest.noise, weakest.stiffness).weight
    return replace(weakest, weight=max(weakest.weight, least)) if facts.is_too_wide else weakest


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
