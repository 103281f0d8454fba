"""Counts the work and the memory of one pass over an automaton."""

from __future__ import annotations

import math

from cqest.runtime.control import Control


class OverBudget(Exception):
    """The pass would take more work or room than it was allowed."""


class Meter:
    """`held` bytes are in finished layers. A pass with a finite budget gives up once it outgrows `room`."""

    def __init__(self, control: Control, budget: float = math.inf, room: float | None = None):
        self.control, self.budget = control, budget
        self.room = control.free if room is None else room
        self.work = self.held = 0.0
        self.account = control.hold(0, "the table of state sets")

    def expect(self, work: float) -> None:
        """Give up now, if `work` more steps will not fit."""
        if self.work + work > self.budget:
            raise OverBudget

    def spend(self, work: float) -> None:
        self.work += work
        self.control.check()
        self.expect(0)

    def reserve(self, size: float) -> None:
        """Book `size` bytes for the layer being made, beside those held."""
        if self.budget < math.inf and self.held + size > self.room:
            raise OverBudget
        self.account.resize(self.held + size)
