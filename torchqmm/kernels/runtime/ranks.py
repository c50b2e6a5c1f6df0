"""The processes that share one run, and hand each other their work through its folder."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from . import collectives

Item = TypeVar("Item")


@dataclass(frozen=True)
class Ranks:
    """If there are several, they are the ranks of `torch.distributed`'s default group.

    Attributes:
        rank: The number of this process.
        count: How many there are.
        local: How many of them are on this machine.
    """

    rank: int = 0
    count: int = 1
    local: int = 1

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def mine(self, items: Sequence[Item]) -> Sequence[Item]:
        """This process's share of the items."""
        return items[self.rank :: self.count]

    def gather(self, number: float = 0) -> list[float]:
        """Wait for all the others, and take a number from each."""
        return collectives.gather(number) if self.count > 1 else [number]

    @contextmanager
    def first_goes_ahead(self) -> Iterator[None]:
        """The others enter this block once the first has left it, and find what it saved."""
        if not self.is_first:
            self.gather()
        yield
        if self.is_first:
            self.gather()


ALONE = Ranks()
