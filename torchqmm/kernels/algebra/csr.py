"""A sparse matrix on torch's own CSR kernels, for any device."""

import warnings

import scipy.sparse
import torch
from torch import Tensor


def index_dtype(*counts: int) -> torch.dtype:
    """Choose 32-bit indices, which torch multiplies ten times faster, unless they overflow."""
    return torch.int32 if max(counts) < 2**31 else torch.int64


def grouped(keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places of the keys in a stable order, and where each key below `count` starts in it."""
    ordered, places = keys.sort(stable=True)
    every = torch.arange(count + 1, device=keys.device, dtype=keys.dtype)
    indices = index_dtype(len(keys), count)
    return places.to(indices), torch.searchsorted(ordered, every, out_int32=indices == torch.int32)


class CsrPair:
    """A matrix with its transpose, stored too since torch is slow through `.t()`."""

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, width: int) -> None:
        self.shape = len(starts) - 1, width
        indices = index_dtype(len(values), *self.shape)
        starts, columns = starts.to(indices), columns.to(indices)
        self._parts = (starts, columns, values), _transposed(starts, columns, values, width)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        """The product with each row of `x`, by the matrix or by the squares of its entries."""
        starts, columns, values = self._parts[transposed]
        shape = self.shape[::-1] if transposed else self.shape
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            matrix = torch.sparse_csr_tensor(
                starts, columns, values**2 if squared else values, shape, check_invariants=False
            )
        return (matrix @ x[0])[None] if len(x) == 1 else (matrix @ x.T.contiguous()).T


def _transposed(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> tuple[Tensor, ...]:
    if values.is_cpu:  # SciPy needs no sorting for it.
        parts = values.numpy(), columns.numpy(), starts.numpy()
        form = scipy.sparse.csr_array(parts, (len(starts) - 1, width)).tocsc()
        firsts, rows = (torch.from_numpy(v).to(starts.dtype) for v in (form.indptr, form.indices))
        return firsts, rows, torch.from_numpy(form.data)
    places, firsts = grouped(columns, width)
    rows = torch.searchsorted(starts[1:], places, right=True, out_int32=starts.dtype == torch.int32)
    return firsts.to(starts.dtype), rows, values.index_select(0, places)
