"""The X-ray transform of an image or a volume."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..kernels.projection import engine as projection
from ..kernels.projection.derivatives import view_gradient
from ..kernels.projection.rays import (
    FOURIER,
    LINE,
    LINEAR,
    SEPARABLE,
    STRIP,
    Rays,
    require_computable,
)
from ..kernels.runtime.dispatch import outside_compiler
from ..operators.base import LinearOperator
from ..operators.descriptions import describable
from ..operators.kernel import KernelOperator
from ..operators.once import final
from ..operators.shapes import as_shape, per_axis
from ..operators.traits import Traits
from ..spans import middle_of
from .filtering import filter_and_backproject, is_circular
from .geometry import ConeBeam, FanBeam, Geometry, ParallelBeam

Model = Literal["line", "linear", "strip", "fourier", "separable"]
Storage = Literal["auto", "stored", "matrix-free"]
_MODELS = {
    "line": LINE,
    "linear": LINEAR,
    "strip": STRIP,
    "fourier": FOURIER,
    "separable": SEPARABLE,
}
# So many views give a preconditioner its diagonal, if they are under so many radians apart.
_DIAGONAL_VIEWS, _RUN = 48, 0.2
_STORAGE = {"auto": None, "stored": True, "matrix-free": False}


@describable
class Projector(KernelOperator):
    """Line integrals: an image to `(views, bins)`, or a volume to `(views, detector rows, bins)`.

    A 2D geometry projects each slice of a volume onto a detector row of its own. A matrix is built
    on first use, in the precision of the input, and is never in `state_dict`.

    >>> A = tq.Projector(tq.ParallelBeam([0.0], n_bins=3), shape=(2, 3))
    >>> A(torch.ones(2, 3))
    tensor([[2., 2., 2.]])

    Args:
        geometry: The views. If they require gradients, products carry those too. Its parameters
            become the projector's.
        shape: `(rows, columns)` or `(slices, rows, columns)`, centred on the origin.
        pixel_size: In the geometry's unit of length: one number, or one for each axis.
        model: `"line"` weighs a pixel by the length of the bin's central ray inside it.
            `"linear"` interpolates between the pixels beside that ray (Joseph's method), which is
            smoother. `"strip"`, in 2D, weighs a pixel by its area inside the bin's beam over the
            beam's width: the right choice when bins are wider than pixels.
            Two models are for large scans, and store no matrix. `"fourier"`, for 2D parallel
            beams, takes O(n² log n) a slice; its entries ring slightly, and some are negative.
            `"separable"` spreads each voxel over the bins and rows that its shadow covers.
        storage: `"auto"` stores the matrix of a 2D geometry if it fits the budget and half of the
            free memory, and otherwise works `"matrix-free"`. Results differ only by rounding.
        memory_budget: The most bytes that a stored matrix may take.
    """

    def __init__(
        self,
        geometry: Geometry,
        shape: Sequence[int],
        pixel_size: float | Sequence[float] = 1.0,
        model: Model = "line",
        *,
        storage: Storage = "auto",
        memory_budget: float = 2e9,
    ) -> None:
        shape, axes = as_shape(shape), len(geometry.detector_shape) + 1
        unfit = ("strip", "fourier") if axes == 3 else ("fourier",) * geometry.divergent
        models = [name for name in _MODELS if name not in unfit]
        if model not in models:
            raise ValueError(f"model must be one of {models} for {geometry}, not {model!r}")
        if storage not in _STORAGE:
            raise ValueError(f"storage must be one of {list(_STORAGE)}, not {storage!r}")
        if not axes <= len(shape) <= 3:
            expected = "(rows, columns) or " * (axes == 2) + "(slices, rows, columns)"
            raise ValueError(f"{geometry} needs a shape {expected}, not {shape}")
        super().__init__(shape, (geometry.n_views, *shape[:-axes], *geometry.detector_shape))
        self.model, self.storage, self.memory_budget = model, storage, memory_budget
        self.pixel_size = per_axis(pixel_size, len(shape), "pixel_size")
        self._recipe, self._parameter_names = geometry.recipe, []
        self._values: list[Tensor] = []  # What its parameters were when the rays were last placed.
        for k, parameter in enumerate(geometry.recipe.parameters() if geometry.recipe else ()):
            self._parameter_names.append(name := f"geometry_{k}")
            if isinstance(parameter, nn.Parameter):
                self.register_parameter(name, parameter)
            else:
                self.register_buffer(name, parameter, persistent=False)
        self._follow() if self._recipe else self._place(geometry)
        if not self._recipe and geometry.vectors.requires_grad:
            # A buffer, so that `solve` sees it. Only its graph matters.
            self.register_buffer("_graph", self._views(geometry.vectors), persistent=False)
        is_fixed = not (self._recipe or geometry.vectors.requires_grad)
        self._fixed_views = geometry.vectors.clone() if is_fixed else None
        if storage == "stored" and not self._has_matrix:
            raise ValueError(f"model={model!r} stores no matrix: leave storage as it is")
        if model == "separable":
            self.engine()  # It refuses geometries that it cannot take.

    @property
    def geometry(self) -> Geometry:
        """The views, at the present values of their parameters."""
        self._follow()
        return self._geometry

    @property
    def rays(self) -> Rays:
        """The views on the grid of the image."""
        self._follow()
        return self._rays

    @property
    def tracked_views(self) -> Tensor | None:
        """The views with their autograd graph, if they have one and autograd is on."""
        if not torch.is_grad_enabled():
            return None
        if self._recipe is None:
            return self._buffers.get("_graph")
        vectors = self._recipe.with_values(self._geometry_parameters()).vectors
        return self._views(vectors) if vectors.requires_grad else None

    def _geometry_parameters(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._parameter_names]

    def _follow(self) -> None:
        """Place the rays anew if the geometry's parameters have changed."""
        if self._recipe is None:
            return
        values = [each.detach().to("cpu", torch.float64) for each in self._geometry_parameters()]
        if not (self._values and all(map(torch.equal, values, self._values))):
            geometry = self._recipe.with_values(values)
            geometry.recipe = self._recipe
            self._place(geometry)
            self._values = [each.clone() for each in values]

    def _place(self, geometry: Geometry) -> None:
        self._geometry, axes = geometry, len(geometry.detector_shape) + 1
        rays = Rays(
            np.ascontiguousarray(self._views(geometry.vectors.detach()).numpy()),
            math.prod(geometry.detector_shape[:-1]),
            geometry.n_bins,
            self.in_shape[-axes:],
            self.pixel_size[-axes:],
            geometry.divergent,
            _MODELS[self.model],
        )
        require_computable(rays)
        self._rays = rays
        self.clear_cache()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """Release 744b82a did not save the geometry's parameters, so those may be absent."""
        state, prefix, *_ = args
        for name, parameter in self.named_parameters(prefix.rstrip(".")):
            state.setdefault(name, parameter.detach())
        super()._load_from_state_dict(*args, **kwargs)

    @property
    def _has_matrix(self) -> bool:
        return self.rays.model not in (FOURIER, SEPARABLE)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix in float64, for row-major flattenings. A stack gives that of one slice."""
        if not self._has_matrix:
            raise ValueError(
                f"model={self.model!r} has no matrix: use tq.nn.to_scipy, or another model"
            )
        return projection.matrix(self.rays)

    def cropped(
        self, voxels: Sequence[range], views: slice = slice(None), rows: range | None = None
    ) -> "Projector":
        """The matrix's block for those views, detector rows and voxels along the first axes."""
        geometry, shape = self.geometry[views], list(self.in_shape)
        parts, detector = geometry.view_vectors(), list(geometry.detector_shape)
        for axis, span in enumerate(voxels):
            place = len(shape) - 1 - axis  # Among x, y and z; y falls with the row.
            shift = (middle_of(span) - (shape[axis] - 1) / 2) * self.pixel_size[axis]
            if place < parts.shape[2]:
                parts[:, int(not geometry.divergent) : 2, place] -= -shift if place == 1 else shift
            shape[axis] = len(span)
        lowered = 0.0 if rows is None else (detector[0] - 1) / 2 - middle_of(rows)
        if rows is not None:
            parts[:, 1] -= lowered * parts[:, 3]
            detector[0] = len(rows)
        geometry = geometry.from_vectors(parts.flatten(1), detector)
        options: dict[str, Any] = {"storage": self.storage, "memory_budget": self.memory_budget}
        part = Projector(geometry, shape, self.pixel_size, self.model, **options)
        part._rays = part.rays._replace(row_shift=self.rays.row_shift + lowered)
        part._fixed_views = None
        part.clear_cache()
        return part

    def traits(self) -> Traits:
        """With few views, the spectrum lies on a few spokes, each far above the mean."""
        return Traits(
            costly=True,
            spectrum=_one_over_frequency,
            concentration=math.pi * max(self.in_shape[-2:]) / self.geometry.n_views,
            inverse=self._smooth_fbp if is_circular(self.geometry) else None,
        )

    def rough_gram_diagonal(self, weights: Tensor) -> Tensor:
        """Of many views that turn slowly, the middle one of each run stands for the others."""
        count = self.geometry.n_views // _DIAGONAL_VIEWS
        sources = self.geometry.view_vectors()[:, 0].detach()
        if self.model != "separable" or count < 2 or not is_circular(self.geometry):
            return self.gram_diagonal(weights)
        if (sources[count:] - sources[:-count]).norm(dim=1).max() > _RUN * sources[0].norm():
            return self.gram_diagonal(weights)
        some = self.cached("some views", lambda: self.cropped([], slice(count // 2, None, count)))
        axis, runs = weights.ndim - len(self.out_shape), some.out_shape[0]
        parts = weights.tensor_split([*range(count, runs * count, count)], axis)
        return some.gram_diagonal(torch.stack([part.sum(axis) for part in parts], axis))

    def scratch_values(self, items: int, device: torch.device) -> float:
        data = items * math.prod(self.out_shape)
        transposed = data * (len(self.in_shape) > len(self.rays.shape))
        return transposed + projection.scratch(self.rays, data // self.rays.n_rays, device)

    def engine(self) -> projection.Engine:
        """The kernels and tables that apply this projector. They are made on first use."""
        arguments = self.rays, _STORAGE[self.storage], self.memory_budget
        return self.cached("engine", lambda: projection.shared(*arguments))

    def constructor_arguments(self) -> dict[str, Any] | None:
        """Views that are trained, or cropped, have none."""
        if self._fixed_views is None:
            return None
        return {
            "vectors": self._fixed_views,
            "detector_shape": self._geometry.detector_shape,
            "divergent": self._geometry.divergent,
            "shape": self.in_shape,
            "pixel_size": self.pixel_size,
            "model": self.model,
            "storage": self.storage,
            "memory_budget": self.memory_budget,
        }

    @classmethod
    def from_arguments(
        cls, vectors: Tensor, detector_shape: Sequence[int], divergent: bool, **options: Any
    ) -> Self:
        kind = (FanBeam, ConeBeam)[len(detector_shape) - 1] if divergent else ParallelBeam
        return cls(kind.from_vectors(vectors, detector_shape), **options)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        if len(self.in_shape) == len(self.rays.shape):
            return self.engine().apply(x.flatten(1), transposed, squared)
        slices = (x.transpose(1, 2) if transposed else x).flatten(0, 1).flatten(1).contiguous()
        out = self.engine().apply(slices, transposed, squared)
        return (
            out if transposed else out.reshape(*x.shape[:2], *self.out_shape[::2]).transpose(1, 2)
        )

    def _smooth_fbp(self, y: Tensor) -> Tensor:
        grid = self.geometry, self.rays, self.in_shape
        return filter_and_backproject(*grid, y, (len(y),), "hann")

    def product(self, x: Tensor, transposed: bool) -> Tensor:
        out = super().product(x, transposed)
        if x.is_complex() or (views := self.tracked_views) is None:
            return out
        return out + _Moved.apply(views, [x, out], self, transposed)

    def _view_gradient(self, rays: Rays, images: Tensor, data: Tensor) -> Tensor:
        """The gradient of ⟨data, A images⟩ with respect to the views."""
        data = data.reshape(-1, *self.out_shape)
        data = data.transpose(1, 2) if len(self.in_shape) > len(rays.shape) else data
        images = images.reshape(-1, math.prod(rays.shape))
        return view_gradient(rays, images, data.reshape(len(images), -1))

    def _views(self, vectors: Tensor) -> Tensor:
        """The geometry in array indices: the source, the first bin and the detector's steps."""
        geometry = self._geometry
        axes = len(geometry.detector_shape) + 1
        shape, size = (vectors.new_tensor(v[-axes:]) for v in (self.in_shape, self.pixel_size))
        size[-2] *= -1  # y falls with the row.
        source, first, *steps = (vectors.view(len(vectors), -1, axes).flip(2) / size).unbind(1)
        for step, count in zip(steps, reversed(geometry.detector_shape), strict=True):
            first = first - step * (count - 1) / 2
        if geometry.divergent:
            if (source.abs() < shape / 2).all(1).any():
                raise ValueError(
                    f"the source lies inside the image, which is {shape[-1] * size[-1]:g} wide: "
                    "give pixel_size in the same unit as the geometry's distances"
                )
            source = source + (shape - 1) / 2
        return torch.stack([source, first + (shape - 1) / 2, *steps], 1)


class _Moved(torch.autograd.Function):
    """A term that is zero, but carries a product's derivative with respect to the views."""

    @staticmethod
    def forward(ctx: Any, views: Tensor, held: list[Tensor], A: Projector, back: bool) -> Tensor:
        ctx.source, out = held  # In a list, they are no inputs that autograd would go on to.
        ctx.save_for_backward(views, ctx.source.detach())
        ctx.A, ctx.rays, ctx.back = A, A.rays, back
        return torch.zeros_like(out)

    @staticmethod
    @outside_compiler
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        views, x = ctx.saved_tensors
        pair = (gradients[0], x) if ctx.back else (x, gradients[0])
        with torch.no_grad():
            found = ctx.A._view_gradient(ctx.rays, *pair).to(views)
        message = "a geometry's gradient cannot be differentiated again"
        return final(found, message, views, ctx.source, *gradients), None, None, None


def _one_over_frequency(down: Tensor, across: Tensor) -> Tensor:
    """The spectrum of AᵀA, 1 / |frequency|, which levels off at the size of the image."""
    return 1 / (down.hypot(across) + 0.5 / max(len(down), 2 * len(across) - 2))


def has_fbp(A: LinearOperator) -> bool:
    return isinstance(A, Projector) and is_circular(A.geometry)


def is_separable(geometry: Geometry, shape: Sequence[int], pixel_size: Sequence[float]) -> bool:
    try:
        Projector(geometry, shape, pixel_size, "separable")
    except ValueError:
        return False
    return True
