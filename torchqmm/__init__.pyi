from . import (
    composite,
    ct,
    distributed,
    embedding,
    methods,
    metrics,
    mri,
    nn,
    phantoms,
    potentials,
    restoration,
    schedules,
    stopping,
)
from .composite.checks import check_surrogate
from .objectives.data_terms.emission import Emission
from .objectives.data_terms.transmission import Transmission
from .objectives.learnt import Learnt, Prior
from .objectives.nonlinear import Nonlinear, Smooth
from .objectives.polychromatic import Polychromatic
from .objectives.surrogate import Surrogate
from .objectives.terms import Objective, Term
from .operators.base import LinearOperator
from .operators.channels import Channels
from .operators.checks import dot_test
from .operators.convolution import Convolution
from .operators.decimation import Decimation
from .operators.fourier import Fourier
from .operators.framelet import Framelet
from .operators.frames import Frames
from .operators.function import FunctionOperator
from .operators.gradient import Gradient, SymmetricGradient
from .operators.identity import Identity
from .operators.items import PerItem
from .operators.mask import Mask
from .operators.patch_dst import PatchDST
from .operators.sparse import SparseMatrix
from .operators.stack import Stack
from .operators.traits import Traits
from .operators.unknowns import unknowns
from .operators.wavelet import Wavelet
from .solvers.diagnostics import Diagnosis, diagnose
from .solvers.online import OnlineSubspace
from .solvers.optimizer import QMMOptimizer
from .solvers.result import ConvergenceWarning, History, Result, Status
from .solvers.solve import Iterate, solve
from .solvers.uncertainty import uncertainty
from .tomography.fbp import fbp
from .tomography.geometry import ConeBeam, FanBeam, ParallelBeam
from .tomography.projector import Projector

__all__ = [
    "Channels",
    "ConeBeam",
    "ConvergenceWarning",
    "Convolution",
    "Decimation",
    "Diagnosis",
    "Emission",
    "FanBeam",
    "Fourier",
    "Framelet",
    "Frames",
    "FunctionOperator",
    "Gradient",
    "History",
    "Identity",
    "Iterate",
    "Learnt",
    "LinearOperator",
    "Mask",
    "Nonlinear",
    "Objective",
    "OnlineSubspace",
    "ParallelBeam",
    "PatchDST",
    "PerItem",
    "Polychromatic",
    "Prior",
    "Projector",
    "QMMOptimizer",
    "Result",
    "Smooth",
    "SparseMatrix",
    "Stack",
    "Status",
    "Surrogate",
    "SymmetricGradient",
    "Term",
    "Traits",
    "Transmission",
    "Wavelet",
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
    "mri",
    "nn",
    "phantoms",
    "potentials",
    "restoration",
    "schedules",
    "solve",
    "stopping",
    "uncertainty",
    "unknowns",
]
__version__: str
