"""The learnt prior beside total variation, on images that had no part in making it.

python -m scripts.reproductions.learnt [photographs] [bm3d] [restoration]
    [textures] [spheres] [scans]
"""

import functools
import sys
import tempfile
import time
import warnings

import numpy as np
import scipy.ndimage
import skimage
import torch
from torch.nn.functional import avg_pool2d, interpolate

import torchqmm as tq
from scripts.benchmarks import problems
from scripts.benchmarks.simulation import Simulated


def bsd():
    files = sorted(problems.data("bsd").glob("*.png"))
    return [torch.from_numpy(skimage.io.imread(file, as_gray=True)).float() / 255 for file in files]


def psnr(x, truth):
    """The PSNR for a peak of one."""
    return float(-10 * (torch.as_tensor(x) - truth).square().mean().log10())


def noisy(clean, deviation, seed):
    return clean + deviation * torch.randn(
        clean.shape, generator=torch.Generator().manual_seed(seed)
    )


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def best(score, guess, factor=1.15):
    """The highest score, walking from a guess until it falls on both sides."""
    scores = {0: score(guess)}
    while untried := {(top := max(scores, key=scores.get)) + k for k in (-1, 1)} - scores.keys():
        scores |= {k: score(guess * factor**k) for k in untried}
    return scores[top]


def variation(y, clean, deviation, share):
    edges, weight = tq.potentials.SmoothedIdentity(0.02 * deviation), share * deviation
    f = tq.Term(tq.Identity(y.shape), y) + tq.Term(tq.Gradient(y.shape), None, edges, weight)
    return psnr(tq.solve(f, y, stop=tq.stopping.Stationarity(1e-3)).x, clean)


def photographs():
    """Total variation gets the best weight for the whole set, and the best for each picture."""
    pictures = bsd()
    for level in (25, 15, 50):
        cases = [(noisy(c, level / 255, k), c, level / 255) for k, c in enumerate(pictures)]
        sweeps = [functools.cache(functools.partial(variation, *case)) for case in cases]
        each = np.array([best(sweep, 1.4) for sweep in sweeps])
        one = best(lambda share, sweeps=sweeps: np.mean([sweep(share) for sweep in sweeps]), 1.4)
        ours = np.array([psnr(tq.restoration.denoise(y).x, clean) for y, clean, _ in cases])
        print(
            f"noise {level}: total variation {one:.2f} dB, or {each.mean():.2f} dB by picture; "
            f"denoise {ours.mean():.2f} dB, and at worst {min(ours - each):+.2f} dB",
            flush=True,
        )


def bm3d():
    """Run BM3D on every fourth picture. It needs `pip install bm3d`, which is non-commercial."""
    import bm3d

    rows = []
    for seed, clean in [*enumerate(bsd())][::4]:
        y = noisy(clean, 25 / 255, seed)
        if not rows:
            tq.restoration.denoise(y)
        (theirs, slow), (ours, fast) = (
            timed(bm3d.bm3d, y.numpy(), 25 / 255),
            timed(tq.restoration.denoise, y),
        )
        rows.append([psnr(theirs, clean), slow, psnr(ours.x, clean), fast])
    print("BM3D {:.2f} dB in {:.1f} s; denoise {:.2f} dB in {:.1f} s".format(*np.mean(rows, 0)))


def restoration():
    """Restore six pictures' middles from a blur of 1.5 pixels at 1 % noise, and 70 % missing."""
    kernel, rows = tq.restoration.gaussian_kernel(1.5), []
    for seed, picture in enumerate(bsd()[::6]):
        wide = picture[60:250, 60:250]
        y = noisy(tq.Convolution(wide.shape, kernel, "valid")(wide), 0.01, seed)
        clean = wide[5:-5, 5:-5]
        known = tq.restoration.random_mask(y.shape, 0.3, torch.Generator().manual_seed(seed))
        tasks = (tq.restoration.deblur, y, kernel), (tq.restoration.inpaint, clean, known)
        rows.append(
            [
                psnr(task(*given, prior=p).x, clean)
                for task, *given in tasks
                for p in ("plain", "auto")
            ]
        )
    line = "deblur: plain {:.2f} dB, default {:.2f} dB; inpaint: plain {:.2f} dB, default {:.2f} dB"
    print(line.format(*np.mean(rows, 0)))


def textures():
    """Reconstruct 256² from 60 views of a grid twice as fine. Noise is a share of the mean ray."""
    walnut = torch.from_numpy(skimage.io.imread(problems.data("walnut/walnut.png")).astype("f"))
    objects = {
        "walnut": [walnut / walnut.max()],
        "photographs": [p[:320, :320] for p in bsd()[::6]],
    }
    geometry = tq.ParallelBeam(problems.turn(60, 180), 368)
    A = tq.Projector(geometry, (256, 256), model="linear")
    scanner = tq.Projector(geometry, (512, 512), 0.5, "strip")

    def gain(picture, share, seed):
        fine = interpolate(picture[None, None], (512, 512), mode="bicubic", antialias=True)[0]
        truth, clean = avg_pool2d(fine.clamp_(min=0), 2)[0], scanner(fine[0])
        scan = tq.ct.Prepared(A, noisy(clean, share * clean.mean(), seed), torch.ones_like(clean))
        chosen = tq.ct.choose_strength(A, scan.sinogram)

        def score(strength, preset="edges"):
            result = tq.ct.reconstruct(scan, preset=preset, strength=strength, chosen=chosen)
            return psnr(result.x, truth)

        return best(score, 1.0, 1.3), score(1.0, "learnt")

    for name, pictures in objects.items():
        for share in (0.005, 0.01, 0.03):
            variation, ours = np.mean([gain(p, share, k) for k, p in enumerate(pictures)], 0)
            print(f"{name}, {share:.1%}: {variation:.2f} dB, learnt {ours:.2f} dB", flush=True)


def spheres():
    """A spot is a patch of three voxels or more, away from any edge, off by half a faint grain."""
    for scan in (Simulated(256, 16, 180, photons=2000), Simulated(96, 96, 120, cone=True)):
        with tempfile.TemporaryDirectory() as folder:
            scan.write(f"{folder}/scan.h5")
            prepared = tq.ct.prepare(tq.ct.read_scan(f"{folder}/scan.h5", **scan.distances))
        truth = scan.volume()
        even = scipy.ndimage.maximum_filter(truth, 5) == scipy.ndimage.minimum_filter(truth, 5)
        even[: scan.rows // 8] = even[-scan.rows // 8 :] = False
        for preset in ("edges", "learnt"):
            x = tq.ct.reconstruct(prepared, preset=preset).x.numpy()
            labels = scipy.ndimage.label(even & (abs(x - truth) > 0.1 * 1.6 / scan.bins))[0]
            spots = (np.bincount(labels.ravel())[1:] >= 3).sum()
            print(f"{scan}, {preset}: {scan.psnr(x):.2f} dB, {spots} spots", flush=True)


def scans():
    """A quarter of the views get weight zero. Their weighted rms error is then measured."""
    fit = problems.walnut_fit()
    cone = {"bin_size": 0.37026, "source_origin": 308.7, "source_detector": 457.7, "binning": 2}
    cone |= {"angles": "0:-360", "transpose": True}
    real = {
        "walnut": tq.ct.Prepared(fit.operator, fit.data.float(), torch.ones(fit.data.shape)),
        "tooth": tq.ct.prepare(tq.ct.read_scan(problems.data("tooth/tooth.h5"))),
        "cone": tq.ct.prepare(tq.ct.read_scan(problems.data("conebeam"), **cone)),
    }
    for preset in ("edges", "learnt"):  # The first call loads the kernels.
        tq.ct.reconstruct(real["walnut"], preset=preset, max_iter=2)
    for name, scan in real.items():
        held = torch.zeros_like(scan.weights)
        held[2::4] = scan.weights[2::4]
        # FBP would show the start the held-out views, if they stayed in the sinogram.
        sinogram = scan.sinogram.clone()
        sinogram[2::4] = sinogram[1:-1:4]
        rest = tq.ct.Prepared(scan.operator, sinogram, scan.weights - held)
        for preset in ("edges", "learnt"):
            result, seconds = timed(tq.ct.reconstruct, rest, preset=preset)
            error = (held * (scan.operator(result.x) - scan.sinogram) ** 2).sum() / held.sum()
            print(
                f"{name}, {preset}: {error.sqrt():.5g} after {result.iterations} iterations, "
                f"{seconds:.1f} s",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for part in (photographs, bm3d, restoration, textures, spheres, scans):
        if part.__name__ in sys.argv[1:] or (len(sys.argv) == 1 and part is not bm3d):
            part()
