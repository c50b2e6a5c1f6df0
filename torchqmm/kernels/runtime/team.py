"""Processes that share one job, and hand each other their work through its folder."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from . import collectives

Item = TypeVar("Item")


class Team(NamedTuple):
    """With more than one member, they are the ranks of `torch.distributed`'s default group.

    Attributes:
        local: How many of them are on this machine.
    """

    rank: int = 0
    size: int = 1
    local: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def mine(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.rank :: self.size]

    def gather(self, number: float = 0) -> list[float]:
        """Wait for all the others, and take a number from each."""
        return collectives.gather(number) if self.size > 1 else [number]

    @contextmanager
    def leader_first(self) -> Iterator[None]:
        """The others enter this block once the leader has left it, and find what it saved."""
        if not self.leads:
            self.gather()
        yield
        if self.leads:
            self.gather()


ALONE = Team()
