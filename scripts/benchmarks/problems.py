"""The reference problems of the benchmarks and reproductions. See docs/data.md for the data."""

import os
from pathlib import Path

import torch
from skimage.io import imread

import torchqmm as tq
from torchqmm import potentials as P
from torchqmm.schedules import Linear

F64 = torch.float64


def data(name):
    if "TORCHQMM_DATA" not in os.environ:
        raise SystemExit("set TORCHQMM_DATA to the folder of public scans: see docs/data.md")
    return Path(os.environ["TORCHQMM_DATA"], name)


def turn(views, degrees=360):
    return (torch.arange(views, dtype=F64) * degrees / views).deg2rad()


def walnut_projector(angles=None, size=328, **options):
    bin_size = 0.35 * 328 / size
    geometry = tq.FanBeam(turn(120) if angles is None else angles, size, bin_size, 110, 300, 0.28)
    return tq.Projector(geometry, (size, size), bin_size * 110 / 300, **options)


def walnut_fit():
    sinogram = torch.tensor(imread(data("walnut/walnut_sinogram.png")).T.astype(float))
    air = torch.cat([sinogram[:, :10], sinogram[:, -10:]], 1).mean(1, keepdim=True)
    return tq.Term(walnut_projector(), (sinogram - air) / 65535)


def walnut_psnr(x):
    reference = torch.tensor(imread(data("walnut/walnut.png")).astype(float)).flip(0)
    return tq.metrics.psnr(x, reference, fit=True)


def walnut_edges(size=328):
    return tq.Term(tq.Gradient((size, size)), None, P.MinimalSurfaces(1.2e-4), 1.2e-6)


def walnut():
    return walnut_fit() + walnut_edges()


def walnut_framelet():
    sharp = P.Blend(P.MinimalSurfaces(2.1e-4), P.Lorentzian(2.1e-4), Linear(0, 1, 50))
    return walnut_fit() + tq.Term(tq.Framelet((328, 328)), None, sharp, 1.2e-6)


def walnut_irregular(slices=None):
    """The reconstructed walnut scanned again, with its own noise level, from 113 uneven views.

    Each of several slices is the walnut turned and shifted differently.
    """
    generator = torch.Generator().manual_seed(0)
    f = walnut()
    image, fit = tq.solve(f).x, f.terms[0]
    sigma = (fit.operator(image) - fit.data).std()
    if slices:
        image = torch.stack([image.rot90(k).roll(k, 0) for k in range(slices)])
    A = walnut_projector(turn(113) + 0.04 * torch.rand(113, dtype=F64, generator=generator))
    clean = A(image)
    noise = sigma * torch.randn(clean.shape, dtype=F64, generator=generator)
    return tq.Term(A, clean + noise) + walnut_edges()


def shepp_logan_truth():
    return 0.555 * tq.phantoms.shepp_logan((256, 256), F64)


def shepp_logan(potential=None, weight=0.016, seed=0, size=0.1, model="strip"):
    """Section 8.2 of Robini, Yang and Zhu (2018); by default with its continuation.

    Pixels and bins are `size` cm wide. The benchmarks use 0.1, and the reproduction 0.085.
    """
    A = tq.Projector(tq.ParallelBeam(turn(90, 180), 308, size), (256, 256), size, model)
    generator = torch.Generator().manual_seed(seed)
    sinogram = tq.phantoms.add_photon_noise(A(shepp_logan_truth()), 2e4, generator)
    live = torch.ones(308, dtype=F64)
    live[[61, 62, 122, 123, 184, 185, 245, 246]] = 0
    start = P.SmoothedIdentity(Linear(0.1, 1e-3, 50))
    potential = potential or P.Blend(start, P.SmoothedPower(1e-3), Linear(0, 1, 50))
    return tq.Term(A, sinogram, weight=live) + tq.Term(
        tq.Gradient((256, 256)), None, potential, weight
    )


def picture(name):
    return torch.tensor(imread(data(f"images/{name}.png")), dtype=F64)


def sharpening(final):
    return P.Blend(P.MinimalSurfaces(final.scale), final, Linear(0, 1, 25))


def peppers_truth(name="peppers256"):
    return picture(name)[1:-1, 1:-1]


def peppers(seed=0, weights=(0.11, 0.05), name="peppers256"):
    """Section 8.3 of Robini, Yang and Zhu (2018)."""
    truth, generator = peppers_truth(name), torch.Generator().manual_seed(seed)
    blur = tq.Convolution(truth.shape, tq.restoration.gaussian_kernel(1, 7), "valid")
    observed, sigma = tq.restoration.add_noise(blur(truth), 30, 0.2, generator)
    variation = P.SmoothedIdentity(Linear(10, 0.1, 25))
    return (
        tq.Term(blur, observed, P.Huber(sigma))
        + tq.Term(tq.Framelet(truth.shape), None, sharpening(P.Lorentzian()), weights[0])
        + tq.Term(tq.Gradient(truth.shape), None, variation, weights[1])
    )


def barbara_truth():
    return picture("barbara512")[:256, 256:]


def barbara(seed=0, learnt=True):
    """Section 8.4: the transform is learnt from the other three quadrants."""
    whole, truth = picture("barbara512"), barbara_truth()
    sparse = tq.restoration.learn_transform([whole[:256, :256], whole[256:]]) if learnt else None
    known = tq.restoration.random_mask(truth.shape, 0.2, torch.Generator().manual_seed(seed))
    return tq.Term(tq.Mask(known), truth * known) + tq.Term(
        tq.PatchDST(truth.shape, 8, 2, sparse), None, sharpening(P.GemanMcClure(5.0)), 7.9e-6
    )
