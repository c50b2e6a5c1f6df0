"""Voxel-driven backprojection with bilinear interpolation, for filtered backprojection.

`matrices[v] @ (slice, row, column, 1)` is `w * (1, bin, detector row)`, and the voxel gathers
the view's value there over w².
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..runtime import gpu
from ..runtime.dispatch import array, compiled_for, with_autograd
from ..runtime.jit import jit
from ..runtime.threads import run_range
from .examples import tiny_scan
from .rays import LINEAR


class Interpolator:
    """Maps `(batch, views, rows, bins)` to `(batch, *shape)`, and back."""

    def __init__(self, matrices: np.ndarray, detector: tuple[int, ...], shape: tuple[int, ...]):
        self._matrices, self._detector, self._shape = torch.from_numpy(matrices), detector, shape

    def interpolate(self, x: Tensor, transposed: bool) -> Tensor:
        if kernels := gpu.kernels(x, "projection.triton_interpolation", _example):
            if transposed:
                return kernels.project(x, self._matrices.to(x), self._detector)
            return kernels.backproject(x, self._matrices.to(x), self._shape)
        if not transposed:
            run = backproject if compiled_for(x) else reference
            return run(x, self._matrices, self._shape)

        def transpose() -> Tensor:
            shape = len(x), len(self._matrices), *self._detector
            views = torch.zeros(shape, dtype=x.dtype, device=x.device, requires_grad=True)
            return torch.autograd.grad(reference(views, self._matrices, self._shape), views, x)[0]

        return with_autograd(transpose)


def _example(like: Tensor) -> Iterator[Tensor]:
    rays = tiny_scan(3, LINEAR)
    interpolator = Interpolator(rays.matrices(), (rays.n_rows, rays.n_bins), rays.shape)
    yield interpolator.interpolate(gpu.random_like(like, 1, 3, rays.n_rows, rays.n_bins), False)


def backproject(views: Tensor, matrices: Tensor, shape: tuple[int, ...]) -> Tensor:
    out = views.new_zeros(len(views), *shape)
    padded = array(torch.nn.functional.pad(views, (1, 1, 1, 1)))
    planar = views.shape[2] == shape[0] == 1 and not matrices[:, 2].any()
    work = out.numel() * len(matrices)
    kernel = _backproject_plane if planar else _backproject
    run_range(kernel, out[..., 0].numel(), work, padded, array(matrices), out.numpy())
    return out


def reference(views: Tensor, matrices: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The reference implementation of `backproject`, in plain torch."""
    axes = [torch.arange(size, device=views.device, dtype=views.dtype) for size in shape]
    voxels = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, 1)
    sizes = views.new_tensor(views.shape[:1:-1])
    out = views.new_zeros(len(views), *voxels.shape[:2])
    for view, matrix in zip(views.unbind(1), matrices.to(views), strict=True):
        mapped = voxels @ matrix[:, :3].T + matrix[:, 3]
        grid = (2 * mapped[..., 1:] / mapped[..., :1] + 1) / sizes - 1
        sampled = torch.nn.functional.grid_sample(view[None], grid[None], align_corners=False)[0]
        out = out + torch.where(mapped[..., 0] > 0, sampled / mapped[..., 0] ** 2, 0)
    return out.view(len(views), *shape)


@jit
def _backproject(
    start: int, stop: int, padded: np.ndarray, matrices: np.ndarray, out: np.ndarray
) -> None:
    _, slices, rows, columns = out.shape
    u = np.uint64
    for v in range(len(matrices)):
        m = matrices[v]
        for line in range(start, stop):
            n, z, y = line // (slices * rows), line // rows % slices, line % rows
            view, result = padded[n, v], out[n, z, y]
            w0 = m[0, 0] * z + m[0, 1] * y + m[0, 3]
            a0 = m[1, 0] * z + m[1, 1] * y + m[1, 3]
            b0 = m[2, 0] * z + m[2, 1] * y + m[2, 3]
            for x in range(columns):
                inverse = 1 / (w0 + m[0, 2] * x)
                a, b = (a0 + m[1, 2] * x) * inverse + 1, (b0 + m[2, 2] * x) * inverse + 1
                if inverse > 0 and 0 <= a < view.shape[1] - 1 and 0 <= b < view.shape[0] - 1:
                    i, j = int(b), int(a)
                    a, b = a - j, b - i
                    near = (1 - a) * view[u(i), u(j)] + a * view[u(i), u(j + 1)]
                    far = (1 - a) * view[u(i + 1), u(j)] + a * view[u(i + 1), u(j + 1)]
                    result[x] += ((1 - b) * near + b * far) * inverse * inverse


@jit
def _backproject_plane(
    start: int, stop: int, padded: np.ndarray, matrices: np.ndarray, out: np.ndarray
) -> None:
    """Backproject one detector row into one slice. The divisions have their own vector loop."""
    rows, columns, last = out.shape[2], out.shape[3], padded.shape[3] - 1.0
    places, gains = np.empty(columns), np.empty(columns)
    for line in range(start, stop):
        n, y = divmod(line, rows)
        result = out[n, 0, y]
        for v in range(len(matrices)):
            m, view = matrices[v], padded[n, v, 1]
            w0, a0, dw, da = m[0, 1] * y + m[0, 3], m[1, 1] * y + m[1, 3], m[0, 2], m[1, 2]
            for x in range(columns):
                inverse = 1 / (w0 + dw * x)
                a = (a0 + da * x) * inverse + 1
                seen = (inverse > 0) & (a >= 0) & (a < last)
                places[x], gains[x] = a if seen else 0, inverse * inverse if seen else 0
            for x in range(columns):
                j = np.uint32(places[x])
                result[x] += (view[j] + (places[x] - j) * (view[j + 1] - view[j])) * gains[x]
