"""Majorization-minimization for nonsmooth and constrained problems.

Each function runs on the driver of `solve`, returns its `Result`, and takes its options `stop`,
`max_iter`, `callback` and `progress`. The dimensions of an objective's value are the batch.
"""

from .alternating import (
    Blocks,
    Penalty,
    alternating_projections,
    palm,
    proximal_gradient,
)
from .compositions import AbsoluteSum, Maximum
from .factorization import nmf
from .linearized import moving_balls, prox_linear
from .localization import localize
from .majorizers import Concave, Polynomial, QuadraticForm, Smooth
from .model import Model, minimize, stationarity
from .regression import lasso

__all__ = [
    "AbsoluteSum",
    "Blocks",
    "Concave",
    "Maximum",
    "Model",
    "Penalty",
    "Polynomial",
    "QuadraticForm",
    "Smooth",
    "alternating_projections",
    "lasso",
    "localize",
    "minimize",
    "moving_balls",
    "nmf",
    "palm",
    "prox_linear",
    "proximal_gradient",
    "stationarity",
]
