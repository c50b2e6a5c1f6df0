"""Ways to lower the objective from one point, for `solve(method=...)`. All are monotone."""

from .solvers.methods.qmm import QMM
from .solvers.methods.quasi_newton import QuasiNewton
from .solvers.methods.subspace import Subspace
from .solvers.preconditioners import IncompleteCholesky

__all__ = ["QMM", "IncompleteCholesky", "QuasiNewton", "Subspace"]
