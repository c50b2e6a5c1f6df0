"""Draw the README's picture: python -m scripts.site.walnut docs/walnut.png"""

import sys

import torch
from matplotlib.figure import Figure
from PIL import Image

import torchqmm as tq
from scripts.benchmarks import problems

sinogram = problems.walnut_fit().data.float()[::2]
A = problems.walnut_projector(problems.turn(60))
scan = tq.ct.Prepared(A, sinogram, torch.ones_like(sinogram))
images = {
    "FBP": tq.fbp(A, sinogram, "hann"),
    "torchqmm reconstruct": tq.ct.reconstruct(scan).x,
    "--preset learnt": tq.ct.reconstruct(scan, preset="learnt").x,
}
figure, white = Figure((10.2, 3.7), layout="constrained"), images["--preset learnt"].max()
for axis, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
    axis.imshow(image, cmap="gray", vmin=0, vmax=white)
    axis.set_title(title)
    axis.set_axis_off()
figure.savefig(sys.argv[1])
Image.open(sys.argv[1]).convert("L").save(sys.argv[1], optimize=True)
