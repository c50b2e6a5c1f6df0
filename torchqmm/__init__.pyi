from . import (
    composite,
    ct,
    distributed,
    embedding,
    methods,
    metrics,
    nn,
    phantoms,
    potentials,
    restoration,
    schedules,
    stopping,
)
from .composite.checks import check_surrogate
from .objectives.surrogate import Surrogate
from .objectives.terms import Objective, Term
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
from .operators.stack import Stack
from .operators.traits import Traits
from .solvers.diagnostics import Diagnosis, diagnose
from .solvers.online import OnlineSubspace
from .solvers.optimizer import QMMOptimizer
from .solvers.result import ConvergenceWarning, History, Result, Status
from .solvers.solve import Iterate, solve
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
    "Traits",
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
__version__: str
