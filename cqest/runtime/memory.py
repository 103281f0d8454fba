"""The running total of the memory that one call holds, under the engine's memory limit.

`Control.hold` books what stays, `Control.reserve` checks a passing need, and plans take their budget from
`Control.free`. A method that is refused drops out of the race. Sizes are forecasts from `model/costs.py`, not
measurements. The bags of a membership test may take half of what was free when it was made, unbooked.

Choices must not depend on threads. So they read `free` before any thread starts, and runs of the FPRAS that
do not fit side by side are made again, fewer at a time, with the same random numbers.
"""

from __future__ import annotations

import threading

from cqest.model.errors import LimitError

MEMORY_SETTING = "DuckDB's memory_limit"


class Ledger:
    """`held` is the sum of the open accounts, in bytes. Any thread may book on it."""

    def __init__(self) -> None:
        self.held = 0
        self.setting = MEMORY_SETTING
        self._lock = threading.RLock()  # An account may be collected while its thread holds the lock.

    def book(self, change: int, limit: float, part: str) -> None:
        with self._lock:
            if change > 0:
                self.refuse_over(change, limit, part)
            self.held += change

    def refuse_over(self, size: float, limit: float, part: str) -> None:
        if size + self.held > limit:
            beside = f" beside the {self.held / 2**20:,.0f} MiB in use" if self.held >= 2**20 else ""
            raise LimitError(
                f"{part} needs about {size / 2**20:,.0f} MiB{beside}, and the memory limit is "
                f"{limit / 2**20:,.0f} MiB; raise {self.setting}, or ask for less"
            )


class Account:
    """The bytes of one part of the work. They count until it is closed, or nothing refers to it any more.

    So whatever owns the arrays keeps the account beside them. The owner must be in no cycle of references,
    or the total would depend on when the garbage collector runs.
    """

    def __init__(self, ledger: Ledger, limit: float, part: str) -> None:
        self._ledger, self._limit, self._part = ledger, limit, part
        self.size = 0

    def resize(self, size: float) -> None:
        """Raises `LimitError`, and stays as it was, if the total would pass the limit."""
        self._ledger.book(int(size) - self.size, self._limit, self._part)
        self.size = int(size)

    def close(self) -> None:
        self.resize(0)

    __del__ = close
