"""The batch dimensions of operators, and how they meet those of their inputs."""

import itertools
import math

from torch import Tensor, nn

from .shapes import Shape, batch_shape


def batch_of(operator: nn.Module) -> Shape:
    """The batch dimensions that an operator and its parts are known to have themselves."""
    parts = () if getattr(operator, "holds_batches", False) else operator._modules.values()
    found = [
        getattr(operator, "own_batch", ()),
        *(batch_of(part) for part in parts if part is not None),
    ]
    return broadcast(*found) if any(found) else ()


def with_batch(operator: nn.Module, x: Tensor, shape: Shape) -> Tensor:
    """Expand x, which ends in `shape`, to have the operator's batch dimensions too."""
    if not (own := batch_of(operator)):
        return x
    given = batch_shape(x, shape, f"the input of {type(operator).__name__}")
    return x.expand(*broadcast(own, given), *shape)


def broadcast(*batches: Shape) -> Shape:
    """Broadcast those batch dimensions against each other."""
    whole = [1] * max([0, *map(len, batches)])
    for batch in batches:
        for k, size in enumerate(batch, len(whole) - len(batch)):
            if whole[k] == 1:
                whole[k] = size
            elif size != 1 and size != whole[k]:
                raise ValueError(
                    f"the batch dimensions of the operators and their input do not match: "
                    f"{batches}; they broadcast from the right, so give one that serves all "
                    "channels a last size of 1"
                )
    return tuple(whole)


def misaligned(*batches: Shape) -> str | None:
    """A complaint if two of those look alike, but would pair every item with every other."""
    for short, long in itertools.permutations(batches, 2):
        if math.prod(short) > 1 and long[: len(short)] == short and set(long[len(short) :]) == {1}:
            return (
                f"batch dimensions broadcast from the right, so {short} and {long} make "
                f"{broadcast(short, long)}: to pair their items, give both the same dimensions"
            )
    return None
