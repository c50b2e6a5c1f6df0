"""Say what is going on: bars on a terminal, and in a log a line now and then.

Outside `reporting`, nothing is shown.
"""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_BAR_DELAY = 0.5  # Seconds. The bar of a shorter phase would only flicker.
_LOG_SECONDS = 20.0  # Between the lines of a log, which cannot redraw a bar.
# A first step also sets things up. With more steps than this, it alone says too little of the rest.
_FEW_STEPS = 8


class _Clock:
    """Seconds of work. It stands still during what is done only once, such as compiling."""

    def __init__(self) -> None:
        self._pauses, self._since, self._lost, self._lock = 0, 0.0, 0.0, threading.Lock()

    def now(self) -> float:
        return (self._since if self._pauses else time.monotonic()) - self._lost

    def pause(self) -> None:
        """Pauses may nest, and overlap on several threads."""
        with self._lock:
            self._since = self._since if self._pauses else time.monotonic()
            self._pauses += 1

    def resume(self) -> None:
        with self._lock:
            self._pauses -= 1
            self._lost += 0 if self._pauses else time.monotonic() - self._since


clock = _Clock()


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
    """A context for work that takes `total` steps. Phases nest.

    The time left is shown only if the steps are `even`: of about equal length.
    """

    def __init__(self, name: str, total: float, even: bool = True) -> None:
        self._name, self._total, self._even, self._done = name, total, even, 0
        self._reporter, self._started = _reporter.get(), clock.now()
        self._step = 0.0  # The seconds that a step takes.

    def __enter__(self) -> "Phase":
        if self._total <= 1:  # There would be nothing to watch.
            self._reporter = None
        if self._reporter is not None:
            self._reporter.phases.append(self)
            look = {
                "bar_format": _BAR,
                "leave": False,
                "delay": _BAR_DELAY,
                "postfix": "? left" * self._even,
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
        self._step = (clock.now() - self._started) / max(1, self._done - 1)
        if self._done == 1:  # Later steps are timed without it.
            self._started = clock.now()
        self._total = max(self._total, self._done) if left is None else self._done + left
        if (reporter := self._reporter) is None:
            return
        self._bar.total = self._total
        if left_in_words := self._time_left():
            self._bar.set_postfix_str(left_in_words, refresh=False)
        self._bar.update()
        if not reporter.bars and time.monotonic() - reporter.logged >= _LOG_SECONDS:
            reporter.logged = time.monotonic()
            print("; ".join(map(str, reporter.phases)), flush=True)

    def __str__(self) -> str:
        if not self._done:
            return self._name
        share = f"{self._name}: {self._done / self._total:.0%}"
        return ", ".join(filter(None, [share, self._time_left()]))

    def _time_left(self) -> str:
        """It is empty where nothing believable can be said."""
        if not self._even or (self._done == 1 and self._total > _FEW_STEPS):
            return ""
        return f"about {tqdm.format_interval(self._step * (self._total - self._done))} left"


def tracked(name: str, items: Sequence[Item], even: bool = True) -> Iterator[Item]:
    """Yield the items, each as one step of a phase."""
    with Phase(name, len(items), even) as phase:
        for item in items:
            yield item
            phase.advance()
