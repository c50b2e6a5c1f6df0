"""How much memory a run takes, so that one which cannot fit is refused before it starts."""

import math

import torch
from torch import Tensor

from ..kernels.runtime import memory
from ..objectives.potentials.catalogue import Square
from ..objectives.terms import Objective, Term
from ..operators.filter_bank import FilterBank
from ..operators.gradient import Gradient
from ..operators.shapes import batch_shape
from .bounds import Bounds
from .methods.base import Method
from .methods.quasi_newton import Lean

# Measured peaks, in copies: of the unknown, beside the method's memory; of each operator's output.
_USUAL, _LEAN = (15.5, 6.0), (10.0, 3.0)
_UNBOUNDED, _NONQUADRATIC = -1.0, 1.0
_SWEPT = 2
_ON_A_DEVICE = 2.5  # It copies where a CPU first looks whether it must.
_ALLOCATOR = 6e7  # Bytes that it loses between arrays of middling size.


def needed(f: Objective, x: Tensor, method: Method, bounds: Bounds | None) -> float:
    """The bytes that a run adds to those of its problem."""
    items = math.prod(f.broadcast_batch(batch_shape(x, f.in_shape, "x")))
    unknowns = items * math.prod(f.in_shape)
    total = values(unknowns, 0, method) + _UNBOUNDED * unknowns * (bounds is None)
    total += _ON_A_DEVICE * unknowns * (not x.is_cpu)
    for term in filter(_is_stored, f.terms):
        outputs = items * _outputs(term)
        total += values(0, outputs, method) + term.operator.scratch_values(items, x.device)
        total += _NONQUADRATIC * outputs * (type(term.potential) is not Square)
    return total * x.itemsize + _ALLOCATOR


def values(unknowns: float, outputs: float, method: Method) -> float:
    """For least squares with bounds."""
    images, residuals = _LEAN if isinstance(method, Lean) else _USUAL
    return (images + 2 * method.memory) * unknowns + residuals * outputs


def is_short(f: Objective, x: Tensor, method: Method, bounds: Bounds | None) -> bool:
    """Ranks must agree on their method, so they never are."""
    shared = any(term.operator.split_between_ranks for term in f.terms)
    return not shared and not memory.fits(needed(f, x, method, bounds), x.device)


def require_memory(f: Objective, x: Tensor, method: Method, bounds: Bounds | None) -> None:
    batched = math.prod(f.broadcast_batch(batch_shape(x, f.in_shape, "x"))) > 1
    remedies = ["use fewer or larger voxels"] + ["a smaller batch"] * batched
    remedies += ["float32"] * (x.dtype == torch.float64)
    remedies += ["the default method"] * (not isinstance(method, Lean))
    memory.require(
        needed(f, x, method, bounds),
        x.device,
        f"solving for {' × '.join(map(str, f.in_shape))} unknowns",
        ", ".join(remedies) + ", or several devices (tq.distributed)",
    )


def stored_outputs(f: Objective) -> int:
    """How many values its operators give, but for those that are fused and store none."""
    return sum(_outputs(term) for term in f.terms if _is_stored(term))


def _is_stored(term: Term) -> bool:
    return type(term.operator) is not Gradient or term.data is not None


def _outputs(term: Term) -> int:
    """The passes of a learnt prior store none, but take as much memory as a few would."""
    varied = any(isinstance(value, Tensor) and value.ndim for _, value in term.named_coefficients())
    if type(term.operator) is FilterBank and not varied:
        return _SWEPT * math.prod(term.in_shape)
    return math.prod(term.operator.out_shape)
