"""How much memory a run takes, so that one which cannot fit is refused before it starts."""

import math

import torch
from torch import Tensor

from ..kernels.runtime import memory
from ..objectives.outputs import stored_outputs
from ..objectives.potentials.catalogue import Square
from ..objectives.terms import Objective
from ..operators.shapes import batch_shape
from .bounds import Bounds
from .methods.base import Method

# Measured peaks, in copies: of the unknown, beside the method's memory; of each operator's output.
_USUAL, _LOW_MEMORY = (15.5, 6.0), (10.0, 3.0)
_UNBOUNDED = -1.0  # Without bounds there is no mask of the free entries.
_NONQUADRATIC = 1.0  # Any potential but the square stores its curvature for each output.
_ON_A_DEVICE = 2.5  # It copies where a CPU first looks whether it must.
_ALLOCATOR = 6e7  # Bytes that it loses between arrays of middling size.


def needed(
    f: Objective, x: Tensor, method: Method, bounds: Bounds | None, low_memory: bool = False
) -> float:
    """The bytes that a run adds to those of its problem."""
    items = math.prod(f.broadcast_batch(batch_shape(x, f.in_shape, "x")))
    unknowns = items * math.prod(f.in_shape)
    total = values(unknowns, 0, method.memory, low_memory) + _UNBOUNDED * unknowns * (
        bounds is None
    )
    total += _ON_A_DEVICE * unknowns * (not x.is_cpu)
    for term in filter(stored_outputs, f.terms):
        outputs = items * stored_outputs(term)
        total += values(0, outputs, 0, low_memory) + term.operator.scratch_values(items, x.device)
        total += _NONQUADRATIC * outputs * (type(term.potential) is not Square)
    return total * x.itemsize + _ALLOCATOR


def values(unknowns: float, outputs: float, remembered: int, low_memory: bool) -> float:
    """How many values a run holds for least squares with bounds, if it remembers so many steps."""
    images, residuals = _LOW_MEMORY if low_memory else _USUAL
    return (images + 2 * remembered) * unknowns + residuals * outputs


def is_short(f: Objective, x: Tensor, method: Method, bounds: Bounds | None) -> bool:
    """Whether the run would not fit. Ranks must agree on their method, so they are never short,
    and a nonlinear problem has no method that needs less."""
    shared = any(term.operator.split_between_ranks for term in f.terms)
    return not (shared or f.has_nonlinear_term) and not memory.fits(
        needed(f, x, method, bounds), x.device
    )


def require_memory(
    f: Objective, x: Tensor, method: Method, bounds: Bounds | None, low_memory: bool = False
) -> None:
    batched = math.prod(f.broadcast_batch(batch_shape(x, f.in_shape, "x"))) > 1
    remedies = ["use fewer or larger voxels"] + ["a smaller batch"] * batched
    remedies += ["float32"] * (x.dtype == torch.float64)
    remedies += ["the default method"] * (not low_memory)
    memory.require(
        needed(f, x, method, bounds, low_memory),
        x.device,
        f"solving for {' × '.join(map(str, f.in_shape))} unknowns",
        ", ".join(remedies) + ", or several devices (tq.distributed)",
    )
