"""Cut the Helsinki training discs to limited angles, and score as the challenge does."""

import dataclasses

import numpy as np
import torch
from skimage.io import imread

import torchqmm as tq
from scripts.benchmarks import problems

for span in (90, 60, 30):
    scores = {}
    for disc in ("ta", "tb", "tc", "td"):
        scan = tq.ct.read_scan(problems.data(f"htc2022/htc2022_{disc}_full.mat"), axis=279.5)
        truth = (
            np.atleast_3d(imread(problems.data(f"htc2022/htc2022_{disc}_full_recon_fbp_seg.png")))[
                ..., 0
            ]
            > 0
        )
        for start in (25, 155, 280):
            views = (2 * start + torch.arange(2 * span + 1)) % 720
            cut = dataclasses.replace(
                scan, projections=scan.projections[views], angles=scan.angles[views]
            )
            x = tq.ct.reconstruct_disc(
                tq.ct.prepare(cut, air_bins=0, rings=False, exterior=False)
            ).x
            scores[disc, start] = np.corrcoef((x > x.max() / 2).flatten(), truth.flatten())[0, 1]
    worst = min(scores, key=scores.get)
    print(
        f"{span}°: mean Matthews correlation {np.mean([*scores.values()]):.3f}; "
        f"worst {scores[worst]:.3f}, {worst}",
        flush=True,
    )
