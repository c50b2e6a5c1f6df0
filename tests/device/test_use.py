"""What users do with tensors that are on a device."""

import dataclasses

import numpy as np
import pytest
import tifffile
import torch
from helpers import relative, slow, turn

import torchqmm as tq
from scripts.benchmarks import pretend
from scripts.benchmarks.simulation import Simulated
from scripts.gate import objects
from scripts.gate.judging import reconstructed
from scripts.gate.scanner import Scanner, body
from scripts.reproductions import series
from torchqmm.kernels.runtime import gpu
from torchqmm.tomography import surroundings


@pytest.fixture(autouse=True)
def _by_the_reference_implementations(monkeypatch):
    """The interpreter would take hours over these."""
    monkeypatch.setattr(gpu, "serves", lambda _: False)


def test_writing_a_volume(tmp_path):
    x = torch.rand(2, 5, 6)
    tq.ct.write_volume(tmp_path / "x.tif", x.to(pretend.DEVICE))
    assert np.array_equal(tifffile.imread(tmp_path / "x.tif"), x)


@pytest.mark.parametrize("index", [torch.tensor([0, 3]), torch.arange(5) % 3 == 0])
def test_indexing_a_geometry(index):
    geometry = tq.FanBeam(turn(5), 9, 1.0, 20, 30)
    assert torch.equal(geometry[index.to(pretend.DEVICE)].vectors, geometry.vectors[index])


@pytest.mark.parametrize("storage", [slow("device"), "host", slow("disk")])
def test_reconstructing_a_cone(storage, tmp_path, monkeypatch):
    # Six views hardly determine the surroundings. Over all the iterations on them, one rounding
    # grows to a per cent of the image even on one device, which would hide a real difference.
    monkeypatch.setitem(surroundings._ITERATIONS, 3, 10)
    cone = Simulated(12, 8, 6, cone=True)
    cone.write(tmp_path / "cone.h5")
    options = {
        "check": False,
        "align": False,
        "chosen": tq.ct.Strength(0.1, 0.01, 5),
        "max_iter": 2,
        "axis": 5.5,
        "storage": storage,
    }
    here, there = (
        tq.ct.reconstruct(tmp_path / "cone.h5", device=device, **options, **cone.distances).x
        for device in ("cpu", pretend.DEVICE)
    )
    assert relative(there.cpu(), here) < 1e-4


@pytest.mark.parametrize(("rows", "storage"), [(1, "device"), slow(6, "host")])
def test_modelling_materials_and_blur(rows, storage):
    scanner = Scanner(np.arange(48) * 7.5, 48, 23.5, rows, 200, tube=True, detector_blur=0.7)
    scanner = dataclasses.replace(scanner, scatter=0.15)
    pins = [body(x, 2, 3, 0.2 * objects.METAL) for x in (-8, 8)]
    frames = scanner.scan(np.array([body(0, 0, 19, 0.02 * objects.PLASTIC), *pins]))
    options = {"materials": 2, "blur": 1.0, "axis": 23.5, "check": False, "exterior": False}
    options |= {"chosen": tq.ct.Strength(0.01, 0.01, 5), "max_iter": 2, "storage": storage}
    here, there = (reconstructed(frames, device=v, **options) for v in ("cpu", pretend.DEVICE))
    assert sum("modelled" in note for note in there.notes) == 2
    assert relative(there.x.cpu(), here.x) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("frames", [None, 3])
def test_measuring(frames, tmp_path):
    scanners = [Scanner((np.arange(12) + k / 3) * 15 + 180 * k, 32, 15.5) for k in range(3)]
    objects = [
        [body(0, 0, 13, 0.05 + 0j), body(k * bool(frames), 2, 4, 0.05 + 0j)] for k in range(3)
    ]
    series.scanned(scanners, np.array(objects)).write(path := tmp_path / "scan.h5")
    options = {"axis": 15.5, "check": False, "align": False, "materials": "off", "frames": frames}
    options |= {"chosen": tq.ct.Strength(0.05, 0.01, 20), "uncertainty": True, "quality": True}
    here, there = (tq.ct.reconstruct(path, device=v, **options) for v in ("cpu", pretend.DEVICE))
    assert relative(there.x.cpu(), here.x) < 1e-2 and relative(there.noise.cpu(), here.noise) < 0.1
    if not frames:
        noises = [each.quality["result"]["noise"] for each in (here, there)]
        assert noises[0] == pytest.approx(noises[1], rel=0.05)


def test_the_learnt_prior_needs_no_moving():
    noisy = tq.phantoms.shepp_logan((12, 14)) + 0.1 * torch.randn(12, 14)

    def denoised(y):
        f = tq.Term(tq.Identity(y.shape), y) + tq.Learnt(y.shape, 0.1)
        return tq.solve(f, y, max_iter=3).x

    assert relative(denoised(noisy.to(pretend.DEVICE)).cpu(), denoised(noisy)) < 1e-3


@pytest.mark.parametrize("kind", ["nonlinear", "smooth", "null space"])
def test_a_solve_to_its_verdict_and_its_gradient(kind):
    def gradient(data):
        data.requires_grad_()
        f = tq.Term(tq.Gradient((4,)), data[None])
        if kind == "nonlinear":
            f += tq.Nonlinear(torch.sinh, (4,), data)
        if kind == "smooth":
            f += tq.Smooth(lambda x: x.cosh().sum(), (4,))
        x = tq.solve(f, stop=tq.stopping.Stationarity(1e-8)).x
        return torch.autograd.grad(x.square().sum(), data)[0]

    data = torch.rand(4, dtype=torch.float64)
    assert relative(gradient(data.to(pretend.DEVICE)).cpu(), gradient(data)) < 1e-6
