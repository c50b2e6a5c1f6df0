"""Scans with too few photons for the logarithm."""

import numpy as np
import torch
from commands import run
from helpers import ellipsoid, turn

import torchqmm as tq
from torchqmm.tomography.counts import blank_of

ANGLES = turn(90, torch.pi)
A = tq.Projector(tq.ParallelBeam(ANGLES, 64), (64, 64))
BODY = 0.07 * ellipsoid((64, 64), 1, (0, 0), (24, 17)).float()


def says_so(notes):
    return any("Poisson likelihood" in note for note in notes)


def test_the_likelihood_removes_the_bias(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("counts.npy", torch.poisson(30 * (-A(BODY)).exp()).T.numpy())
    np.save("blank.npy", np.full((64, 90), 30.0))
    words = "reconstruct", "counts.npy", "--flats", "blank.npy", "--angles", "0:180"
    x, report = run(*words)
    assert says_so(report["notes"]) and abs(x[24:40, 20:44].mean() / 0.07 - 1) < 0.03
    x, report = run(*words, "--preset", "robust", output="logarithm")
    assert not says_so(report["notes"]) and x[24:40, 20:44].mean() < 0.063


def test_many_photons_keep_least_squares():
    scan = tq.ct.Scan(torch.poisson(1e4 * (-A(BODY)).exp()), ANGLES, torch.full((64,), 1e4))
    assert not says_so(tq.ct.reconstruct(scan).notes)


def test_zero_counts_are_data_and_faults_are_not():
    counts = torch.poisson(100 * (-A(1.4 * BODY)).exp())
    faulty = torch.zeros(90, 64, dtype=torch.bool)
    faulty[7], faulty[:, 30], faulty[20, 1] = True, True, True
    weights = counts * ~faulty
    blank = blank_of((100 / counts).log().nan_to_num(0, 0, 0), weights, 1.0, views=-2)
    assert ((counts == 0) & ~faulty).sum() > 50
    assert torch.allclose(blank, 100.0 * ~faulty)


def test_the_real_transmission_scan(data_folder):
    folder = data_folder / "transmission"
    result = tq.ct.reconstruct(
        folder / "phan_trans.mat", flats=folder / "phan_blank.mat", angles="0:180"
    )
    assert says_so(result.notes) and not result.warnings
