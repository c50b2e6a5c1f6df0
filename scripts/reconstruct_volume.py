"""A 128³ phantom from 30 noisy cone-beam views, beside FDK."""

import torch

import torchqmm as tq

angles = torch.arange(30, dtype=torch.float64) * (2 * torch.pi / 30)
geometry = tq.ConeBeam(angles, (128, 160), bin_size=0.3, source_origin=100, source_detector=150)
A = tq.Projector(geometry, (128, 128, 128), pixel_size=0.2)
truth = 0.4 * tq.phantoms.shepp_logan(A.in_shape)
projections = tq.phantoms.add_photon_noise(A(truth), 1e5, torch.Generator().manual_seed(0))

edges = tq.Term(
    tq.Gradient(A.in_shape), potential=tq.potentials.SmoothedIdentity(1e-3), weight=0.01
)
stop = tq.stopping.Stationarity(1e-3)
result = tq.solve(tq.Term(A, projections) + edges, bounds=(0, None), stop=stop, progress=True)

print(result, f"{tq.metrics.psnr(result.x, truth):.1f} dB")
for window in ("ramp", "hann"):
    print(f"FDK, {window}: {tq.metrics.psnr(tq.fbp(A, projections, window), truth):.1f} dB")
