"""How much memory a run takes, so that one which cannot fit is refused before it starts."""

import math

import torch

from ..kernels.runtime import memory
from ..objectives.terms import Objective
from ..operators.gradient import Gradient
from .methods.base import Method

# In copies of the unknown and of each stored residual: measured peaks, rounded up.
_IMAGES, _RESIDUALS = 16, 7


def require_memory(
    f: Objective, items: int, dtype: torch.dtype, device: torch.device, method: Method
) -> None:
    fused = [t for t in f.terms if type(t.operator) is Gradient and t.data is None]
    residuals = sum(math.prod(t.operator.out_shape) for t in f.terms if t not in fused)
    values = (_IMAGES + 2 * method.memory) * math.prod(f.in_shape) + _RESIDUALS * residuals
    remedies = ["use fewer or larger voxels"]
    remedies += ["a smaller batch"] * (items > 1) + ["float32"] * (dtype == torch.float64)
    memory.require(
        items * values * dtype.itemsize,
        device,
        f"solving for {' × '.join(map(str, f.in_shape))} unknowns",
        ", ".join(remedies) + ", or several devices (tq.distributed)",
    )
