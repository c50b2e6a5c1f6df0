"""Reconstruct a simulated fan-beam scan in a loop of your own, with continuation."""

import torch
from tqdm import tqdm

import torchqmm as tq
from torchqmm.potentials import Blend, Lorentzian, MinimalSurfaces

angles = torch.arange(48, dtype=torch.float64) * (2 * torch.pi / 48)
geometry = tq.FanBeam(angles, n_bins=192, bin_size=0.4, source_origin=50, source_detector=100)
A = tq.Projector(geometry, shape=(128, 128), pixel_size=0.2)
truth = 0.5 * tq.phantoms.shepp_logan((128, 128))
sinogram = tq.phantoms.add_photon_noise(A(truth), 1e5, torch.Generator().manual_seed(0))

edges = Blend(MinimalSurfaces(0.005), Lorentzian(0.005), tq.schedules.Linear(0, 1, steps=20))
f = tq.Term(A, data=sinogram) + tq.Term(tq.Gradient((128, 128)), potential=edges, weight=2e-4)

x = torch.zeros(128, 128)
optimizer = tq.QMMOptimizer([x], f, contraction=1e-2, delay=4, stop=tq.stopping.Stationarity(1e-3))
with tqdm() as bar:
    while not optimizer.converged:
        value = optimizer.step()
        bar.set_postfix(objective=float(value), psnr=tq.metrics.psnr(x, truth), refresh=False)
        bar.update()

print(f"{optimizer.status}: {tq.metrics.psnr(x, truth):.1f} dB")
print(f"FBP: {tq.metrics.psnr(tq.fbp(A, sinogram), truth):.1f} dB")
