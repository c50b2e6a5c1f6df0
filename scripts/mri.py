"""Reconstruct undersampled MRI from several coils: ESPIRiT maps, and total variation.

    python scripts/mri.py KSPACE.npy [--output results/mri.png]

The file holds `(coils, rows, columns)`, centred, with zeros where nothing was sampled.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchqmm as tq


def reconstruct(kspace: torch.Tensor, coils: torch.Tensor, strength: float = 0.01) -> torch.Tensor:
    """Solve for the image. `strength` is relative to the image's brightness."""
    shape = kspace.shape[1:]
    A = tq.Fourier(shape, mask=(kspace != 0).any(0), coils=coils)
    start = A.adjoint(kspace)
    level = float(start.abs().square().mean().sqrt())
    edges = tq.potentials.SmoothedIdentity(0.05)
    f = tq.Term(A, kspace / level) + tq.Term(tq.Gradient(shape), None, edges, strength)
    return level * tq.solve(f, start / level, stop=tq.stopping.Stationarity(2e-2)).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kspace", type=Path)
    parser.add_argument("--output", type=Path, default=Path("results/mri.png"))
    arguments = parser.parse_args()
    kspace = torch.from_numpy(np.load(arguments.kspace))
    zero_filled = tq.Fourier(kspace.shape[1:]).adjoint(kspace).norm(dim=0)
    pictures = torch.cat([zero_filled, reconstruct(kspace, tq.mri.coil_maps(kspace)).abs()], 1)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    plt.imsave(arguments.output, pictures, cmap="gray", vmax=pictures.quantile(0.998))
    print(f"wrote {arguments.output}: zero-filled, and reconstructed")


if __name__ == "__main__":
    main()
