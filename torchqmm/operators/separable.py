"""A Kronecker product of banded matrices."""

import scipy.sparse
from torch import Tensor

from ..kernels.filters import banded
from .kernel import KernelOperator


class Separable(KernelOperator):
    """Applies one sparse, banded matrix along each axis."""

    def __init__(self, matrices: list[scipy.sparse.csr_array]) -> None:
        super().__init__([m.shape[1] for m in matrices], [m.shape[0] for m in matrices])
        for matrix in matrices:  # SciPy 1.13.0 leaves a mirrored tap as an entry of its own.
            matrix.sum_duplicates()
        self._matrices = matrices

    def multiply(self, x: Tensor, transposed: bool, squared: bool) -> Tensor:
        def banks() -> list[banded.Bank]:
            matrices = [m.T if transposed else m for m in self._matrices]
            return [banded.Bank.of([m.power(2) if squared else m], [(0, 0, 0)]) for m in matrices]

        x = x[:, None]
        for axis, bank in enumerate(self.cached((transposed, squared), banks), -len(self.in_shape)):
            x = banded.apply(bank, x, axis)
        return x
