"""An operator as a deepinv physics. Importing this file needs deepinv."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

import deepinv
import torch
from torch import Tensor

from ..operators.base import LinearOperator
from ..operators.batches import batch_of
from ..operators.shapes import Shape, batch_shape
from .replacing import keywords, replaced

# A composed or stacked physics hands the keywords of its noise to the products of every member.
_NOISE = {"sigma", "gain", "seed", "l", "a", "mu", "N0", "p", "s", "b"}
# MLEM asks any physics for its background, and generators of blurs describe their filter.
_REMARKS = {"add_background", "angle", "coeff_tilt_x", "coeff_tilt_y"} | {
    name + end for name in ("coeff", "pupil", "fc") for end in ("", "_ill", "_coll")
}
_SOLVER = {"solver", "max_iter", "tol", "verbose", "eps", "conlim"} | {
    side + "precon" for side in ("", "left_", "right_")
}
_PSEUDOINVERSE = 1e8  # The gamma with which deepinv computes one.


class OperatorPhysics(deepinv.physics.LinearPhysics):
    """What `to_deepinv` returns. A keyword puts a changed copy in the place of `operator`."""

    max_iter: int
    tol: float
    solver: str

    def __init__(self, operator: LinearOperator, ignore: Collection[str], **options: Any) -> None:
        super().__init__(**options)
        self.operator, self._first_batch = operator, batch_of(operator)
        self._ignored = {ignore} if isinstance(ignore, str) else set(ignore)

    def forward(self, x: Tensor, **given: Any) -> Tensor:
        rest = self._take(given, self._noise_keywords())
        return self.sensor(self.noise(self.A(x), **rest))

    def A(self, x: Tensor, **given: Any) -> Tensor:
        self.update_parameters(**given)
        return self.operator(self._checked(x, self.operator.in_shape))

    def A_adjoint(self, y: Tensor, **given: Any) -> Tensor:
        self.update_parameters(**given)
        return self.operator.adjoint(self._checked(y, self.operator.out_shape))

    def update(self, **given: Any) -> None:
        super().update(**self._take(given, self._noise_keywords()))

    def update_parameters(self, **given: Any) -> None:
        if given:
            self._take(given, _NOISE | self._noise_keywords())

    def prox_l2(self, z: Any, y: Tensor, gamma: Any, *more: Any, **given: Any) -> Tensor:
        rest = self._take(given, _SOLVER)
        return self._solved(lambda fixed: fixed.prox_l2(z, y, gamma, *more, **rest), z, y, gamma)

    def A_dagger(self, y: Tensor, *more: Any, **given: Any) -> Tensor:
        rest = self._take(given, _SOLVER)
        return self._solved(lambda fixed: fixed.A_dagger(y, *more, **rest), 0, y, _PSEUDOINVERSE)

    def _solved(self, solve: Callable[[Any], Tensor], z: Any, y: Tensor, gamma: Any) -> Tensor:
        """Run one of deepinv's solvers, so that gradients also reach the operator's tensors.

        Its implicit backward uses the physics as it is by then, and reaches only leaf buffers. So
        it gets a physics that never changes and shows no tensors.
        """
        operator, implicit = self.operator, self.implicit_backward_solver
        self._checked(y, operator.out_shape)
        options = {"max_iter": self.max_iter, "tol": self.tol, "solver": self.solver}
        fixed = deepinv.physics.LinearPhysics(operator.__call__, operator.adjoint)
        vars(fixed).update(options, implicit_backward_solver=implicit)
        x = solve(fixed)
        self.set_ls_solver(fixed.solver, fixed.max_iter, fixed.tol)  # In deepinv, they persist.
        learning = any(each.requires_grad for each in (*operator.parameters(), *operator.buffers()))
        if not (implicit and learning and torch.is_grad_enabled()):
            return x
        # A change of A moves x as that of gamma Aᵀ(y − A x) would move z.
        pull = operator.adjoint(y.detach() - operator(x.detach()))
        step = torch.as_tensor(gamma, device=x.device).detach()
        shift = step.reshape(step.shape + (1,) * (x.ndim - step.ndim)) * (pull - pull.detach())
        again = fixed.prox_l2((0 if z is None else z) + shift, y, gamma, self.solver)
        return x.detach() + (again - again.detach())

    def _take(self, given: dict[str, Any], others: set[str]) -> dict[str, Any]:
        """Replace the tensors that the keywords name, and return those of them in `others`."""
        names = [k for k, value in given.items() if value is not None and k not in self._ignored]
        operator, known = self.operator, keywords(self.operator) if names else {}
        unknown = sorted(set(names) - known.keys() - others - _REMARKS)
        if unknown and not _is_called_as_a_member():
            raise TypeError(
                f"{', '.join(unknown)} would have no effect here: the operator takes "
                f"{', '.join(sorted(known)) or 'no keywords'}, and noise needs a noise_model that "
                f"takes its keywords. To pass over "
                f"them, use to_deepinv(A, ignore={unknown})"
            )
        for name in names:
            if name in known:
                operator = replaced(operator, name, given[name])
        batch_of(operator)  # The batches of its parts must match before it is kept.
        self.operator = operator
        return {name: given[name] for name in names if name in others}

    def _noise_keywords(self) -> set[str]:
        noise = self.noise_model
        taken = inspect.signature(
            noise.forward if hasattr(noise, "forward") else noise
        ).parameters.values()
        named = [p.name for p in taken if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        return {"seed", *named[1:], *getattr(noise, "_buffers", ())}

    def _checked(self, x: Tensor, shape: Shape) -> Tensor:
        """Refuse an input whose channels would silently be taken for a keyword's batch."""
        if (own := batch_of(self.operator)) and own != self._first_batch:
            given = batch_shape(x, shape, "the input")
            pairs = zip(own[1:], given[1:], strict=False)
            if len(own) != len(given) or any(size not in (1, n) for size, n in pairs):
                raise ValueError(
                    f"the keywords are for a batch of {own}, but the input has {given}: give both "
                    "the layout (batch, channels, ...), with one channel for a complex image"
                )
        return x


def _is_called_as_a_member() -> bool:
    """Whether a composed or a stacked physics is calling. It hands all keywords to all members,
    and nothing else tells them that they are members."""
    frame = inspect.currentframe()
    while frame is not None and not hasattr(frame.f_locals.get("self"), "physics_list"):
        frame = frame.f_back
    return frame is not None
