"""The time, memory and threads that one call may use, and where it reports progress."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from cqest.model.errors import LimitError
from cqest.model.options import Options
from cqest.runtime.memory import Account, Ledger
from cqest.runtime.progress import progress_bar
from cqest.runtime.threads import in_parallel

Item = TypeVar("Item")
Result = TypeVar("Result")

DEFAULT_MEMORY = 8 << 30


class OutOfTime(LimitError):
    """The timeout passed. A count that already has an interval catches this and returns it."""


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class Control:
    """Long work calls `check` at least every few tenths of a second, between kernel calls."""

    timeout: float | None = None
    memory: int = DEFAULT_MEMORY
    threads: int = field(default_factory=_usable_cores)
    report: Callable[[str], None] = lambda status: None
    started: float = field(default_factory=time.perf_counter)
    cancelled: bool = False
    ledger: Ledger = field(default_factory=Ledger)
    suspect: str = ""
    """What a timeout adds to its message, about a likely cause."""
    resources: dict[object, Any] = field(default_factory=dict)
    at_end: ExitStack = field(default_factory=ExitStack)

    def kept(self, key: object, opening: Callable[[], AbstractContextManager[Result]]) -> Result:
        """Opened when the call first asks for it, and closed when the call ends."""
        if key not in self.resources:
            self.resources[key] = self.at_end.enter_context(opening())
        return self.resources[key]

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float | None:
        return None if self.timeout is None else self.timeout - self.elapsed

    def check(self) -> None:
        if self.cancelled:
            raise OutOfTime("the work was cancelled")
        if self.timeout is not None and self.elapsed > self.timeout:
            raise OutOfTime(
                f"no result within {self.timeout:g} s; raise timeout, or pass timeout=None{self.suspect}"
            )

    @property
    def free(self) -> int:
        """The bytes that nothing holds. A choice reads this before threads start, so that seeds reproduce."""
        return max(0, self.memory - self.ledger.held)

    def hold(self, size: float, part: str) -> Account:
        """Book `size` bytes that `part` is about to allocate and keep, or refuse if they do not fit."""
        account = Account(self.ledger, self.memory, part)
        account.resize(size)
        return account

    def reserve(self, size: float, part: str) -> None:
        """Refuse unless `size` bytes, which `part` needs for a moment, fit beside all that is held."""
        self.ledger.refuse_over(size, self.memory, part)

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Run the tasks side by side, and return all their results in order."""
        if self.threads == 1 or len(items) < 2:
            return [task(item) for item in items]
        return in_parallel(task, items, self.threads, lambda: setattr(self, "cancelled", True))


@contextmanager
def controlled(options: Options) -> Iterator[Control]:
    """Start the clock and the progress bar of one call."""
    with progress_bar(options.progress) as report, ExitStack() as at_end:
        yield Control(options.timeout, report=report, at_end=at_end)
