"""How many values the operators of an objective give, for estimates of the memory."""

import math

from torch import Tensor

from ..operators.filter_bank import FilterBank
from ..operators.gradient import Gradient
from .terms import Objective, Term

_SWEPT = 2  # The passes of a learnt prior store no output, but take as much as so many images.


def stored_outputs(f: Objective) -> int:
    """How many values a solver stores of its operators' outputs. A `Gradient` is fused."""
    return sum(map(_of_term, f.terms))


def _of_term(term: Term) -> int:
    if type(term.operator) is Gradient and term.data is None:
        return 0
    varied = any(isinstance(v, Tensor) and v.ndim for _, v in term.named_coefficients())
    if type(term.operator) is FilterBank and not varied:
        return _SWEPT * math.prod(term.in_shape)
    return math.prod(term.operator.out_shape)
