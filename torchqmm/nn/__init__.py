"""Layers for networks, and adapters for other libraries' operators."""

# An exported program may name any of these, and `import torchqmm.nn` is all that it asks for.
from ..operators import (  # noqa: F401
    convolution,
    decimation,
    fourier,
    framelet,
    frames,
    patch_dst,
    stack,
    unknowns,
    wavelet,
)
from ..tomography import fbp  # noqa: F401
from .adapters import from_deepinv, from_deepinv_data, from_scipy, to_deepinv, to_pylops, to_scipy
from .layers import DataConsistency, Reconstruction

__all__ = [
    "DataConsistency",
    "Reconstruction",
    "from_deepinv",
    "from_deepinv_data",
    "from_scipy",
    "to_deepinv",
    "to_pylops",
    "to_scipy",
]
