"""Layers for networks, and adapters for other libraries' operators."""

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
