"""Which method a name, or no name, stands for."""

import math

from ...objectives.potentials.catalogue import Square
from ...objectives.terms import Objective
from .base import Method
from .qmm import QMM
from .quasi_newton import QuasiNewton
from .subspace import Subspace


def choose_method(method: str | Method | None, f: object, bounded: bool) -> Method:
    """The method that a name stands for; for `None`, the fastest on this kind of problem."""
    if method is None:
        # On a quadratic, 3MG is conjugate gradients, which nothing beats.
        quadratic = isinstance(f, Objective) and all(type(t.potential) is Square for t in f.terms)
        large = isinstance(f, Objective) and math.prod(f.in_shape) > 2**26
        return Subspace() if quadratic and not bounded else QuasiNewton(2 if large else 5)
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
