"""The task `ct`: a scan in, an image out."""

import contextlib
import dataclasses
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from ..io.arrays import read_array
from ..io.figures import save_mask, save_preview
from ..io.scans import ScanFile
from ..io.volumes import write_volume
from ..objectives.terms import Objective, Term
from ..solvers.result import Result
from ..solvers.solve import solve
from ..tomography import phantoms, reconstruction
from ..tomography.corrections import detect_kind
from ..tomography.disc import reconstruct_disc
from ..tomography.geometry import ConeBeam
from ..tomography.preparation import Prepared, prepare
from ..tomography.scan import Scan
from ..tomography.strength import Strength
from .ct_config import CTConfig, Simulation
from .job import Job, Outcome
from .slabs import solve_in_slabs

_SLAB_VOXELS = 1 << 24


def run(config: CTConfig, job: Job) -> Outcome:
    if config.simulation is not None:
        if config.input is not None:
            raise ValueError("this config simulates its scan, so it takes no --input")
        prepared, truth = _simulate(config, config.simulation)
        return _outcome(config, prepared, _solve(config, prepared, job.options()), truth=truth)
    if config.input is None:
        raise ValueError("this config needs a scan: pass --input PATH")

    given = config.geometry.model_dump() | config.scan.model_dump(
        exclude={"slices", "views", "kind", "scale"}
    )
    given["tilt"] = given["tilt"] and math.radians(given["tilt"])
    file = ScanFile(config.input, **given)
    rows = range(file.shape[1])[_slice(config.scan.slices)]
    middle = _read(config, file, rows[reconstruction.middle_slices(len(rows))])
    thickness = config.image.slab or max(8, min(64, _SLAB_VOXELS // file.shape[2] ** 2))
    if len(rows) <= thickness or middle.source_origin is not None:
        scan = middle if len(rows) == middle.projections.shape[1] else _read(config, file, rows)
        prepared = _prepare(config, scan)
        return _outcome(config, prepared, _solve(config, prepared, job.options()), unit=scan.unit)

    # What is found on the middle slices holds for every slab, so that they fit together.
    prepared = _prepare(config, middle)
    fixed = config.model_copy(deep=True)
    if fixed.scan.kind == "auto" and middle.flat is None:
        fixed.scan.kind = detect_kind(middle.projections)
    chosen = _choose(config, prepared)

    def slab(some: range) -> tuple[Tensor, Any]:
        scan = dataclasses.replace(_read(config, file, some), axis=prepared.axis)
        return scan.projections, lambda options: _solve(
            fixed, _prepare(fixed, scan), options, chosen
        )

    result = solve_in_slabs(
        slab, rows, thickness, config.model_dump_json(exclude={"solver": {"max_iter"}}), job
    )
    prepared.notes.append(f"reconstructed {len(rows)} slices in slabs of {thickness}")
    return _outcome(config, prepared, result, unit=middle.unit)


def _slice(text: str) -> slice:
    parts = [int(part) if part else None for part in text.split(":")]
    return slice(*parts) if len(parts) > 1 else slice(int(text), int(text) + 1)


def _read(config: CTConfig, file: ScanFile, rows: range) -> Scan:
    scan, views = file.read(slice(rows.start, rows.stop)), _slice(config.scan.views)
    projections = scan.projections[views]
    if len(projections) < 2 or (scan.matrix is not None and len(projections) < file.shape[0]):
        raise ValueError(
            f"--views {config.scan.views} leaves too few of this scan's {file.shape[0]} views"
        )
    if config.scan.scale != 1:
        if scan.flat is not None:
            raise ValueError("scan.scale is for line integrals, and this scan has a flat field")
        projections = projections.to(getattr(torch, config.solver.dtype)) * config.scan.scale
    return dataclasses.replace(
        scan, projections=projections, angles=None if scan.angles is None else scan.angles[views]
    )


def _prepare(config: CTConfig, scan: Scan) -> Prepared:
    grid = config.image.model_dump(include={"shape", "pixel_size", "model"})
    return prepare(
        scan,
        kind=config.scan.kind,
        **config.corrections.model_dump(),
        **grid,
        **config.solver.placement(),
    )


def _simulate(config: CTConfig, simulation: Simulation) -> tuple[Prepared, Tensor]:
    """A Shepp-Logan phantom, scanned with the very projector that reconstructs it."""
    given, views, bins = config.geometry, simulation.views, simulation.bins
    try:
        start, stop = map(float, (given.angles or "0:180").split(":"))
    except ValueError:
        raise ValueError("a simulation takes its angles as START:STOP, in degrees") from None
    angles = (start + (stop - start) * torch.arange(views, dtype=torch.float64) / views).deg2rad()
    known = given.model_dump(exclude={"angles", "axis", "tilt"})
    axis = (bins - 1) / 2 if given.axis is None else given.axis
    shape = config.image.shape or (bins, bins)
    blank = Scan(torch.zeros(views, math.prod(shape[:-2]), bins), angles, axis=axis, **known)
    off = {"air_bins": 0, "outliers": False, "rings": False, "exterior": False}
    prepared = _prepare(
        config.model_copy(update={"corrections": config.corrections.model_copy(update=off)}), blank
    )
    A = prepared.operator
    truth = simulation.attenuation * phantoms.shepp_logan(A.in_shape, torch.float64)
    generator = torch.Generator().manual_seed(simulation.seed)
    prepared.sinogram.copy_(phantoms.add_photon_noise(A(truth), simulation.photons, generator))
    prepared.weights[..., simulation.dead_bins] = 0
    prepared.notes = [f"simulated {A.extra_repr()} with {simulation.photons:g} photons a bin"]
    return prepared, truth


def _options(config: CTConfig) -> dict[str, Any]:
    options = config.solver.options(
        1e-5 if config.regularizers is not None else reconstruction.TOLERANCE
    )
    if config.image.nonnegative and config.solver.lower is None:
        options["bounds"] = (0, config.solver.upper)
    return options


def _choose(config: CTConfig, prepared: Prepared) -> Strength | None:
    if config.regularizers is not None or config.preset == "disc":
        return None
    return reconstruction.choose_for(prepared, config.preset, _options(config)["bounds"])


def _solve(
    config: CTConfig, prepared: Prepared, running: dict[str, Any], chosen: Strength | None = None
) -> Result:
    options = _options(config) | running
    support = (
        None if config.image.support is None else torch.from_numpy(read_array(config.image.support))
    )
    if config.regularizers is not None:
        terms = [r.term(prepared.operator.in_shape, config.strength) for r in config.regularizers]
        fit = Term(prepared.operator, prepared.sinogram, weight=prepared.weights)
        options["bounds"] = reconstruction.within(support, options["bounds"], prepared)
        return solve(Objective([fit, *terms]), **options)
    if config.preset == "disc":
        return reconstruct_disc(
            prepared, strength=config.strength, max_iter=config.solver.max_iter, **running
        )
    return reconstruction.reconstruct(
        prepared,
        preset=config.preset,
        strength=config.strength,
        chosen=chosen,
        support=support,
        **options,
    )


def _outcome(
    config: CTConfig,
    prepared: Prepared,
    result: Result,
    truth: Tensor | None = None,
    unit: str | None = None,
) -> Outcome:
    image, images = result.x.cpu(), {}
    with contextlib.suppress(ValueError):  # Not every geometry has an FBP.
        cone = isinstance(getattr(prepared.operator, "geometry", None), ConeBeam)
        images["FDK" if cone else "FBP"] = prepared.fbp().cpu()
    images["QMM"] = image
    if images["QMM"].shape != next(iter(images.values())).shape:  # A tall stack: its middle slice.
        images = {name: volume[len(volume) // 2] for name, volume in images.items()}
    pixel_size = getattr(prepared.operator, "pixel_size", (1.0,))[-1]
    volume = partial(write_volume, image=image.numpy(), pixel_size=pixel_size, unit=unit)
    files = {
        "preview.png": partial(save_preview, images),
        "result.tif": volume,
        "result.h5": volume,
    }
    if config.preset == "disc":
        files["segmentation.png"] = partial(save_mask, image > image.max() / 2)
    # On the unbinned detector, as --axis takes it.
    axis = prepared.axis and (prepared.axis + 0.5) * config.scan.binning - 0.5
    report: dict[str, Any] = {"axis": axis, "pixel_size": pixel_size, "unit": unit}
    if prepared.rings is not None:
        report["rings_before"], report["rings_after"] = prepared.rings
    if truth is not None:
        report |= {
            "psnr" if name == "QMM" else "psnr_fbp": metrics.psnr(x, truth)
            for name, x in images.items()
        }
    return Outcome(result, image, files, report | {"notes": prepared.notes})
