"""The online MM subspace method of Chouzenoux and Pesquet."""

import torch
from torch import Tensor

from ..objectives.surrogate import Surrogate, UserPoint
from ..objectives.terms import Objective
from ..tensors import as_unknown, takes_arrays
from .methods.subspace import minimize_over
from .stopping import require_count

_MOST_UNKNOWNS = 2**15


class OnlineSubspace:
    """Minimize `mean (row · x − measurement)² + regularizer(x)` over a stream of measurements.

    Only the running moments R = mean(row rowᵀ) and r = mean(measurement · row) are kept, so
    memory is n² for n unknowns, however long the stream. Each block is followed by one MM step
    over the gradient, the iterate itself and the last `memory` steps.

    >>> online = tq.OnlineSubspace(torch.zeros(2))
    >>> for _ in range(5):
    ...     value = online.update(torch.eye(2), torch.tensor([3.0, -1.0]))
    >>> online.x.round()
    tensor([ 3., -1.])

    Args:
        x0: The start, with no batch dimensions. It sets the dtype and the device.
        regularizer: A sum of terms on tensors shaped like `x0`. Schedules advance block by block.
        memory: How many earlier steps the subspace holds; one gives 3MG.
        forgetting: What the weight of old blocks is multiplied by at each new one. Below one, the
            estimate tracks a system that changes.

    Attributes:
        x: The current estimate.
    """

    def __init__(
        self,
        x0: Tensor,
        regularizer: Objective | None = None,
        *,
        memory: int = 1,
        forgetting: float = 1.0,
    ) -> None:
        x0 = as_unknown(x0)
        require_count(memory, "memory", 0)
        if not 0 < forgetting <= 1:
            raise ValueError(f"forgetting must lie in (0, 1], not {forgetting}")
        if x0.numel() > _MOST_UNKNOWNS:
            raise ValueError(
                f"the moments of {x0.numel()} unknowns are too large; the limit is "
                f"{_MOST_UNKNOWNS}. Use solve, with a warm start, on the data so far"
            )
        if regularizer is not None and regularizer.in_shape != x0.shape:
            raise ValueError(f"x0 must have the regularizer's shape, {regularizer.in_shape}")
        if regularizer is not None and not regularizer.point_at(x0)[0].properties.majorizes:
            raise TypeError("the regularizer cannot be a likelihood: use solve")
        self.x = x0.detach().clone()
        self._regularizer, self._memory, self._forgetting = regularizer, memory, forgetting
        # Of rows extended by their measurement, so that one matrix holds R, r and the mean square.
        self._moments = x0.new_zeros(x0.numel() + 1, x0.numel() + 1)
        self._count, self._blocks = 0.0, 0
        self._steps: list[Tensor] = []

    @torch.no_grad()
    @takes_arrays("rows", "measurements")
    def update(self, rows: Tensor, measurements: Tensor) -> Tensor:
        """Take in `(k, *x.shape)` rows and their `(k,)` measurements; return the new f."""
        if (
            rows.shape != (*measurements.shape, *self.x.shape)
            or measurements.ndim != 1
            or not len(rows)
        ):
            raise ValueError(
                f"a block is k rows, (k, *{tuple(self.x.shape)}), and k measurements, "
                f"not {tuple(rows.shape)} and {tuple(measurements.shape)}"
            )
        block = torch.cat([rows.flatten(1), measurements[:, None]], 1).to(self.x)
        if not block.isfinite().all():
            raise ValueError("the block holds NaN or infinite values, and was not used")
        self._count = self._forgetting * self._count + len(block)
        self._moments.addmm_(
            block.T, block, beta=1 - len(block) / self._count, alpha=1 / self._count
        )

        point = UserPoint(self._surrogate, self.x)
        basis = [point.images(v) for v in (point.gradient, point.x, *self._steps)]
        step = minimize_over(point, point.gradient, basis)[0]
        self._steps = [step, *self._steps][: self._memory]
        self.x = self.x + step.view_as(self.x)
        self._blocks += 1
        return self._surrogate(self.x).value

    @torch.no_grad()
    def _surrogate(self, x: Tensor) -> Surrogate:
        extended = torch.cat([x.flatten(), x.new_full((1,), -1)])
        moments = self._moments @ extended
        value, gradient = extended @ moments, 2 * moments[:-1].view_as(x)
        point = (
            None if self._regularizer is None else self._regularizer.point_at(x, self._blocks)[0]
        )

        def curvature(d: Tensor) -> Tensor:
            product = 2 * (self._moments[:-1, :-1] @ d.flatten()).view_as(d)
            return product if point is None else product + point.probe(d[None])[1]()[0]

        if point is not None:
            value, gradient = value + point.value[0].to(x.dtype), gradient + point.gradient[0]
        return Surrogate(value, gradient, curvature)
