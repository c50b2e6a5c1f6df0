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
from ..ct.settings import DefaultBounds, Settings
from ..ct.solving import TOLERANCE
from ..io.reports.job import Job, Outcome
from ..objectives.terms import Objective, Term
from ..operators.shapes import Shape
from ..solvers.footprint import require_memory
from ..solvers.methods.quasi_newton import QuasiNewton
from ..tomography import phantoms
from ..tomography.options import options_of
from ..tomography.preparation import Prepared, prepare, step_options
from ..tomography.scan import Scan
from .ct_config import CTConfig, Reading, Running, Simulation
from .terms import Regularizer

_OF_A_FILE = {"slices", "views", "skip_views", "bins", "scale", "slab"}  # A simulation has none.
_NO_CORRECTIONS: dict[str, Any] = {
    "air_bins": 0,
    "delta_beta": None,
    "materials": "off",
} | dict.fromkeys(("outliers", "rings", "exterior", "check", "align"), False)


def run(config: CTConfig, job: Job) -> Outcome | None:
    """Reconstruct. A simulation's report also gets the PSNR."""
    given, settings, truth = _problem(config)
    outcome = pipeline.run(given, settings, job)
    if outcome is not None and truth is not None:
        # The result is shown last, after any FBP.
        for key, image in zip(("psnr", "psnr_fbp"), [*outcome.shown.values()][::-1], strict=False):
            outcome.report[key] = metrics.psnr(image, truth)
    return outcome


def rehearse(config: CTConfig, job: Job) -> list[str]:
    """The lines that `--dry-run` prints."""
    return forecast(*_problem(config)[:2], job)


def _problem(config: CTConfig) -> tuple[Input, Settings, Tensor | None]:
    """The scan and the settings, with the true image if the scan is simulated."""
    if config.simulation is not None:
        if config.input is not None:
            raise ValueError("this config simulates its scan, so it takes no --input")
        prepared, truth = _simulate(config, config.simulation)
        own = {name: value for name, value in _solving(config).items() if name not in _OF_A_FILE}
        return prepared, Settings.of(**own), truth
    if config.input is None:
        raise ValueError("this config needs a scan: pass --input PATH")
    reading = config.arguments(options_of(Reading))
    for name in ("tilt", "laminography"):
        reading[name] = reading[name] and math.radians(reading[name])
    return config.input, Settings.of(**reading, **_steps(config), **_solving(config)), None


def _steps(config: CTConfig) -> dict[str, Any]:
    """The arguments of `prepare`."""
    return config.arguments(step_options()) | config.solver.placement()


def _solving(config: CTConfig) -> dict[str, Any]:
    """The fields of `Settings`, and the arguments of `solve`."""
    options = config.arguments(options_of(Settings))
    if config.regularizers is None:
        options |= config.solver.options(TOLERANCE)
        if not config.solver.sets_stop:
            del options["stop"]  # The pipeline then stops by what can be seen.
    else:
        options |= config.solver.options()
        options["regularizer"] = _Regularizers(config.regularizers, options["strength"])
    nonnegative = config.arguments(options_of(Running))["nonnegative"]
    if nonnegative is not False and config.solver.lower is None:
        bounds = DefaultBounds(upper=config.solver.upper)
        options["bounds"] = tuple(bounds) if nonnegative else bounds
    return options


@dataclass
class _Regularizers:
    """Makes a config's regularizers. Its `repr` is part of a stored plan's identity."""

    terms: list[Regularizer]
    strength: float

    def __call__(self, shape: Shape) -> Objective:
        return Objective(each.term(shape, self.strength) for each in self.terms)


def _simulate(config: CTConfig, simulation: Simulation) -> tuple[Prepared, Tensor]:
    """A Shepp-Logan phantom, scanned with the very projector that reconstructs it."""
    given, steps = Reading(**config.arguments(options_of(Reading))), _steps(config)
    views, bins = simulation.views, simulation.bins
    try:
        start, stop = map(float, (given.angles or "0:180").split(":"))
    except ValueError:
        raise ValueError("a simulation takes its angles as START:STOP, in degrees") from None
    angles = (start + (stop - start) * torch.arange(views, dtype=torch.float64) / views).deg2rad()
    blank = Scan(
        torch.zeros(views, math.prod((steps["shape"] or ())[:-2]), bins),
        angles,
        bin_size=given.bin_size,
        source_origin=given.source_origin,
        source_detector=given.source_detector,
        axis=(bins - 1) / 2 if given.axis is None else given.axis,
        unit=given.unit,
    )
    steps["model"] = "line" if steps["model"] == "auto" else steps["model"]
    prepared = prepare(blank, **steps | _NO_CORRECTIONS)
    A = prepared.operator
    require_memory(
        Term(A), prepared.sinogram.new_zeros(()).expand(A.in_shape), QuasiNewton(1), (0, None), True
    )
    truth = simulation.attenuation * phantoms.shepp_logan(A.in_shape, torch.float64)
    generator = torch.Generator().manual_seed(simulation.seed)
    prepared.sinogram.copy_(phantoms.add_photon_noise(A(truth), simulation.photons, generator))
    prepared.weights[..., simulation.dead_bins] = 0
    prepared.notes = [f"simulated {A.extra_repr()} with {simulation.photons:g} photons a bin"]
    return prepared, truth
