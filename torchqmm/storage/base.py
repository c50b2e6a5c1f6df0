"""What every storage offers: it keeps arrays, and makes new ones block by block."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..archive import digest
from ..kernels.runtime import memory
from ..kernels.runtime.ranks import ALONE, Ranks
from ..naming import named
from ..operators.shapes import Shape


class Array(ABC):
    """A volume or a stack of projections in a storage. It never changes once it is made.

    Here an `axis` is 0 or 1, and counts among the last three: before those there may be a batch
    dimension of size one.
    """

    name: str
    shape: Shape
    dtype: np.dtype

    @abstractmethod
    def read_into(self, out: np.ndarray, span: range, axis: int) -> None:
        """Fill `out`, which has three dimensions, with that span along that axis."""

    @abstractmethod
    def saved(self) -> Any:
        """What a checkpoint must hold for `Storage.restored` to give this array back."""


class Outputs(NamedTuple):
    """What a pass computes on one block: its part of some arrays, and some small tensors."""

    arrays: Mapping[str, np.ndarray]
    numbers: Mapping[str, Tensor] = {}


Work = Callable[[list[range]], Iterable[Outputs]]
"""Computes the outputs of some blocks, in their order. It gets them all, so it can read ahead."""


class Pass(NamedTuple):
    """What a whole pass gave: its arrays, and each of its small tensors from every block."""

    arrays: dict[str, Array]
    numbers: dict[str, list[Tensor]]


class Storage(ABC):
    """A place for arrays, away from the device that computes with them.

    Attributes:
        device: Where the slabs are computed.
        ranks: The processes that share each pass. All of them must make the same calls.
        persistent: Whether the arrays outlast the process, so that a checkpoint only names them.
    """

    persistent = False

    def __init__(self, device: torch.device | str = "cpu", ranks: Ranks = ALONE) -> None:
        self.device, self.ranks = torch.device(device), ranks
        self._epoch, self._named = "setup", Counter[str]()

    def room(self) -> float:
        """The bytes that the slabs of one block may take now."""
        return memory.room(self.device)

    @abstractmethod
    def sweep(
        self, name: str, layers: int, axis: int, most: int, work: Work, title: str = ""
    ) -> Pass:
        """Run a pass over so many layers along an axis, in blocks of at `most` so many.

        With a `title`, its progress is shown.
        """

    @abstractmethod
    def restored(self, saved: Any) -> Array:
        """The array that a checkpoint holds."""

    def name_for(self, title: str, inputs: str) -> str:
        """A name for the next pass, from what it computes and from which vectors.

        A resumed run asks for the same passes as the one before it, and so finds their names again.
        """
        name = f"{self._epoch}-{title}-{digest(inputs)[:10]}"
        self._named[name] += 1
        return f"{name}-{self._named[name]}"

    def name_after(self, epoch: str) -> None:
        """Let the names of the passes that follow begin with that word."""
        self._epoch, self._named = epoch, Counter()

    def begin(self, epoch: str, held: list[Array], saved: bool) -> None:
        """Name the passes that follow a checkpoint, which has just been `saved` or else loaded.

        The arrays that it `held` are kept until the next.
        """
        self.name_after(f"step-{epoch}")


def each_block(task: Callable[[range], Outputs]) -> Work:
    """The work of a pass that does not read ahead."""

    def work(spans: list[range]) -> Iterator[Outputs]:
        return map(task, spans)

    return work


def whole_shape(part: np.ndarray, layers: int, axis: int) -> Shape:
    """The shape of the array of which `part` is some layers."""
    return tuple(layers if k == part.ndim - 3 + axis else n for k, n in enumerate(part.shape))


def layers_in(room: float, size: float, halo: int = 0, what: str = "a block") -> int:
    """How many layers of `size` bytes fit beside a `halo` of others. At least one must."""
    if (count := int(room // size) - halo) < 1:
        least = memory.needed_for(size * (1 + halo)) / 1e9
        raise MemoryError(
            f"{what} does not fit in the memory: allow at least {least + 0.05:.1f}GB with "
            f"{named('memory')}, or use {named('binning')}"
        )
    return count
