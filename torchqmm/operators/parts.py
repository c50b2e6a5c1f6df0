"""A complex operator as a real one, on the real and imaginary parts along a new first axis."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..tensors import joined, split
from .base import LinearOperator
from .batches import batch_of
from .channels import Channels
from .traits import Traits

_tried: WeakKeyDictionary[LinearOperator, bool] = WeakKeyDictionary()


class OnParts(LinearOperator):
    """The real form of an operator. Its output is always split, and its input if it is complex."""

    def __init__(self, operator: LinearOperator, complex_input: bool) -> None:
        super().__init__((2,) * complex_input + tuple(operator.in_shape), (2, *operator.out_shape))
        self.operator, self.complex_input = operator, complex_input
        self._axes = len(operator.in_shape), len(operator.out_shape)

    def forward(self, x: Tensor) -> Tensor:
        z = joined(x, self._axes[0]) if self.complex_input else x
        return split(self.operator(z), self._axes[1])

    def adjoint(self, y: Tensor) -> Tensor:
        z = self.operator.adjoint(joined(y, self._axes[1]))
        return split(z, self._axes[0]) if self.complex_input else z.real.contiguous()

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """Both parts have the same weight."""
        if _is_probed(self.operator):  # A real probe would see only half of it.
            return super().gram_diagonal(weights)
        diagonal = self.operator.gram_diagonal(weights.select(-self._axes[1] - 1, 0)).real
        return torch.stack([diagonal] * 2, -self._axes[0] - 1) if self.complex_input else diagonal

    def traits(self) -> Traits:
        return replace(self.operator.traits(), inverse=None)


def on_parts(operator: LinearOperator, complex_input: bool) -> LinearOperator:
    """The real form of an operator. A real operator simply acts on each part."""
    real = not (operator.has_user_code or _says_complex(operator))
    return Channels(operator, 2) if complex_input and real else OnParts(operator, complex_input)


def is_complex(operator: LinearOperator, like: Tensor) -> bool:
    """Whether it maps a real input like that to a complex output. A user's is tried, once."""
    if _says_complex(operator) or not operator.has_user_code:
        return _says_complex(operator)
    if operator not in _tried:
        x = torch.zeros(like.shape, dtype=like.dtype, device=like.device)
        with torch.no_grad():
            image = operator(x if batch_of(operator) else x.view(-1, *operator.in_shape))
        _tried[operator] = image.is_complex()
    return _tried[operator]


def _is_probed(operator: LinearOperator) -> bool:
    """Whether it is a user's, and leaves its diagonal to an estimate."""
    return operator.is_user_code() and type(operator).gram_diagonal is LinearOperator.gram_diagonal


def _says_complex(operator: LinearOperator) -> bool:
    return any(getattr(part, "gives_complex", False) for part in operator.modules())
