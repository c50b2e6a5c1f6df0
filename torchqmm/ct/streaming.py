"""Solve a volume whose slabs are coupled, and which lies on disk."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from ..io.reports.volume import Volume
from ..kernels.runtime import memory
from ..objectives.terms import Objective, Term
from ..operators.identity import Identity
from ..operators.shapes import Shape
from ..solvers.bounds import Bounds
from ..solvers.methods.quasi_newton import QuasiNewton
from ..solvers.result import Result
from ..solvers.selection import estimate_noise
from ..solvers.stopping import Stationarity
from ..solvers.streamed.problem import Problem
from ..solvers.streamed.products import Products, Source
from ..solvers.streamed.run import has_begun, solve_streamed
from ..solvers.streamed.shelf import Shelf
from ..spans import as_slice
from ..tomography.filtering import is_circular
from ..tomography.preparation import Prepared
from ..tomography.step import COPIES
from ..tomography.strength import guessed
from ..tomography.thinning import middle
from ..tomography.windows import Windows
from .opening import OpenScan
from .plan import Plan
from .preview import Preview, cuts_of
from .region import Region
from .review import Review, inner_rows, stride
from .settings import Settings
from .shelved import Shelved
from .solving import bounds_of, starts_warm, stop_of, watched
from .store import Store
from .survey import settle_strength


def solve_on_disk(
    scan: OpenScan, sample: Prepared, plan: Plan, settings: Settings, store: Store, preview: Preview
) -> tuple[Result, Volume, Review]:
    device = settings.device if scan.banded else sample.sinogram.device
    data = Shelved(scan, sample, plan, store, device)
    _choose_strength(data, sample, plan, settings, store)
    everything, region = tuple(map(range, data.A.in_shape)), scan.region(data.A.in_shape)
    products, name = data.products, "data"
    start: Source | None
    if region is not None and is_circular(data.A.geometry):
        (products, start), name = data.narrow(region), "region"
        cuts = _cuts(data, start, region) if preview.title else []
    else:  # With no FBP to stand for the rest, all is solved.
        region = Region(region.kept if region else everything, everything)
        cuts = _cuts(data, data.estimate("fbp", None, "ramp"), region) if preview.title else []
        data.passes.discard("fbp.out")
        start = _start(data, settings)
    result, x, residual = _solve(data, products, name, start, plan, settings)
    rows = (inner := inner_rows(residual.shape[1]))[:: stride(len(inner))]
    left = -torch.from_numpy(residual.read(rows, 1)).to(device)
    return (
        result,
        _kept(x, region, products.dtype),
        Review.of_rows(*data.read(name, rows, 1), left, cuts),
    )


def _choose_strength(
    data: Shelved, sample: Prepared, plan: Plan, settings: Settings, store: Store
) -> None:
    """By trials on a part of the scan; if the smallest that serves does not fit, from the noise."""
    lines = data.products.lines

    def read(span: range, axis: int) -> tuple[Tensor, Tensor]:
        size = COPIES * lines.size * lines.layers * len(span) / data.A.out_shape[axis]
        memory.require(size, data.device, "a trial", "guess")
        return data.read("data", span, axis)

    with store.team.leader_first(), contextlib.suppress(MemoryError):
        plan.strength = (store.saved_plan() or plan).strength
        if store.team.leads or plan.strength:
            settle_strength(plan, sample, settings, read)
            store.keep(plan)
    if settings.chooses_strength and plan.strength is None:
        slices = range(data.A.in_shape[0])[middle(data.A.in_shape[0], 2)]
        thin = Products(
            Windows(data.A._cropped([slices]), lines.number), data.passes, data.products.dtype
        )
        diagonal = thin.diagonal("thin", data.passes["data.w"])(range(len(slices)))
        some = data.read("data", range(lines.layers)[middle(lines.layers)], lines.number)
        plan.strength = guessed(estimate_noise(*some) or 1e-6, float(diagonal[diagonal > 0].mean()))
        settle_strength(plan, sample, settings)
        store.keep(plan)


def _start(data: Shelved, settings: Settings) -> Source | None:
    if (given := settings.solver.get("x0")) is not None:
        whole = torch.as_tensor(given).detach().expand(data.A.in_shape)
        return lambda own: whole[as_slice(own)].clone()
    warm = data.rough is not None and starts_warm(settings) and is_circular(data.A.geometry)
    if warm and not has_begun(data.products):
        return data.estimate("step-start", data.rough, "hann")
    return None


def _solve(
    data: Shelved,
    products: Products,
    name: str,
    start: Source | None,
    plan: Plan,
    settings: Settings,
) -> tuple[Result, Shelf, Shelf]:
    strength = settings.chosen or plan.strength
    shape, voxel = products.operator.in_shape, data.A.pixel_size

    def fit(lines: range) -> Objective:
        weights = data.passes[f"{name}.w"](lines).to(data.device)
        if settings.regularizer is not None:
            return Term(Identity(weights.shape), weight=weights)
        assert strength is not None and settings.preset != "disc"
        return strength._fit(Identity(weights.shape), None, weights, settings.preset)

    def regularizer(shape: Shape) -> Objective:
        if settings.regularizer is not None:
            return settings.regularizer(shape).to(data.device)
        assert strength is not None and settings.preset != "disc"
        return strength._regularizer(
            shape, voxel, settings.preset, settings.strength, settings.prior
        )

    def bounds(own: range) -> Bounds | None:
        return bounds_of(settings, own, (len(own), *shape[1:]), data.device)

    problem = Problem(products.operator, data.passes[f"{name}.y"], fit, regularizer, bounds)
    options: dict[str, Any] = {"stop": stop_of(settings, strength) or Stationarity()}
    options |= {
        "method": QuasiNewton(plan.streamed),
        "max_iter": settings.solver.get("max_iter"),
    }
    with watched(options):
        return solve_streamed(problem, products, start, **options)


def _cuts(data: Shelved, fbp: Source, region: Region) -> list[Tensor]:
    volume = _kept(fbp, region, data.products.dtype)
    return data.once("cuts", lambda: {"cuts": cuts_of(volume)})["cuts"]


def _kept(x: Source, region: Region, dtype: torch.dtype) -> Volume:
    first, inside = region.inner[0].start, (slice(None), *region.inner[1:])

    def read(_: int, span: range) -> Tensor:
        return x(range(first + span.start, first + span.stop))[inside]

    return Volume(tuple(map(len, region.kept)), dtype, read)
