"""Filtered backprojection."""

from torch import Tensor

from ..operators.shapes import batch_shape
from ..tensors import takes_arrays
from .filtering import WINDOWS, filter_and_backproject, is_circular
from .projector import Projector


@takes_arrays("sinogram")
def fbp(projector: Projector, sinogram: Tensor, window: str = "ramp") -> Tensor:
    """Filtered backprojection: fast, linear and differentiable, but it needs many clean views.

    Views may be uneven, unordered or repeated, and a fan's short scan is weighted for the rays
    that it measures twice. For a circular cone beam this is the method of Feldkamp, Davis and
    Kress (FDK).

    >>> A = tq.Projector(tq.ParallelBeam(torch.arange(60) * torch.pi / 60, 48), (32, 32))
    >>> tq.fbp(A, A(torch.ones(32, 32)))[16, 16].round(decimals=1)
    tensor(1.)

    Args:
        projector: Gives the geometry and the image grid.
        sinogram: Line integrals, shaped like the projector's output.
        window: `"ramp"`, `"shepp-logan"`, `"cosine"` or `"hann"`, from sharp to smooth.
    """
    if not isinstance(projector, Projector):
        raise TypeError(f"fbp needs a Projector, not {type(projector).__name__}")
    if window not in WINDOWS:
        raise ValueError(f"window must be one of {list(WINDOWS)}, not {window!r}")
    batch = batch_shape(sinogram, projector.out_shape, "the sinogram")
    if not sinogram.is_floating_point():
        raise TypeError(f"fbp takes floating-point line integrals, not {sinogram.dtype}")
    if not is_circular(projector.geometry):
        raise ValueError(
            "fbp needs a circular orbit about z; for a helix or another path, use solve"
        )
    projector._engine()  # So that the tables that it shares with the projector are kept.
    grid = projector.geometry, projector._rays, projector.in_shape
    return filter_and_backproject(*grid, sinogram, batch, window)
