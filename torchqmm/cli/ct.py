"""The task `ct`: a scan in, an image out."""

from functools import partial
from typing import Literal

import numpy as np
import torch
from pydantic import Field

from .. import metrics
from ..io.arrays import read_array
from ..objectives.terms import Objective, Term
from ..solvers.solve import solve
from ..tomography import phantoms
from ..tomography.fbp import fbp
from ..tomography.geometry import FanBeam, ParallelBeam
from ..tomography.projector import Projector
from .config import Config, Count, File, Positive, Section
from .job import Job, Outcome
from .terms import Regularizer


class ScanSection(Section):
    order: Literal["views-bins", "bins-views"] = "views-bins"
    scale: Positive = 1.0
    air_bins: int = Field(0, ge=0)


class GeometrySection(Section):
    angles: str = "0:180"
    bin_size: Positive = 1.0
    source_origin: Positive | None = None
    source_detector: Positive | None = None
    detector_offset: float = 0.0


class ImageSection(Section):
    shape: list[Count] | None = None
    pixel_size: Positive | None = None
    model: Literal["line", "strip"] = "line"


class Simulation(Section):
    views: Count
    bins: Count
    attenuation: Positive = 1.0
    photons: Positive = 1e5
    dead_bins: list[int] = Field(default_factory=list)
    seed: int = 0


class CTConfig(Config):
    task: Literal["ct"] = "ct"
    reference: File | None = None
    simulation: Simulation | None = None
    scan: ScanSection = Field(default_factory=ScanSection)
    geometry: GeometrySection = Field(default_factory=GeometrySection)
    image: ImageSection = Field(default_factory=ImageSection)
    regularizers: list[Regularizer] = Field(default_factory=list)


def run(config: CTConfig, job: Job) -> Outcome:
    from ..io.figures import save_preview

    simulation, truth, weight = config.simulation, None, torch.ones(())
    if simulation is not None:
        A = _projector(config, simulation.views, simulation.bins)
        truth = simulation.attenuation * phantoms.shepp_logan(A.in_shape, torch.float64)
        generator = torch.Generator().manual_seed(simulation.seed)
        sinogram = phantoms.add_photon_noise(A(truth), simulation.photons, generator)
        weight = torch.ones(simulation.bins)
        weight[simulation.dead_bins] = 0
    elif config.input is None:
        raise ValueError("this config needs a scan: pass --input PATH")
    else:
        sinogram = config.scan.scale * torch.tensor(read_array(config.input).astype(np.float64))
        sinogram = sinogram.T if config.scan.order == "bins-views" else sinogram
        if air := config.scan.air_bins:
            sinogram = sinogram - torch.cat([sinogram[:, :air], sinogram[:, -air:]], 1).mean(
                1, True
            )
        A = _projector(config, *sinogram.shape)
    terms = [Term(A, sinogram, weight=weight), *(r.term(A.in_shape) for r in config.regularizers)]
    f = Objective(terms).to(**config.solver.placement())
    result = solve(f, **config.solver.options(), **job.options())
    images = {"FBP": fbp(A, sinogram), "QMM": result.x}
    report = {
        "axis": (A.geometry.n_bins - 1) / 2
        - config.geometry.detector_offset / config.geometry.bin_size
    }
    if truth is not None:
        report |= {
            "psnr": metrics.psnr(result.x, truth),
            "psnr_fbp": metrics.psnr(images["FBP"], truth),
        }
    return Outcome(result, result.x, {"preview.png": partial(save_preview, images)}, report)


def _projector(config: CTConfig, views: int, bins: int) -> Projector:
    given = config.geometry
    start, stop = map(float, given.angles.split(":"))
    angles = (start + (stop - start) * torch.arange(views, dtype=torch.float64) / views).deg2rad()
    geometry: FanBeam | ParallelBeam = ParallelBeam(
        angles, bins, given.bin_size, given.detector_offset
    )
    pixel_size = given.bin_size
    if given.source_origin and given.source_detector:
        distances = given.source_origin, given.source_detector
        geometry = FanBeam(angles, bins, given.bin_size, *distances, given.detector_offset)
        pixel_size *= distances[0] / distances[1]
    image = config.image
    return Projector(
        geometry, image.shape or (bins, bins), image.pixel_size or pixel_size, image.model
    )
