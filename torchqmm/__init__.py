"""Large-scale reconstruction by quadratic majorization-minimization.

The public API is what this module exports. Every other module path is private.
"""

import sys as _sys

from . import composite, ct, embedding, metrics, nn, restoration
from .composite.checks import check_surrogate
from .objectives import potentials, schedules
from .objectives.surrogate import Surrogate
from .objectives.terms import Objective, Term
from .operators import distributed
from .operators.algebra import Stack
from .operators.base import LinearOperator
from .operators.checks import dot_test
from .operators.convolution import Convolution
from .operators.decimation import Decimation
from .operators.framelet import Framelet
from .operators.function import FunctionOperator
from .operators.gradient import Gradient
from .operators.identity import Identity
from .operators.mask import Mask
from .operators.patch_dst import PatchDST
from .operators.sparse import SparseMatrix
from .solvers import methods, stopping
from .solvers.diagnostics import Diagnosis, diagnose
from .solvers.online import OnlineSubspace
from .solvers.optimizer import QMMOptimizer
from .solvers.result import ConvergenceWarning, History, Result, Status
from .solvers.solve import Iterate, solve
from .tomography import phantoms
from .tomography.fbp import fbp
from .tomography.geometry import ConeBeam, FanBeam, ParallelBeam
from .tomography.projector import Projector

__all__ = [
    "ConeBeam",
    "ConvergenceWarning",
    "Convolution",
    "Decimation",
    "Diagnosis",
    "FanBeam",
    "Framelet",
    "FunctionOperator",
    "Gradient",
    "History",
    "Identity",
    "Iterate",
    "LinearOperator",
    "Mask",
    "Objective",
    "OnlineSubspace",
    "ParallelBeam",
    "PatchDST",
    "Projector",
    "QMMOptimizer",
    "Result",
    "SparseMatrix",
    "Stack",
    "Status",
    "Surrogate",
    "Term",
    "check_surrogate",
    "composite",
    "ct",
    "diagnose",
    "distributed",
    "dot_test",
    "embedding",
    "fbp",
    "methods",
    "metrics",
    "nn",
    "phantoms",
    "potentials",
    "restoration",
    "schedules",
    "solve",
    "stopping",
]
__version__ = "0.1.0"

# So that `from torchqmm.potentials import Huber` works as well as `tq.potentials.Huber`.
for _module in (distributed, methods, phantoms, potentials, schedules, stopping):
    _sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
