"""What a layer computes: eagerly, or as one operation of `torch.library` in a compiled graph."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from ..kernels.runtime.dispatch import outside_compiler
from ..kernels.runtime.precision import full_precision
from ..objectives.potentials.base import Potential
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator
from ..operators.batches import batch_of, broadcast, misaligned
from ..operators.compiling import as_in_eager, empty_gradients, gradients, in_their_places, owned
from ..operators.descriptions import describable, describe, rebuild
from ..operators.identity import Identity
from ..solvers.bounds import Bounds
from ..solvers.layouts import real_problem
from ..solvers.result import Status
from ..solvers.solve import solve, with_gradients
from ..solvers.stopping import OuterRule
from ..solvers.unrolled import unrolled
from ..tensors import as_tensor, is_tracing_graph

_STATUSES = list(Status)


@describable
@dataclass
class LayerProblem:
    """argmin Σ data_weights · |A x − data|² + weight · Σ θ(‖R x − target‖), and how to find it.

    Attributes:
        regularizer: R, or `None` for the identity.
        potential: What makes θ from the `scale`, or `None` for the square.
        is_unrolled: Whether it takes `max_iter` steps that autograd goes back through.
    """

    operator: LinearOperator
    data: Any
    data_weights: Any
    weight: Any
    start: Any
    bounds: Bounds | None
    is_unrolled: bool
    stop: OuterRule
    max_iter: int | None
    regularizer: LinearOperator | None = None
    target: Any = None
    potential: Callable[[Tensor], Potential] | None = None
    scale: Tensor | None = None

    def constructor_arguments(self) -> dict[str, Any]:
        return dict(vars(self))

    def objective(self) -> Objective:
        weights = 1.0 if self.data_weights is None else self.data_weights
        R = Identity(self.operator.in_shape) if self.regularizer is None else self.regularizer
        potential = (
            None if self.potential is None or self.scale is None else self.potential(self.scale)
        )
        fit = Term(self.operator, self.data, weight=weights)
        return fit + Term(R, self.target, potential, self.weight)

    def batch(self) -> tuple[int, ...]:
        """The batch dimensions of the result."""
        A, R = self.operator, self.regularizer
        outputs, prior = len(A.out_shape), len(A.in_shape if R is None else R.out_shape)
        given = [(self.data, outputs), (self.data_weights, outputs), (self.weight, prior)]
        given += [(self.target, prior), (self.start, len(A.in_shape))]
        batches = [
            tuple(v.shape[:-axes]) for v, axes in given if isinstance(v, Tensor | np.ndarray)
        ]
        batches += [batch_of(A), () if R is None else batch_of(R)]
        if complaint := misaligned(*batches):
            raise ValueError(f"in this layer's operator and inputs, {complaint}")
        return broadcast(*batches)

    def is_real(self) -> bool:
        """Whether bounds make the unknown real, whatever the data are."""
        is_complex = isinstance(self.start, Tensor) and self.start.is_complex()
        return not is_complex and any(bound is not None for bound in self.bounds or ())

    def dtype(self) -> torch.dtype:
        """That of the result, if the operators are ours."""
        given = [each.dtype for each in (self.data, self.target) if each is not None]
        is_wide = torch.float64 in given or torch.complex128 in given
        if self.is_real() or not any(each.is_complex for each in given):
            return torch.float64 if is_wide else torch.float32
        return torch.complex128 if is_wide else torch.complex64

    def start_of(self, f: Objective) -> Tensor:
        zero = f.zero_start()
        zero = zero.real if self.is_real() else zero
        return (
            zero
            if self.start is None
            else as_tensor(self.start, "x0", real=False).to(zero.dtype) + zero
        )


def minimizer(problem: LayerProblem) -> Tensor:
    """The solution. With a user's code in the problem, a compiled graph breaks here."""
    batch = problem.batch()
    if not is_tracing_graph() or (found := describe(problem)) is None:
        return _solved(problem)[0]
    return minimize(*found, [*batch, *problem.operator.in_shape], problem.dtype())[0]


@outside_compiler
def _solved(problem: LayerProblem) -> tuple[Tensor, Status]:
    if is_tracing_graph() and isinstance(problem.data, FakeTensor):
        raise TypeError(
            "a layer cannot be exported with an operator or a potential of your own, a trained "
            "geometry or a NumPy array: use built-in ones and tensors, or torch.compile"
        )
    start = problem.start_of(f := problem.objective())
    with full_precision(start):
        if not problem.is_unrolled:
            limits: dict[str, Any] = {"stop": problem.stop, "max_iter": problem.max_iter}
            result = solve(f, start, bounds=problem.bounds, **limits)
            return result.x, result.status
        real = real_problem(f, start, problem.bounds)
        assert isinstance(real.f, Objective)
        x = unrolled(real.f, real.pack(start), problem.max_iter or 0, problem.bounds)
        return real.unpack(x), Status.ITERATION_LIMIT


@torch.library.custom_op("torchqmm::minimize", mutates_args=())
def minimize(
    description: str, tensors: list[Tensor], shape: list[int], dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The solution of the problem that is described, and the number of the solve's status."""
    with as_in_eager(), torch.no_grad():
        x, status = _solved(rebuild(description, [tensor.detach() for tensor in tensors]))
        return owned(x), torch.tensor(_STATUSES.index(status), device="cpu")


@minimize.register_fake
def _(_: str, tensors: list[Tensor], shape: list[int], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    # A geometry stays on the CPU, wherever the data lie.
    like = next((tensor for tensor in tensors if tensor.device.type != "cpu"), tensors[0])
    return like.new_empty(shape, dtype=dtype), like.new_empty((), dtype=torch.int64, device="cpu")


@torch.library.custom_op("torchqmm::minimize_backward", mutates_args=())
def _minimize_backward(
    cotangent: Tensor,
    x: Tensor,
    status: Tensor,
    description: str,
    tensors: list[Tensor],
    wanted: list[bool],
) -> list[Tensor]:
    """The gradients that are wanted. Unrolled steps are taken again, so none has been stored."""

    def solution(leaves: list[Tensor]) -> Tensor:
        if (problem := rebuild(description, leaves)).is_unrolled:
            return _solved(problem)[0]
        start = problem.start_of(f := problem.objective())
        return with_gradients(
            f, x.detach(), start, problem.bounds, problem.stop, _STATUSES[int(status)]
        )

    return gradients(solution, tensors, wanted, cotangent)


@_minimize_backward.register_fake
def _(*given: Any) -> list[Tensor]:
    return empty_gradients(*given[-2:])


def _save(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
    ctx.description, tensors, *_ = inputs
    ctx.wanted = [tensor.requires_grad for tensor in tensors]
    ctx.save_for_backward(*output, *tensors)


def _backward(ctx: Any, cotangent: Tensor, _: Tensor) -> Any:
    x, status, *tensors = ctx.saved_tensors
    found = _minimize_backward(cotangent, x, status, ctx.description, tensors, ctx.wanted)
    return None, in_their_places(found, ctx.wanted), None, None


minimize.register_autograd(_backward, setup_context=_save)
