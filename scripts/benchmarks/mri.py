"""A real brain, by scripts/mri.py and by sigpy, judged on samples that neither was given.

    python -m scripts.benchmarks.mri KSPACE.npy

A tenth of the samples outside the calibration region is held out. Each method takes its best
strength on one such tenth, and is then judged and timed on another, coil maps included.
"""

import sys
import time

import numpy as np
import sigpy.mri.app as theirs
import torch

import torchqmm as tq
from scripts.mri import reconstruct


def with_sigpy(app):
    def run(kspace, strength):
        maps = theirs.EspiritCalib(kspace.numpy(), show_pbar=False).run()
        level = float(kspace.norm()) / kspace[0].numel() ** 0.5
        x = app(kspace.numpy() / level, maps, strength / 2, show_pbar=False).run()
        return torch.from_numpy(level * x * maps)

    return run


METHODS = {
    "torchqmm": lambda y, strength: reconstruct(y, maps := tq.mri.coil_maps(y), strength) * maps,
    "sigpy, wavelets": with_sigpy(theirs.L1WaveletRecon),
    "sigpy, total variation": with_sigpy(theirs.TotalVariationRecon),
}


def judged(method, kspace, strength, seed):
    rows, columns = shape = kspace.shape[1:]
    held = (kspace != 0).any(0) & (
        torch.rand(shape, generator=torch.Generator().manual_seed(seed)) < 0.1
    )
    held[rows // 2 - 12 : rows // 2 + 12, columns // 2 - 12 : columns // 2 + 12] = False
    began = time.perf_counter()
    images = method(kspace * ~held, strength)
    seconds, missed = time.perf_counter() - began, tq.Fourier(shape)(images) - kspace
    return float(missed[:, held].norm() / kspace[:, held].norm()), seconds


def main(path):
    kspace = torch.from_numpy(np.load(path))
    print("| method | strength | error on held-out samples | seconds |\n|---|---|---|---|")
    for name, method in METHODS.items():
        tried = {k: judged(method, kspace, k, 0)[0] for k in (0.0025, 0.005, 0.01, 0.02, 0.04)}
        error, seconds = judged(method, kspace, best := min(tried, key=tried.get), 1)
        print(f"| {name} | {best} | {error:.4f} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
