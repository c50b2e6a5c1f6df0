"""Small cones, and every way to solve them. Under torchrun, the ranks solve some on disk."""

import functools
import sys
from pathlib import Path

import torch

import torchqmm as tq
from torchqmm.storage import products, vectors

METHODS = {"default": None, "3mg": "3mg", "qmm": tq.methods.QMM(tq.stopping.FixedCount(3))}
CASES = [
    (data, preset, method)
    for data in ("squares", "poisson")
    for preset in ("edges", "sharp", "robust", "learnt")
    for method in METHODS
    if (data, preset) != ("poisson", "robust")  # That preset has its own data term for any counts.
]
THICKEST = 8  # So that there are three slabs of slices, and two of rows.


@functools.cache
def cone(data):
    """A prepared scan, of which one row and one pixel are dead, and a strength for it."""
    geometry = tq.ConeBeam(torch.arange(10) * torch.pi / 5, (16, 12), 1.6, 40, 60)
    A = tq.Projector(geometry, (20, 10, 10), model="separable").double()
    truth = 0.3 * tq.phantoms.shepp_logan(A.in_shape, torch.float64)
    photons, generator = 15 if data == "poisson" else 2000, torch.Generator().manual_seed(0)
    counts = torch.poisson(photons * (-A(truth)).exp(), generator)
    counts[:, 0], counts[:, 7, 3] = 0, 0
    sinogram, weights = (photons / counts.clamp(min=1)).log(), counts / photons
    stiffness, noise = float(A.gram_diagonal(weights).mean()), photons**-0.5
    strength = tq.ct.Strength(noise * stiffness**0.5, noise, stiffness, counted=data == "poisson")
    return tq.ct.Prepared(A, sinogram, weights), strength


def options_of(data, preset, method):
    """Four iterations go through a change of stage, and keep one preconditioner for two."""
    return {"chosen": cone(data)[1], "preset": preset, "method": METHODS[method], "max_iter": 4}


def on_ranks(folder, cases):
    from torchqmm.cli.launch import joined
    from torchqmm.ct.pipeline import run
    from torchqmm.ct.settings import Settings
    from torchqmm.io.reports.folder import OutputFolder
    from torchqmm.io.reports.job import Job

    vectors._THICKEST = products._THICKEST = THICKEST
    with joined("ct", "cpu") as ranks:
        for case in cases:
            job = Job(OutputFolder(folder / "-".join(case), []), ranks=ranks)
            with job.claimed():
                outcome = run(cone(case[0])[0], Settings.of(**options_of(*case)), job)
            if ranks.is_first:
                result = outcome.result
                torch.save((result.x.whole(), result.history.objective), job.folder / "found.pt")


if __name__ == "__main__":
    on_ranks(Path(sys.argv[1]), [name.split("-") for name in sys.argv[2:]])
