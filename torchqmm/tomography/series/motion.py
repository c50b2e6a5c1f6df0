"""Find how the edges in a series of images move, and take differences along that motion.

The velocity is the optical flow of Lucas and Kanade (1981), "An iterative image registration
technique with an application to stereo vision". It is fitted over several frames, so it holds what
moves steadily, and neither one frame's noise nor a sudden change.
"""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from ...operators.sparse import SparseMatrix

_ROUNDS = 3  # The images are moved by the velocity so far, and it is fitted again.
_FLAT = 0.02  # A slope of this share of the contrast shows no motion.


def averaged(values: Tensor, axes: Iterable[int], passes: int) -> Tensor:
    """Smoothed by a binomial filter, each pass of which adds a variance of one half."""
    for axis in [*axes] * passes:
        ends = values.narrow(axis, 0, 1), values.narrow(axis, -1, 1)
        values = values.diff(2, axis, *ends).div_(4).add_(values)
    return values


def velocities(x: Tensor, contrast: float) -> Tensor:
    """The voxels moved between each frame and the next, as `(frames − 1, axes, *shape)`.

    `contrast` is that of the faintest edge which is more than noise.
    """
    axes, shape, pairs = x.ndim - 1, x.shape[1:], range(len(x) - 1)
    v, x = x.new_zeros(len(pairs), axes, *shape), x / contrast
    flat = _FLAT**2 * torch.eye(axes, dtype=x.dtype, device=x.device)
    mode = "bilinear" if axes == 2 else "trilinear"
    for _ in range(_ROUNDS):
        sums = torch.stack([_normal_equations(*_halfway(x, v, k), v[k]) for k in pairs])
        sums = averaged(sums, range(axes + 1), 2)
        coarse = torch.linalg.solve(sums[..., :-1] + flat, -sums[..., -1]).movedim(-1, 1)
        v = interpolate(coarse, shape, mode=mode)
    return v


def changes_along(x: Tensor, v: Tensor) -> Tensor:
    """What is left of each frame's difference to the next, once that motion is taken out."""
    return torch.stack([b - a for a, b in (_halfway(x, v, k) for k in range(len(v)))])


def differences_along(v: Tensor, where: Tensor) -> SparseMatrix:
    """The operator that gives `changes_along` at the places that the mask marks."""
    shape = (len(v) + 1, *v.shape[2:])
    places, steps = where.nonzero().cpu().numpy(), v.movedim(1, -1)[where].cpu().numpy()
    columns, values, last = [], [], np.array(shape[1:]) - 1
    for frame, sign in ((0, -1), (1, 1)):
        between = (places[:, 1:] + sign * steps / 2).clip(0, last)
        low = between.astype(int)
        for corner in itertools.product((0, 1), repeat=len(last)):
            voxels = np.minimum(low + corner, last)
            columns.append(np.ravel_multi_index((places[:, 0] + frame, *voxels.T), shape))
            shares = np.where(corner, between - low, 1 - between + low).prod(1)
            values.append((sign * shares).astype(steps.dtype))
    starts = np.arange(len(places) + 1) * len(columns)
    entries = np.stack(values, 1).ravel(), np.stack(columns, 1).ravel(), starts
    matrix = scipy.sparse.csr_array(entries, (len(places), int(np.prod(shape))))
    return SparseMatrix(matrix, shape).to(v.device)


def _halfway(x: Tensor, v: Tensor, frame: int) -> tuple[Tensor, Tensor]:
    """That frame and the next, each moved to the time between them."""
    lines = [torch.arange(n, dtype=x.dtype, device=x.device) for n in x.shape[1:]]
    grid = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1)
    step = v[frame].movedim(0, -1) / 2
    sizes = torch.tensor(x.shape[1:], dtype=x.dtype, device=x.device)
    places = ((2 * torch.stack([grid - step, grid + step]) + 1) / sizes - 1).flip(-1)
    both = grid_sample(x[frame : frame + 2, None], places, "bilinear", "border", False)
    return both[0, 0], both[1, 0]


def _normal_equations(before: Tensor, after: Tensor, v: Tensor) -> Tensor:
    """Those for the velocity, with the right side as the last column, on a grid half as fine."""
    mean, slopes = (before + after) / 2, []
    for axis, length in enumerate(mean.shape):
        slopes.append(torch.gradient(mean, dim=axis)[0] if length > 1 else torch.zeros_like(mean))
    change = after - before - (torch.stack(slopes) * v).sum(0)
    half = [(n + 1) // 2 for n in mean.shape]
    rows = (slope * torch.stack([*slopes, change]) for slope in slopes)
    coarse = torch.cat([interpolate(row[None], half, mode="area") for row in rows])
    return coarse.movedim((0, 1), (-2, -1))
