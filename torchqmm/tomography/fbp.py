"""Filtered backprojection."""

from typing import Any, Self

import torch
from torch import Tensor

from ..kernels.runtime.dispatch import outside_compiler, with_autograd
from ..operators.compiling import product
from ..operators.descriptions import describable, describe_call
from ..operators.kernel import KernelOperator
from ..operators.shapes import Shape, batch_shape
from ..tensors import is_tracing_graph, takes_arrays, transforms_are_active
from .filtering import WINDOWS, filter_and_backproject, is_circular
from .projector import Projector


@takes_arrays("sinogram")
def fbp(projector: Projector, sinogram: Tensor, window: str = "ramp", pad: bool = False) -> Tensor:
    """Filtered backprojection: fast, linear and differentiable, but it needs many clean views.

    Views may be uneven, unordered or repeated, and a fan's short scan is weighted for the rays
    that it measures twice, as is a full turn whose axis is near the detector's edge. For a
    circular cone beam this is the method of Feldkamp, Davis and Kress (FDK).

    >>> A = tq.Projector(tq.ParallelBeam(torch.arange(60) * torch.pi / 60, 48), (32, 32))
    >>> tq.fbp(A, A(torch.ones(32, 32)))[16, 16].round(decimals=1)
    tensor(1.)

    Args:
        projector: Gives the geometry and the image grid.
        sinogram: Line integrals, shaped like the projector's output.
        window: `"ramp"`, `"shepp-logan"`, `"cosine"`, `"hamming"` or `"hann"`, from sharp to
            smooth.
        pad: Whether to continue each view by its end values, for half its width at each side. An
            object that is wider than the detector otherwise gets a bright rim.
    """
    if not isinstance(projector, Projector):
        raise TypeError(f"fbp needs a Projector, not {type(projector).__name__}")
    if window not in WINDOWS:
        raise ValueError(f"window must be one of {list(WINDOWS)}, not {window!r}")
    batch = batch_shape(sinogram, projector.out_shape, "the sinogram")
    if not sinogram.is_floating_point():
        raise TypeError(f"fbp takes floating-point line integrals, not {sinogram.dtype}")
    if is_tracing_graph() and (arguments := projector.constructor_arguments()) is not None:
        found = describe_call(_Fbp, {"window": window, "pad": pad, **arguments})
        assert found is not None
        shapes = [*batch, *projector.out_shape], [*batch, *projector.in_shape]
        return product(sinogram, *found, False, *shapes, False)
    return _eagerly(projector, sinogram, batch, window, pad)


@outside_compiler
def _eagerly(
    projector: Projector, sinogram: Tensor, batch: Shape, window: str, pad: bool
) -> Tensor:
    if projector.tracked_views is not None:
        raise ValueError(
            "fbp cannot be differentiated with respect to its geometry: use torch.no_grad(), or "
            "a projector whose geometry is detached"
        )
    inverse = _Fbp(projector, window, pad)
    return inverse(sinogram) if transforms_are_active() else inverse.in_torch(sinogram, batch)


@describable
class _Fbp(KernelOperator):
    """FBP as an operator, which `torch.func` and a compiled graph treat as one linear map."""

    def __init__(self, projector: Projector, window: str, pad: bool) -> None:
        if not is_circular(projector.geometry):
            raise ValueError(
                "fbp needs a circular orbit about z; for a helix or another path, use solve"
            )
        super().__init__(projector.out_shape, projector.in_shape)
        self._engine = projector.engine()  # This keeps the tables that it shares with that.
        self._grid = projector.geometry, projector.rays, projector.in_shape
        self._filter = window, pad

    @classmethod
    def from_arguments(cls, window: str, pad: bool, **projector: Any) -> Self:
        return cls(Projector.from_arguments(**projector), window, pad)

    def in_torch(self, sinogram: Tensor, batch: Shape) -> Tensor:
        return filter_and_backproject(*self._grid, sinogram, batch, *self._filter)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        def adjoint() -> Tensor:
            zero = x.new_zeros(len(x), *self.in_shape).requires_grad_()
            return torch.autograd.grad(self.in_torch(zero, (len(x),)), zero, x)[0]

        return with_autograd(adjoint) if transposed else self.in_torch(x, (len(x),))
