"""A user's smooth function, which stands where a term otherwise has its linear operator."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..tensors import random_like, transforms_are_active
from .function import FunctionOperator
from .shapes import Shape, as_shape

Function = Callable[[Tensor], Tensor]
_AGREE = 1e-3  # Two ways of computing one output may differ by this much, for rounding.


class SmoothFunction(FunctionOperator):
    """It is called as an operator is, but has no adjoint. `Linearization` gives its derivatives.

    The function is tried on a few inputs, to find its output's shape and whether it takes a batch.

    Args:
        function: It takes one input or, which is faster, several along a first axis.
        shape: The shape of one input.
        like: A tensor whose precision and device the function is likely to take, if one is known.
        batch: The batch dimensions that the function has itself, as for a `FunctionOperator`.
        scalar: Whether it gives one number for each item. Its output's shape is then `(1,)`.
    """

    def __init__(
        self,
        function: Function,
        shape: Sequence[int],
        like: Tensor | None = None,
        batch: Sequence[int] | int = (),
        scalar: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError(f"expected a function or a module, not {type(function).__name__}")
        shape, own = as_shape(shape), as_shape(batch) if batch else ()
        found = _calling(function, shape, like, math.prod(own) if own else None)
        if scalar and math.prod(found.out_shape) > 1:
            if found.batched or math.prod(found.out_shape) != found.out_shape[0]:
                raise ValueError(
                    f"the function gives {found.out_shape} for each item, not one number: sum it "
                    "over all but the first axis, or use Nonlinear"
                )
            own, found = found.out_shape[:1], found._replace(batched=True)  # One for each item.
        out_shape = (1,) if scalar else found.out_shape or (1,)
        super().__init__(function, shape, out_shape, batched=found.batched, batch=own)
        self.takes_only_complex, self.gives_complex = found.dtype.is_complex, found.gives_complex
        self.gives_numbers = not found.out_shape  # Its output has no axis of its own.
        self._may_hold_items = found.may_hold_items and not own
        # Tells a solver where to put the unknown, if nothing else does.
        anchor = torch.empty(0, dtype=found.dtype.to_real(), device=found.device)
        self.register_buffer("_anchor", anchor, persistent=False)

    @property
    def has_nonlinear_part(self) -> bool:
        return True

    def forward(self, x: Tensor) -> Tensor:
        if self._may_hold_items and x.shape[: -len(self.in_shape)] == self.out_shape[:1]:
            self._refuse_items(x)
        if self.takes_only_complex:
            x = x.to(x.dtype.to_complex())
        return self._call(self._shaped, self.in_shape, self.out_shape, x)

    def adjoint(self, y: Tensor) -> Tensor:
        raise TypeError("a nonlinear function has no adjoint")

    def _shaped(self, x: Tensor) -> Tensor:
        """The function's output, with an axis of size one if it is one number."""
        out = self.function(x)
        return (
            out.reshape(-1, 1)[slice(None) if self.batched else 0]
            if self.out_shape == (1,)
            else out
        )

    def _refuse_items(self, x: Tensor) -> None:
        """Raise if the first axis of the output looks like a batch that the function holds."""
        with torch.no_grad():
            fits = _shape_of(self.function, x) == self.out_shape
        if fits:
            raise ValueError(
                f"the function gives {self.out_shape} both for one x and for a batch of {len(x)}: "
                f"if it holds a tensor for each item, pass batch={len(x)}"
            )
        self._may_hold_items = False


class _Calling(NamedTuple):
    """How a function is to be called, and what it gives."""

    batched: bool
    out_shape: Shape
    dtype: torch.dtype
    device: torch.device
    gives_complex: bool
    may_hold_items: bool


@torch.no_grad()
def _calling(function: Function, shape: Shape, like: Tensor | None, items: int | None) -> _Calling:
    """Try the function in each precision and on each device that it may take, until one works."""
    refusals = []
    for dtype, device in _candidates(function, like):
        noise = random_like(torch.empty((), dtype=dtype, device=device).expand(items or 2, *shape))
        x = 0.5 + noise / 20  # Most functions are defined there.
        batched = items is not None or _takes_batches(function, x)
        try:
            out, again = (function(x.clone() if batched else x[0].clone()) for _ in range(2))
        except Exception as refusal:
            refusals.append(refusal)
            continue
        if not isinstance(out, Tensor):
            raise TypeError(
                f"the function must compute a tensor in torch, not {type(out).__name__}"
            )
        if not _agree(out, again):
            raise ValueError(
                "the function gives another output each time: draw any noise outside it, and call "
                ".eval() on a network with dropout"
            )
        out_shape = tuple(out.shape[batched:])
        holds = not batched and out_shape[:1] > (1,)
        return _Calling(batched, out_shape, dtype, x.device, out.is_complex(), holds)
    raise ValueError(
        f"the function takes neither an input of {shape} nor a batch of those, whose items it "
        "keeps apart (call .eval() on a network); if it holds a tensor for each item, pass batch=. "
        f"It raised {refusals[0]!r}"
    ) from refusals[0]


def _candidates(
    function: Function, like: Tensor | None
) -> Iterator[tuple[torch.dtype, torch.device]]:
    held = [*function.parameters(), *function.buffers()] if isinstance(function, nn.Module) else []
    known = [t for t in (*held, like, torch.empty(0)) if t is not None]
    known = [t for t in known if t.is_floating_point() or t.is_complex()]
    dtypes = [torch.promote_types(known[0].dtype.to_real(), torch.float32)]
    dtypes.append(torch.float64 if dtypes[0] == torch.float32 else torch.float32)
    devices = [known[0].device, *[torch.device("cuda")] * torch.cuda.is_available()]
    for device in dict.fromkeys(devices):
        for dtype in (*dtypes, *(each.to_complex() for each in dtypes)):
            yield dtype, device


def _takes_batches(function: Function, pair: Tensor) -> bool:
    """Whether it maps two inputs along a first axis to what it maps each of them to."""
    try:
        both, last = function(pair.clone()), function(pair[1:].clone())
        if not (len(both) == 2 and last.shape == both[1:].shape):
            return False
        # One that is random is refused later, with the right reason.
        return _agree(both[1:], last) or not _agree(last, function(pair[1:].clone()))
    except Exception:
        return False


def _shape_of(function: Function, x: Tensor) -> Shape | None:
    try:
        return tuple(function(x).shape)
    except Exception:
        return None


def _agree(a: Tensor, b: Tensor) -> bool:
    if a.is_meta or transforms_are_active():
        return True
    return not (a - b).abs().amax() > _AGREE * b.abs().amax()
