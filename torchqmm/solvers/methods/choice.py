"""Which method a name, or no name, stands for."""

import math
from collections.abc import Sequence

from ...objectives.nonlinear import Smooth
from ...objectives.slab_point import SlabObjective
from ...objectives.terms import Objective
from ..stopping import EnergyNorm
from .base import Method
from .qmm import QMM
from .quasi_newton import QuasiNewton
from .subspace import Subspace


def choose_method(
    method: str | Method | None, f: object, bounded: bool, remembered: int | None = None
) -> Method:
    """The method that a name stands for. For `None` it is the fastest on this kind of problem, and
    remembers so many steps if that is given."""
    if method is None:
        # On a quadratic, 3MG is conjugate gradients, which nothing beats.
        if not isinstance(f, Objective | SlabObjective):
            return QuasiNewton()
        if isinstance(f, Objective) and f.has_nonlinear_term:
            if any(isinstance(term, Smooth) for term in f.terms):
                return QuasiNewton()
            # A new point costs several products, and its curvature is only roughly right.
            return QMM(EnergyNorm(0.1, delay=2), preconditioner="auto")
        if not bounded and all(term.is_least_squares for term in f.terms):
            return Subspace()
        return QuasiNewton(remembered or steps_remembered(f.in_shape))
    if isinstance(method, Method):
        return method
    named = {
        "quasi-newton": QuasiNewton(),
        "qmm": QMM(),
        "3mg": Subspace(),
        "gradient": Subspace(memory=0),
    }
    if method not in named:
        raise ValueError(f"method must be one of {list(named)} or from tq.methods, not {method!r}")
    return named[method]


def steps_remembered(shape: Sequence[int]) -> int:
    """The default memory. A large problem saves six copies, at the cost of a few iterations."""
    return 2 if math.prod(shape) > 2**25 else 5
