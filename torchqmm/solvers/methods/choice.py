"""Which method a name, or no name, stands for."""

import math
from collections.abc import Sequence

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
        shape = f.in_shape if isinstance(f, Objective) else ()
        return Subspace() if quadratic and not bounded else QuasiNewton(steps_remembered(shape))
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
    """A large problem saves six copies, for a few more iterations."""
    return 2 if math.prod(shape) > 2**25 else 5
