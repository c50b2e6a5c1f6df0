"""Take whatever array a user has as a tensor."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor


def as_floats(values: Any, name: str) -> Tensor:
    """A float32 or float64 tensor; masked entries become NaN.

    Lists and wide integers become float64, so that nothing is rounded.
    """
    if not isinstance(values, Tensor):
        if scipy.sparse.issparse(values) or isinstance(values, dict | set):
            raise TypeError(f"{name} must be a dense array, not {type(values).__name__}")
        array = np.ma.asarray(values)
        if array.dtype.kind not in "buif":
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
        floats = array.astype(np.promote_types(array.dtype, np.float32), copy=False)
        return torch.from_numpy(np.require(np.ma.filled(floats, np.nan), requirements=["C", "W"]))
    if values.is_complex():
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}")
    wide = values.dtype in (torch.float64, torch.int64, torch.int32)
    return values.to(torch.float64 if wide else torch.float32)


def require_floats(*unknowns: Any) -> None:
    for x in unknowns:
        if not isinstance(x, Tensor) or x.dtype not in (torch.float32, torch.float64):
            remedy = ".float()" if isinstance(x, Tensor) else "torch.as_tensor"
            raise TypeError(f"the unknown must be a float32 or float64 tensor: use {remedy}")
