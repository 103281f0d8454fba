"""Counts the work and the memory of one pass over an automaton."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cqest.runtime.control import Control


class OverBudget(Exception):
    """The pass would take more work than it was allowed."""


@dataclass(eq=False)
class Meter:
    """`held` bytes are in finished layers, and `wanted` bytes in the one being made."""

    control: Control
    budget: float = math.inf
    work: float = 0.0
    held: float = 0.0
    wanted: float = 0.0
    _others: set[Meter] = field(default_factory=set)

    @contextmanager
    def beside(self) -> Iterator[Meter]:
        """A meter for a pass that shares the memory with this one, and with the others beside it."""
        meter = Meter(self.control, _others=self._others)
        self._others.update((self, meter))
        try:
            yield meter
        finally:
            self._others.discard(meter)

    def expect(self, work: float) -> None:
        """Give up now, if `work` more steps will not fit."""
        if self.work + work > self.budget:
            raise OverBudget

    def spend(self, work: float) -> None:
        self.work += work
        self.control.check()
        self.expect(0)

    def reserve(self, size: float) -> None:
        """Refuse unless `size` more bytes fit beside those held."""
        self.wanted = size
        total = sum(meter.held + meter.wanted for meter in self._others | {self})
        if self.budget < math.inf and total > self.control.memory:
            raise OverBudget
        self.control.reserve(total, "the table of state sets")
