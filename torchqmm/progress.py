"""Say what is going on: bars on a terminal, and in a log a line now and then.

Outside `reporting`, nothing is shown.
"""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
_BAR_DELAY = 0.5  # Seconds. The bar of a shorter phase would only flicker.
_LOG_SECONDS = 20.0  # Between the lines of a log, which cannot redraw a bar.


@dataclass
class _Reporter:
    bars: bool
    said: set[str] = field(default_factory=set)
    phases: list["Phase"] = field(default_factory=list)
    logged: float = field(default_factory=time.monotonic)


_reporter: ContextVar[_Reporter | None] = ContextVar("reporter", default=None)


@contextmanager
def reporting(shown: bool = True) -> Iterator[None]:
    """Within this block, findings and the progress of phases are shown, if `shown`."""
    bars = sys.stderr.isatty() or "ipykernel" in sys.modules
    token = _reporter.set(_Reporter(bars) if shown else None)
    try:
        yield
    finally:
        _reporter.reset(token)


def say(findings: Iterable[str]) -> None:
    """Print the findings that have not been printed yet."""
    if (reporter := _reporter.get()) is not None:
        for finding in findings:
            if finding not in reporter.said:
                reporter.said.add(finding)
                tqdm.write(finding)
                sys.stdout.flush()


class Phase:
    """A context for work that takes `total` steps of about equal length. Phases nest."""

    def __init__(self, name: str, total: float) -> None:
        self._name, self._total, self._done = name, total, 0.0
        self._reporter, self._started = _reporter.get(), time.monotonic()

    def __enter__(self) -> "Phase":
        if self._total <= 1:  # There would be nothing to watch.
            self._reporter = None
        if self._reporter is not None:
            self._reporter.phases.append(self)
            look = {
                "bar_format": _BAR,
                "leave": False,
                "delay": _BAR_DELAY,
                "smoothing": 0,
                "miniters": 0,
            }
            self._bar = tqdm(
                desc=self._name, total=self._total, disable=not self._reporter.bars, **look
            )
        return self

    def __exit__(self, *_: object) -> None:
        if self._reporter is not None:
            self._reporter.phases.remove(self)
            self._bar.close()

    def advance(self, left: float | None = None) -> None:
        """Count one more step as done. `left` is a new estimate of those that remain."""
        self._done += 1
        self._total = max(self._total, self._done) if left is None else self._done + left
        if (reporter := self._reporter) is None:
            return
        self._bar.total = self._total
        self._bar.update()
        if not reporter.bars and time.monotonic() - reporter.logged >= _LOG_SECONDS:
            reporter.logged = time.monotonic()
            print("; ".join(map(str, reporter.phases)), flush=True)

    def __str__(self) -> str:
        if not self._done:
            return self._name
        left = (time.monotonic() - self._started) * (self._total / self._done - 1)
        return (
            f"{self._name}: {self._done / self._total:.0%}, about {tqdm.format_interval(left)} left"
        )


def tracked(name: str, items: Sequence[Item]) -> Iterator[Item]:
    """Yield the items, each as one step of a phase."""
    with Phase(name, len(items)) as phase:
        for item in items:
            yield item
            phase.advance()
