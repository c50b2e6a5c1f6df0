"""A sparse matrix on torch's own CSR kernels, for any device."""

import warnings

import scipy.sparse
import torch
from torch import Tensor


def index_dtype(*counts: int) -> torch.dtype:
    """32-bit indices, which torch multiplies ten times faster, unless a count would overflow."""
    return torch.int32 if max(counts) < 2**31 else torch.int64


class CsrPair:
    """A matrix with its transpose, stored too since torch is slow through `.t()`."""

    def __init__(self, matrix: scipy.sparse.csr_array, device: torch.device, dtype: torch.dtype):
        indices = index_dtype(matrix.nnz, *matrix.shape)
        self.shape = matrix.shape
        self._parts = [
            (
                torch.as_tensor(form.indptr).to(device, indices),
                torch.as_tensor(form.indices).to(device, indices),
                torch.as_tensor(form.data).to(device, dtype),
            )
            for form in (matrix, matrix.T.tocsr())
        ]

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
