"""Find out how a user's function is to be called, by trying it on a few made-up inputs."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..tensors import is_mapped, random_like
from .shapes import Shape

Function = Callable[[Tensor], Tensor]
_LEVELS = 0.5, 3.0, 100.0  # Inputs lie near the first of these at which the function is defined.
_AGREE = 1e-3  # Two ways of computing one output may differ by this much, for rounding.


class Calling(NamedTuple):
    """Whether a function takes several inputs along a first axis, and one input with its output."""

    batched: bool
    x: Tensor
    out: Tensor


@torch.no_grad()
def find_calling(
    function: Function,
    shape: Shape,
    like: Tensor | None,
    fits: Callable[[Shape], bool],
    batched: bool | None,
    items: int | None,
) -> Calling:
    """Try it in each precision and on each device that it may take, until one works.

    Args:
        like: A tensor whose precision and device it is likely to take, if one is known.
        fits: Whether an item's output could have that shape.
        batched: The answer, if the user has given it.
        items: How many inputs it must be given at once, if it holds a tensor for each.
    """
    refusals: list[Exception] = []
    for dtype, device in _candidates(function, like):
        found: list[Calling] = []
        for level in _LEVELS:
            x = _inputs(torch.empty((), dtype=dtype, device=device), items or 2, shape, level)
            ways = [True] if items else [False, True] if batched is None else [batched]
            tried = [_tried(function, x, way, bool(items), refusals) for way in ways]
            found = [each for each in tried if each is not None] or found
            if found and all(_is_telling(each.out) for each in found):
                break
        if found:
            return _chosen([each for each in found if fits(tuple(each.out.shape))] or found[:1])
    raise ValueError(
        f"the function takes neither an input of {shape} nor a batch of those, whose items it "
        "keeps apart (call .eval() on a network); if it holds a tensor for each item, pass batch="
        + "".join(f". It raised {refusal!r}" for refusal in refusals[:1])
    ) from next(iter(refusals), None)


@torch.no_grad()
def holds_items(function: Function, x: Tensor, out_shape: Shape) -> bool:
    """Whether a function of one input seems to hold a tensor for each item of the batch x.

    It then also takes one such item or all of them, with the same shape of output, but not more.
    """
    one, whole, more = (_shape_of(function, v) for v in (x[:1], x, torch.cat([x, x[:1]])))
    return one == whole == out_shape and more is None


def _candidates(
    function: Function, like: Tensor | None
) -> Iterator[tuple[torch.dtype, torch.device]]:
    held = [*function.parameters(), *function.buffers()] if isinstance(function, nn.Module) else []
    known = [t for t in (*held, like, torch.empty(0)) if t is not None]
    first = next(t for t in known if t.is_floating_point() or t.is_complex())
    dtypes = [torch.float32, torch.float64][:: -1 if first.dtype.to_real() == torch.float64 else 1]
    devices = [first.device, *[torch.device("cuda")] * torch.cuda.is_available()]
    for device in dict.fromkeys(devices):
        for dtype in (*dtypes, *(each.to_complex() for each in dtypes)):
            yield dtype, device


def _inputs(like: Tensor, count: int, shape: Shape, level: float) -> Tensor:
    """They differ in mean and in spread, so a statistic over the whole batch changes the output."""
    sizes = torch.linspace(0.8, 1.2, count).to(like).view(count, *[1] * len(shape))
    return level * sizes * (1 + sizes * random_like(like.expand(count, *shape)) / 12)


def _tried(
    function: Function, x: Tensor, batched: bool, only_whole: bool, refusals: list[Exception]
) -> Calling | None:
    """What it gives for the last of the inputs when it is called that way, if it can be."""
    try:
        out, again = (function(x.clone() if batched else x[-1].clone()) for _ in range(2))
        last = function(x[-1:].clone()) if batched and not only_whole else None
    except Exception as refusal:
        refusals.append(refusal)
        return None
    if not isinstance(out, Tensor):
        raise TypeError(f"the function must compute a tensor in torch, not {type(out).__name__}")
    if _differ(out, again):
        raise ValueError(
            "the function gives another output each time: draw any noise outside it, and call "
            ".eval() on a network with dropout"
        )
    if not batched:
        return Calling(False, x[-1], out)
    if out.shape[:1] != x.shape[:1]:
        return None
    keeps_apart = last is None or (last.shape == out[-1:].shape and not _differ(last, out[-1:]))
    return Calling(True, x[-1], out[-1]) if keeps_apart else None


def _chosen(ways: list[Calling]) -> Calling:
    """Of two ways that both work, a batch is the faster, if it is seen to give the same."""
    if len(ways) == 1:
        return ways[0]
    alone, together = ways
    if alone.out.numel() != together.out.numel() or _differ(
        alone.out.flatten(), together.out.flatten()
    ):
        raise ValueError(
            "the function takes both one x and a batch along a first axis, but computes something "
            "else for each: pass batched=False or batched=True, or count its axes from the end"
        )
    return together if _is_telling(alone.out) and alone.out.shape == together.out.shape else alone


def _shape_of(function: Function, x: Tensor) -> Shape | None:
    try:
        return tuple(function(x.clone()).shape)
    except Exception:
        return None


def _is_telling(out: Tensor) -> bool:
    """Whether it is finite and not all zero, so that agreeing with it means something."""
    return not (out.is_meta or is_mapped(out)) and bool(out.isfinite().all() and out.any())


def _differ(a: Tensor, b: Tensor) -> bool:
    return _is_telling(b) and bool((a - b).abs().amax() > _AGREE * b.abs().amax())
