"""A user's sparse matrix."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.algebra.csr import CsrPair, index_dtype
from ..tensors import as_tensor, has_tangent, require_constant
from .descriptions import describable
from .kernel import KernelOperator
from .shapes import Shape


@describable
class SparseMatrix(KernelOperator):
    """A SciPy or torch matrix that acts on the row-major flattening of its input.

    >>> tq.SparseMatrix(torch.eye(4).to_sparse(), in_shape=(2, 2))(torch.ones(2, 2))
    tensor([1., 1., 1., 1.])

    Args:
        matrix: Any SciPy sparse format or torch layout. It is copied, and held constant.
        in_shape: The shape of an input; by default a vector.
        out_shape: The shape of an output; by default a vector.
    """

    starts: Tensor
    columns: Tensor
    values: Tensor

    def __init__(
        self,
        matrix: Tensor | scipy.sparse.sparray | scipy.sparse.spmatrix,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
    ) -> None:
        device = matrix.device if isinstance(matrix, Tensor) else None
        csr = _to_scipy(matrix)
        super().__init__(in_shape or csr.shape[1:], out_shape or csr.shape[:1])
        if (math.prod(self.out_shape), math.prod(self.in_shape)) != csr.shape:
            raise ValueError(
                f"a {csr.shape[0]} × {csr.shape[1]} matrix cannot map {self.extra_repr()}: "
                "in_shape must hold as many entries as it has columns, out_shape as it has rows"
            )
        indices = index_dtype(csr.nnz, *csr.shape)
        for name, part in (("starts", csr.indptr), ("columns", csr.indices)):
            self.register_buffer(name, torch.as_tensor(part, dtype=indices), persistent=False)
        self.register_buffer("values", torch.as_tensor(csr.data), persistent=False)
        self.to(device, self.values.dtype)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix, on the CPU."""
        parts = tuple(part.cpu().numpy() for part in (self.values, self.columns, self.starts))
        return scipy.sparse.csr_array(parts, (math.prod(self.out_shape), math.prod(self.in_shape)))

    def constructor_arguments(self) -> dict[str, Any]:
        entries = {"values": self.values, "columns": self.columns, "starts": self.starts}
        return {**entries, "in_shape": self.in_shape, "out_shape": self.out_shape}

    @classmethod
    def from_arguments(cls, in_shape: Shape, out_shape: Shape, **entries: Tensor) -> Self:
        parts = tuple(entries[name].cpu().numpy() for name in ("values", "columns", "starts"))
        matrix = scipy.sparse.csr_array(parts, (math.prod(out_shape), math.prod(in_shape)))
        return cls(matrix, in_shape, out_shape)

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        if x.is_meta:
            return x.new_empty(len(x), *(self.in_shape if transposed else self.out_shape))

        require_constant(self.values, "its values", "a SparseMatrix")
        version = None if self.values.is_inference() else self.values._version
        # What is cached stands for these entries, which `functional_call` may have replaced.
        values, seen = self.cached("entries", lambda: (self.values, version))
        if values is not self.values or seen != version:
            self.clear_cache()
            self.cached("entries", lambda: (self.values, version))

        def pair() -> CsrPair:
            indices = self.starts.to(x.device), self.columns.to(x.device)
            return CsrPair(*indices, self.values.to(x), math.prod(self.in_shape))

        return self.cached((x.device, x.dtype), pair).multiply(x.flatten(1), transposed, squared)


def _to_scipy(matrix: Tensor | scipy.sparse.sparray) -> scipy.sparse.csr_array:
    if getattr(matrix, "ndim", None) != 2:
        raise ValueError("SparseMatrix takes a two-dimensional SciPy, NumPy or torch matrix")
    if not scipy.sparse.issparse(matrix):
        matrix = as_tensor(matrix, "the matrix")
        if matrix.requires_grad or has_tangent(matrix):
            raise ValueError(
                "SparseMatrix cannot be differentiated with respect to its entries: "
                "detach the matrix, or write the product in a FunctionOperator"
            )
        matrix = matrix if matrix.is_floating_point() or matrix.is_complex() else matrix.double()
        coo = matrix.cpu().to_sparse_coo().coalesce()
        matrix = scipy.sparse.coo_array((coo.values().numpy(), coo.indices().numpy()), coo.shape)
    csr = scipy.sparse.csr_array(matrix, copy=True)
    csr.check_format()
    if np.iscomplexobj(csr.data) or not np.isfinite(csr.data).all():
        raise ValueError(
            "SparseMatrix takes real, finite entries: write a complex one as "
            "SparseMatrix(M.real) + 1j * SparseMatrix(M.imag)"
        )
    csr = csr.astype(np.float32 if csr.dtype == np.float32 else np.float64, copy=False)
    csr.sum_duplicates()
    return csr
