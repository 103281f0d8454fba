"""Counts the work and the memory of one pass over an automaton."""

from __future__ import annotations

import math
from dataclasses import dataclass

from cqest.control import Control


class OverBudget(Exception):
    """The pass would take more work than it was allowed."""


@dataclass
class Meter:
    control: Control
    budget: float = math.inf
    work: float = 0.0
    held: float = 0.0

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
        if self.budget < math.inf and self.held + size > self.control.memory:
            raise OverBudget
        self.control.reserve(self.held + size, "the table of state sets")
