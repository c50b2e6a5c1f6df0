"""The X-ray transform of an image."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.sparse
from torch import Tensor

from ..kernels import projection
from ..kernels.rays2d import Rays2D
from ..operators.base import KernelOperator, as_shape, per_axis
from .geometry import Geometry


class Projector(KernelOperator):
    """Line integrals of an image, `(rows, columns)`, as a sinogram, `(views, bins)`.

    The matrix is built on first use, in the precision of the input, and is not in `state_dict`.

    >>> A = tq.Projector(tq.ParallelBeam([0.0], n_bins=3), shape=(2, 3))
    >>> A(torch.ones(2, 3))
    tensor([[2., 2., 2.]])

    Args:
        geometry: The views.
        shape: The shape of the image, which is centred on the rotation axis.
        pixel_size: In the geometry's unit of length: one number, or one for each axis.
        model: `"line"` weighs a pixel by the length of the bin's central ray inside it.
            `"strip"` weighs it by its area inside the bin's beam, over the beam's width: smoother,
            at twice the cost, and the right choice when bins are wider than pixels.
    """

    def __init__(
        self,
        geometry: Geometry,
        shape: Sequence[int],
        pixel_size: float | Sequence[float] = 1.0,
        model: Literal["line", "strip"] = "line",
    ) -> None:
        shape = as_shape(shape)
        if model not in ("line", "strip"):
            raise ValueError(f'model must be "line" or "strip", not {model!r}')
        if len(shape) != 2:
            raise ValueError(f"{geometry} projects images (rows, columns), not shape {shape}")
        super().__init__(shape, (geometry.n_views, geometry.n_bins))
        self.geometry, self.model = geometry, model
        self.pixel_size = per_axis(pixel_size, len(shape), "pixel_size")
        self._undersampling = math.pi * max(shape[-2:]) / geometry.n_views
        self._rays = Rays2D(
            self._views(),
            geometry.n_bins,
            shape,
            self.pixel_size,
            geometry._divergent,
            model == "strip",
        )

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix in float64, for row-major flattenings of the image and the sinogram."""
        return projection.matrix(self._rays)

    def _multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        engine = self._cached("engine", lambda: projection.Projection(self._rays, True))
        return engine.apply(x.flatten(1), transposed, squared)

    def _views(self) -> np.ndarray:
        """The geometry in array indices: the source, the first bin and the detector's steps."""
        parts = self.geometry._parts().numpy()
        axes = parts.shape[2]
        shape, size = np.array(self.in_shape[-axes:]), np.array(self.pixel_size[-axes:])
        size[-2] *= -1  # y falls with the row.
        views = parts[..., ::-1] / size
        for step, count in enumerate(reversed(self.geometry.detector_shape), 2):
            views[:, 1] -= views[:, step] * (count - 1) / 2
        views[:, 1] += (shape - 1) / 2
        if self.geometry._divergent:
            if (np.abs(views[:, 0]) < shape / 2).all(1).any():
                raise ValueError(
                    f"the source lies inside the image, which is {shape[-1] * size[-1]:g} wide: "
                    "give pixel_size in the same unit as the geometry's distances"
                )
            views[:, 0] += (shape - 1) / 2
        return np.ascontiguousarray(views)
