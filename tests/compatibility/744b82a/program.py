"""A program written against 744b82a. It must run as it stands: never adapt it to a change."""

import math
from pathlib import Path

import numpy as np
import torch

import torchqmm as tq
from torchqmm.potentials import SmoothedIdentity
from torchqmm.stopping import Stationarity

torch.manual_seed(0)
F64 = torch.float64


def near(a, b, tolerance):
    return float((a - b).norm()) <= tolerance * float(b.norm())


# The new models, operators and terms keep their values.
angles, ramp = torch.arange(5, dtype=F64) * 0.7, torch.arange(378, dtype=F64).view(6, 7, 9) % 13
parallel = tq.ParallelBeam(angles, 11, 0.9, 0.3)
cone = tq.ConeBeam(angles, (5, 11), 1.4, 30, 45, 0.3)
image, small = ramp[0], tq.Projector(parallel, (7, 9))
counts, coils = small(image).round(), torch.polar(ramp[1:3], ramp[3:5])
points = torch.stack([angles.sin(), angles.cos()], 1) / 3
VALUES = [
    (tq.Projector(parallel, (7, 9), model="fourier")(image), 307.0847621309, 1e-5),
    (tq.Projector(cone, ramp.shape, model="separable")(ramp), 674.8030406492, 1e-11),
    (tq.Fourier((7, 9), mask=image > 4, coils=coils)(image), 448.0618273202, 1e-11),
    (tq.Fourier((7, 9), points=points)(image), 7.48355476377, 1e-5),
    (tq.SymmetricGradient((7, 9))(ramp[:2]), 62.00806399171, 1e-11),
    (tq.Channels(small, 2)(ramp[:2]), 437.3560433109, 1e-11),
    (tq.Emission(small, counts, background=0.5)(image + 1), 5589.046848628, 1e-11),
    (tq.Transmission(small, counts, blank=200)(image / 50), 3168.612014388, 1e-11),
    (tq.Learnt((7, 9), noise=0.1)(image / 13), 2.058949739601, 1e-6),
]
for number, (values, expected, tolerance) in enumerate(VALUES):
    assert math.isclose(values.norm(), expected, rel_tol=tolerance), number

# Counts, the learnt prior, and the estimate of the decrease that is left.
shape, angles = (24, 24), torch.arange(24, dtype=F64) * math.pi / 24
A, truth = tq.Projector(tq.ParallelBeam(angles, 36), shape), tq.phantoms.shepp_logan(shape)
edges = tq.Term(tq.Gradient(shape), None, SmoothedIdentity(0.02), 0.3)
best = tq.solve(tq.Emission(A, torch.poisson(A(50 * truth) + 0.5), 0.5) + edges)
assert best.converged and 0 <= best.remaining < 1 and near(best.x, 50 * truth, 0.3)
f = tq.Transmission(A, torch.poisson(2e3 * (-A(truth / 2)).exp()), blank=2e3) + edges
assert near(tq.solve(f, bounds=(0, None)).x, truth / 2, 0.3)
noisy = truth + 0.1 * torch.randn(shape)
tq.Prior.load().save("copy.npz")
f = tq.Term(tq.Identity(shape), noisy) + tq.Learnt(shape, 0.1, prior=tq.Prior.load("copy.npz"))
assert (tq.solve(f, noisy, stop=Stationarity(1e-2)).x - truth).norm() < (noisy - truth).norm()
restored = tq.restoration.denoise(noisy, prior="learnt", nonnegative=True)
assert restored.learnt and restored.x.min() >= 0 and restored.channels == ()

# A complex unknown, several unknowns, an operator for each item, and traits.
F = tq.Fourier(shape, coils=torch.tensor([0.6, 0.8j])[:, None, None].expand(2, *shape))
assert near(tq.solve(tq.Term(F, F(truth))).x, truth + 0j, 1e-4)
assert tq.mri.coil_maps(F(truth)).shape == (2, *shape)
U, V = tq.unknowns(shape, (2, *shape))
f = tq.Term(U, noisy) + tq.Term(tq.Gradient(shape) @ U - V, None, SmoothedIdentity(0.01), 0.1)
f += tq.Term(tq.SymmetricGradient(shape) @ V, None, SmoothedIdentity(0.01), 0.2)
u, v = torch.zeros(shape), torch.zeros(2, *shape)
optimizer = tq.QMMOptimizer([u, v], f, bounds=U.bounds(0, None), stop=Stationarity(1e-2))
while not optimizer.converged:
    optimizer.step()
assert u.min() >= 0 and (u - truth).norm() < (noisy - truth).norm()
each = tq.PerItem(gain * tq.Identity((2,)) for gain in (1.0, 3.0))
z = tq.nn.DataConsistency()(torch.zeros(2, 2), torch.ones(2, 2), operator=each, weight=1.0)
assert near(z[:, 0].detach(), torch.tensor([0.5, 0.3]), 1e-4)
back = lambda y: y.roll(-1, -1)  # noqa: E731
B = tq.FunctionOperator(lambda x: x.roll(1, -1), shape, shape, back, traits=tq.Traits(inverse=back))
assert tq.solve(tq.Term(B, noisy), max_iter=1).objective < 1e-9

# A scan to a folder, under a cap on the memory; a region of it; and a scan of few photons.
np.save("counts.npy", torch.poisson(1e4 * (-0.1 * A(truth)).exp()).numpy())
known = {"angles": "0:180:7.5", "shape": shape, "rings": False, "check": False, "align": False}
whole = tq.ct.reconstruct("counts.npy", "folder", memory="20GB", formats=["npy", "zarr"], **known)
assert isinstance(whole, tq.ct.Reconstructed) and Path("folder/result.zarr").is_dir()
assert abs(whole.axis - 17.5) < 0.2 and whole.pixel_size == 1 and whole.notes and not whole.warnings
assert near(whole.x, 0.1 * truth, 0.3)
part = tq.ct.reconstruct("counts.npy", region=(slice(4, 16), slice(8, 20)), **known)
assert near(part.x, whole.x[4:16, 8:20], 0.05)
few = tq.ct.Scan(torch.poisson(30 * (-0.2 * A(truth)).exp()), angles, torch.full((36,), 30.0))
prepared = tq.ct.prepare(few, shape=shape, rings=False, check=False, align=False)
scan = prepared.operator, prepared.sinogram, prepared.weights
chosen = tq.ct.choose_strength(*scan, counted=True)
assert chosen.counted and isinstance(chosen.objective(*scan).terms[0], tq.Transmission)
tq.ct.write_volume("volume.tif", ramp, 2.0, "mm", slice_size=0.5)
assert Path("volume.tif").exists()
