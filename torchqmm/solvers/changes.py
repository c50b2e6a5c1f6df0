"""Notice whatever has been changed in a problem between two steps, however it was changed."""

from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.fusion.fused import fused
from ..objectives.terms import Objective
from ..operators.base import LinearOperator
from ..operators.sparse import SparseMatrix
from ..tensors import split
from .driver import Driver, Problem

_PLAIN = (bool, int, float, str, tuple, type(None))


class Snapshot:
    """Values are compared, since fused optimizers and `.data` write without telling autograd.

    A user's code may read anything, so it is compared by what it gives.
    """

    def __init__(self, f: Problem, x: Tensor, *others: Any) -> None:
        self._f = f
        self._held = [v.detach().clone() if isinstance(v, Tensor) else v for v in _held(f, others)]
        self._images = _images(f, x)

    @torch.no_grad()
    def differs(self, driver: Driver, iterates: tuple[Tensor, Tensor], *others: Any) -> bool:
        """Whether anything has changed, or the user's iterate from the driver's.

        Without a user's code, it waits for a device once.
        """
        f, held = self._f, _held(self._f, others)
        pairs = [iterates, *zip(held, self._held, strict=False)]
        if len(held) != len(self._held) or not all(_alike(*pair) for pair in pairs):
            return True
        tensors = [pair for pair in pairs if isinstance(pair[0], Tensor) and pair[0].numel()]
        if not all(_equal(*pair) for pair in tensors if pair[0].is_cpu):
            return True
        if (far := [_real(*pair) for pair in tensors if not pair[0].is_cpu]) and _unequal(far):
            return True
        if isinstance(f, Objective):
            new, old = _images(f, iterates[1]), self._images
        else:  # At a minimum the gradient is rounding, on the scale of D x.
            size, points = (
                driver.preconditioner.diagonal * driver.point.x,
                (driver.point.at(driver.point.x), driver.point),
            )
            new, old = ([p.value, p.gradient + size] for p in points)
        # On a GPU, a repeat may differ by rounding.
        slack = 16 * torch.finfo(driver.x.dtype).eps
        return any((a - b).norm() > slack * b.norm() for a, b in zip(new, old, strict=True))


@torch.no_grad()
def _images(f: Problem, x: Tensor) -> list[Tensor]:
    """The image of one random input under each operator that the user wrote."""
    terms = f.terms if isinstance(f, Objective) else []
    if not (own := [term.operator for term in terms if term.operator.has_user_code]):
        return []
    v = torch.rand(x.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(x)
    return [operator(v).clone() for operator in own]


def _held(f: Problem, others: tuple[Any, ...]) -> list[Any]:
    found = [
        part for other in others for part in (other if isinstance(other, tuple | list) else [other])
    ]
    for module in f.modules() if isinstance(f, nn.Module) else ():
        tensors = [*module.parameters(False), *module.buffers(False)]
        # A matrix's entries are many, and constant.
        found += [
            module,
            *(t.data_ptr() if isinstance(module, SparseMatrix) else t for t in tensors),
        ]
        if not (isinstance(module, LinearOperator) and module.is_user_code()):
            found += [
                v for k, v in vars(module).items() if not k.startswith("_") and k != "training"
            ]
    return found


def _alike(new: Any, old: Any) -> bool:
    """Whether they are the same, but for a tensor's values."""
    if isinstance(new, Tensor) and isinstance(old, Tensor):
        return (new.shape, new.dtype, new.device) == (old.shape, old.dtype, old.device)
    return new is old or (isinstance(new, _PLAIN) and type(new) is type(old) and new == old)


def _real(new: Tensor, old: Tensor) -> tuple[Tensor, Tensor]:
    return (split(new, 0), split(old, 0)) if new.is_complex() else (new, old)


def _equal(new: Tensor, old: Tensor) -> bool:
    return torch.equal(new, old) or torch.allclose(new, old, 0, 0, equal_nan=True)


@fused
def _unequal(pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    """How many entries differ, if NaN counts as equal to itself."""
    items = [(new[None, None], old[None, None]) for new, old in pairs]
    first, *rest = (((a != b) & ((a == a) | (b == b))).flatten(1).sum(1) for a, b in items)
    return sum(rest, first)
