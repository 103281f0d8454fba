"""The time, memory and threads that one call may use, and where it reports progress."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

from cqest.model.errors import LimitError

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
            raise OutOfTime(f"no result within {self.timeout:g} s; raise timeout, or pass timeout=None")

    def reserve(self, size: float, part: str) -> None:
        """Refuse before `part` allocates `size` bytes that do not fit."""
        if size > self.memory:
            raise LimitError(
                f"{part} needs about {size / 2**20:,.0f} MiB, and the memory limit is "
                f"{self.memory / 2**20:,.0f} MiB; raise DuckDB's memory_limit, or ask for less"
            )

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Run the tasks side by side, and return all their results in order."""
        if self.threads == 1 or len(items) < 2:
            return [task(item) for item in items]
        with ThreadPoolExecutor(min(self.threads, len(items))) as pool:
            try:
                return list(pool.map(task, items))
            except KeyboardInterrupt:
                self.cancelled = True  # Only this thread sees Ctrl-C; the others stop at their next check.
                raise
