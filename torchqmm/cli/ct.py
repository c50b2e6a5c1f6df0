"""The task `ct`: its config, translated for the library's pipeline."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from ..ct import pipeline
from ..ct.forecast import forecast
from ..ct.opening import Input
from ..ct.settings import Settings
from ..ct.solving import TOLERANCE
from ..io.files import existing
from ..io.reports.job import Job, Outcome
from ..objectives.learnt import Prior
from ..objectives.terms import Objective, Term
from ..operators.shapes import Shape
from ..solvers.footprint import require_memory
from ..solvers.methods.quasi_newton import Lean
from ..tomography import phantoms
from ..tomography.preparation import Prepared, prepare
from ..tomography.scan import Scan
from .ct_config import CTConfig, Simulation
from .terms import Regularizer


def run(config: CTConfig, job: Job) -> Outcome | None:
    given, settings, truth = _problem(config)
    outcome = pipeline.run(given, settings, job)
    if outcome is not None and truth is not None:
        for name, image in outcome.shown.items():
            outcome.report["psnr" if name == "QMM" else "psnr_fbp"] = metrics.psnr(image, truth)
    return outcome


def rehearse(config: CTConfig, job: Job) -> list[str]:
    return forecast(*_problem(config)[:2], job)


def _problem(config: CTConfig) -> tuple[Input, Settings, Tensor | None]:
    """With the true image, if the scan is simulated."""
    if config.simulation is None:
        if config.input is None:
            raise ValueError("this config needs a scan: pass --input PATH")
        return (
            config.input,
            Settings.of(**_reading(config), **_steps(config), **_solving(config)),
            None,
        )
    if config.input is not None:
        raise ValueError("this config simulates its scan, so it takes no --input")
    prepared, truth = _simulate(config, config.simulation)
    return prepared, Settings.of(**_solving(config)), truth


def _reading(config: CTConfig) -> dict[str, Any]:
    given = config.geometry.model_dump(exclude={"direction"})
    given |= config.scan.model_dump(exclude={"kind"})
    given |= {name: _slice(given[name]) for name in ("slices", "views")}
    given |= {name: given[name] and math.radians(given[name]) for name in ("tilt", "laminography")}
    return given | {"slab": config.image.slab}


def _slice(text: str) -> slice:
    parts = [int(part) if part else None for part in text.split(":")]
    return slice(*parts) if len(parts) > 1 else slice(int(text), int(text) + 1)


def _steps(config: CTConfig) -> dict[str, Any]:
    grid = config.image.model_dump(include={"shape", "pixel_size", "model", "wide"})
    return {
        "kind": config.scan.kind,
        "direction": config.geometry.direction,
        **config.corrections.model_dump(),
        **grid,
        **config.solver.placement(),
    }


def _solving(config: CTConfig) -> dict[str, Any]:
    options = config.solver.options(TOLERANCE if config.regularizers is None else 1e-5)
    if not config.solver.sets_stop and config.regularizers is None:
        del options["stop"]  # The pipeline stops by what can be seen.
    if config.image.nonnegative and config.solver.lower is None:
        options["bounds"] = (0, config.solver.upper)
    if config.image.support is not None:
        from ..io.arrays import read_array

        options["support"] = torch.from_numpy(read_array(config.image.support))
    if config.prior is not None:
        options["prior"] = Prior.load(existing(config.prior))
    if config.regularizers is not None:
        options["regularizer"] = _Regularizers(config.regularizers, config.strength)
    if config.image.region is not None:
        options["region"] = tuple(map(_slice, config.image.region.split(",")))
    return options | config.model_dump(include={"preset", "strength", "formats", "storage"})


@dataclass
class _Regularizers:
    terms: list[Regularizer]
    strength: float

    def __call__(self, shape: Shape) -> Objective:
        return Objective(each.term(shape, self.strength) for each in self.terms)


def _simulate(config: CTConfig, simulation: Simulation) -> tuple[Prepared, Tensor]:
    """A Shepp-Logan phantom, scanned with the very projector that reconstructs it."""
    given, views, bins = config.geometry, simulation.views, simulation.bins
    try:
        start, stop = map(float, (given.angles or "0:180").split(":"))
    except ValueError:
        raise ValueError("a simulation takes its angles as START:STOP, in degrees") from None
    angles = (start + (stop - start) * torch.arange(views, dtype=torch.float64) / views).deg2rad()
    known = given.model_dump(include={"bin_size", "source_origin", "source_detector", "unit"})
    axis = (bins - 1) / 2 if given.axis is None else given.axis
    shape = config.image.shape or (bins, bins)
    blank = Scan(torch.zeros(views, math.prod(shape[:-2]), bins), angles, axis=axis, **known)
    off: dict[str, Any] = {"air_bins": 0, "outliers": False, "rings": False, "exterior": False}
    off |= {"check": False, "align": False, "delta_beta": None}
    off["model"] = "line" if config.image.model == "auto" else config.image.model
    prepared = prepare(blank, **_steps(config) | off)
    A = prepared.operator
    require_memory(Term(A), prepared.sinogram.new_zeros(()).expand(A.in_shape), Lean(), (0, None))
    truth = simulation.attenuation * phantoms.shepp_logan(A.in_shape, torch.float64)
    generator = torch.Generator().manual_seed(simulation.seed)
    prepared.sinogram.copy_(phantoms.add_photon_noise(A(truth), simulation.photons, generator))
    prepared.weights[..., simulation.dead_bins] = 0
    prepared.notes = [f"simulated {A.extra_repr()} with {simulation.photons:g} photons a bin"]
    return prepared, truth
