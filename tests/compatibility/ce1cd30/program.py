"""A program written against ce1cd30. It must run as it stands: never adapt it to a change."""

import math
from pathlib import Path

import numpy as np
import scipy.sparse
import torch

import torchqmm as tq
from torchqmm.methods import QMM, IncompleteCholesky, QuasiNewton, Subspace
from torchqmm.potentials import Blend, Huber, Lorentzian, MinimalSurfaces, SmoothedIdentity
from torchqmm.schedules import Linear
from torchqmm.stopping import EnergyNorm, GradientNorm, Stationarity

torch.manual_seed(0)
F64 = torch.float64


def near(a, b, tolerance):
    return float((a - b).norm()) <= tolerance * float(b.norm())


# The named models keep their values.
angles, ramp = torch.arange(5, dtype=F64) * 0.7, torch.arange(378, dtype=F64).view(6, 7, 9) % 13
scans = {
    "parallel": (tq.ParallelBeam(angles, 11, 0.9, 0.3), ramp[0]),
    "fan": (tq.FanBeam(angles, 11, 1.4, 30, 45, 0.3), ramp[0]),
    "cone": (tq.ConeBeam(angles, (5, 11), 1.4, 30, 45, 0.3, tilt=0.02), ramp),
}
VALUES = {
    ("parallel", "line"): 307.8065010873956,
    ("parallel", "linear"): 304.7507326914397,
    ("parallel", "strip"): 304.56952200908574,
    ("fan", "line"): 305.47367034094924,
    ("fan", "linear"): 300.25568130368055,
    ("fan", "strip"): 299.66598523347847,
    ("cone", "line"): 683.0939094351278,
    ("cone", "linear"): 674.5050009486409,
}
for (name, model), expected in VALUES.items():
    geometry, image = scans[name]
    A = tq.Projector(geometry, image.shape, **({} if model == "line" else {"model": model}))
    assert math.isclose(A(image).norm(), expected, rel_tol=1e-11), (name, model)

# One minimum by every method, and by a loop of one's own.
angles = torch.arange(24, dtype=F64) * math.pi / 24
A = tq.Projector(tq.ParallelBeam(angles, n_bins=36), shape=(24, 24), storage="stored")
truth = tq.phantoms.shepp_logan((24, 24), F64)
sinogram = A(truth) + 0.05 * torch.randn(24, 36, dtype=F64)
f = tq.Term(A, data=sinogram) + tq.Term(tq.Gradient((24, 24)), None, SmoothedIdentity(0.02), 0.2)
best = tq.solve(f, bounds=(0, None), stop=GradientNorm(1e-8))
assert best.converged and best.status == "converged" and best.statuses == (tq.Status.CONVERGED,)
assert len(best.history) == best.iterations + 1 and tq.diagnose(best).monotone
assert tq.metrics.psnr(best.x, truth) > tq.metrics.psnr(tq.fbp(A, sinogram, "hann"), truth) + 5
for method in ("3mg", QMM(EnergyNorm(0.1, 2)), QuasiNewton(3, "jacobi"), Subspace(2)):
    assert near(tq.solve(f, method=method, bounds=(0, None)).x, best.x, 1e-3)
x = torch.zeros(24, 24, dtype=F64)
optimizer = tq.QMMOptimizer([x], f, 1e-2, 3, stop=Stationarity(1e-5), bounds=(0, None))
while not optimizer.converged:
    value = optimizer.step()
assert near(x, best.x, 1e-3) and near(value, best.objective, 1e-6)
copy = tq.Result(best.x, best.objective, best.statuses, best.history)
assert copy.converged and copy.seconds == best.seconds


# An operator and a surrogate of one's own, algebra and continuation.
class Shift(tq.LinearOperator):
    def forward(self, x):
        return x.roll(1, -1)


B = 2 * tq.Mask(truth > 0.1) @ Shift((24, 24), (24, 24)) - tq.Identity((24, 24)).T
assert tq.dot_test(tq.Stack([B, tq.Framelet((24, 24), 1), tq.PatchDST((24, 24), 4, 2)])) < 1e-12
sharp = Blend(MinimalSurfaces(0.1), Lorentzian(0.1), Linear(0, 1, steps=5))
g = tq.Term(tq.Identity((24, 24)), truth, Huber(0.1)) + tq.Term(tq.Gradient((24, 24)), None, sharp)
assert tq.solve(g, method=QMM(preconditioner=IncompleteCholesky()), max_iter=8).iterations == 8
log_cosh = lambda v: tq.Surrogate((v - 1).cosh().log().sum(), (v - 1).tanh(), lambda d: d)  # noqa: E731
assert near(tq.solve(log_cosh, torch.zeros(2, dtype=F64)).x, torch.ones(2), 1e-4)

# A scan, step by step.
np.save("counts.npy", torch.poisson(1e4 * (-0.1 * A(truth)).exp()).numpy())
scan = tq.ct.read_scan("counts.npy", angles="0:180:7.5", bin_size=2.0, unit="mm")
prepared = tq.ct.prepare(scan, shape=(24, 24), rings=False, beam_hardening=[1.0], model="linear")
assert abs(prepared.axis - 17.5) < 0.2 and "the data are counts" in prepared.notes
chosen = tq.ct.choose_strength(prepared.operator, prepared.sinogram, prepared.weights)
image = tq.ct.reconstruct(prepared, chosen=chosen, support=truth >= 0, max_iter=200).x
assert near(image, 0.05 * truth, 0.3) and prepared.fbp().shape == image.shape
assert tq.ct.reconstruct(scan=scan, preset="robust", strength=2.0).x.shape == (36, 36)
tq.ct.write_volume("image.h5", image, pixel_size=2.0, unit="mm")
assert Path("image.h5").exists()

# Gradients through the minimum.
layer = tq.nn.DataConsistency(tq.Identity((2,)), weight=3.0)
layer(torch.zeros(2), torch.tensor([4.0, 8.0])).sum().backward()
assert near(layer.log_weight.grad, torch.tensor(-2.25), 1e-3)

# The other applications.
noisy = truth + 0.1 * torch.randn(24, 24, dtype=F64)
restored = tq.restoration.denoise(noisy, strength=1.0)
assert tq.metrics.psnr(restored.x, truth) > tq.metrics.psnr(noisy, truth) and restored.noise > 0
path = scipy.sparse.diags_array([1.0] * 5, offsets=1, shape=(6, 6))
assert abs(torch.pdist(tq.embedding.layout(path).x).max() - 5) < 0.05
found = tq.composite.lasso(tq.Identity((2,)), torch.tensor([3.0, 0.5], dtype=F64), 2.0)
assert near(found.x, torch.tensor([2.0, 0]), 1e-5) and found.history.stationarity is not None
