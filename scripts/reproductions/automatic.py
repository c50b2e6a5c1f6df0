"""How good the automatic choices are. Name `strength`, `part` or `tooth` to run only that."""

import dataclasses
import sys
import tempfile
from functools import partial

import scipy.ndimage
import torch

import torchqmm as tq
from scripts.benchmarks import problems
from scripts.benchmarks.simulation import Simulated


def against_a_sweep(name, A, sinogram, weights, score):
    chosen = tq.ct.choose_strength(A, sinogram, weights)
    scores, x = {}, None
    for factor in (4, 2.8, 2, 1.4, 1, 0.7, 0.5, 0.35, 0.25):
        f = chosen.objective(A, sinogram, weights, strength=factor)
        x = tq.solve(f, x, bounds=(0, None), stop=tq.stopping.Stationarity(3e-4)).x
        scores[factor] = score(x)
    show(name, scores)


def show(name, scores):
    best = max(scores, key=scores.get)
    print(
        f"{name}: {scores[1]:.2f} dB, {scores[best] - scores[1]:.2f} below the best (at {best}×)",
        flush=True,
    )


def strength():
    fit = problems.walnut_fit()
    against_a_sweep("walnut", fit.operator, fit.data.float(), None, problems.walnut_psnr)
    generator = torch.Generator().manual_seed(0)
    for name, fine in [
        ("Shepp-Logan", tq.phantoms.shepp_logan((512, 512))),
        ("ellipses", tq.phantoms.random_ellipses((512, 512), 25, generator)),
    ]:
        truth = torch.nn.functional.avg_pool2d(0.4 * fine[None], 4)[0]
        for views in (20, 60, 240):
            geometry = tq.ParallelBeam(problems.turn(views, 180), 150, 0.2)
            # Scanned on a finer grid, so that the model is not exact.
            clean = tq.Projector(geometry, fine.shape, 0.05, "strip")(0.4 * fine)
            for photons in (1e3, 1e4, 1e6):
                counts = torch.poisson(photons * (-clean).exp(), generator)
                sinogram, weights, _ = tq.ct.line_integrals(counts, torch.tensor(photons))
                A = tq.Projector(geometry, truth.shape, 0.2)
                label = f"{name}, {views} views, {photons:.0e} photons"
                against_a_sweep(
                    label, A, sinogram, weights, partial(tq.metrics.psnr, reference=truth)
                )


def part():
    """Judge the strength that a few slices choose, and the early stop, on the whole volume."""
    stacks = [Simulated(200, 24, 150, False, photons) for photons in (1e3, 3e4)]
    cones = [(96, 96, 100, 1e3), (96, 96, 100, 3e4), (128, 128, 180, 5e3), (80, 80, 200, 2e3)]
    cones += [(112, 64, 50, 1e4), (160, 48, 240, 500)]
    for scan in stacks + [Simulated(*sizes, True, photons) for *sizes, photons in cones]:
        with tempfile.TemporaryDirectory() as folder:
            scan.write(f"{folder}/scan.h5")
            prepared = tq.ct.prepare(tq.ct.read_scan(f"{folder}/scan.h5", **scan.distances))
        run = partial(tq.ct.reconstruct, prepared)
        scores = {k: scan.psnr(run(strength=k).x) for k in (2, 1.4, 1, 0.7, 0.5)}
        show(scan, scores)
        result = run(stop=tq.stopping.Stationarity(1e-4))
        gain = scan.psnr(result.x) - scores[1]
        print(f"  going on to {result.iterations} iterations: {gain:+.2f} dB", flush=True)


def tooth():
    scan = tq.ct.read_scan(problems.data("tooth/tooth.h5"))
    full = tq.ct.prepare(scan)
    image = tq.ct.reconstruct(full).x[0]
    # Sharpness is the mean slope across the enamel's outer edge; noise is measured in the dentine.
    enamel, level = image > image.max() / 2, image[image > image.max() / 4].quantile(0.2)
    dentine = scipy.ndimage.binary_erosion((image / level - 1).abs() < 0.12, iterations=4)
    slope = tq.Gradient(image.shape)
    edge = (slope(image).norm(dim=0) > image.max() / 8) & torch.tensor(
        scipy.ndimage.binary_dilation(enamel, iterations=2)
    )
    normal = torch.nn.functional.normalize(slope(image), dim=0)
    images = {"QMM": image} | {
        f"FBP, {window}": tq.fbp(full.operator, full.sinogram, window)[0]
        for window in ("ramp", "shepp-logan", "cosine", "hann")
    }
    for name, x in images.items():
        sharpness = (slope(x) * normal).sum(0)[edge].mean() / level
        print(f"{name}: edge slope {sharpness:.3f}, noise {x[dentine].std() / level:.1%}")
    few = tq.ct.prepare(
        dataclasses.replace(scan, projections=scan.projections[::4], angles=scan.angles[::4])
    )
    ours = tq.ct.reconstruct(few).x[0]
    for name in ("QMM", "FBP, ramp"):
        psnr = [tq.metrics.psnr(x, images[name]) for x in (ours, few.fbp()[0])]
        print(f"a quarter of the views against {name}: ours {psnr[0]:.1f} dB, FBP {psnr[1]:.1f} dB")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["strength", "part", "tooth"]:
        {"strength": strength, "part": part, "tooth": tooth}[name]()
