"""The trees that one automaton accepts, as a `Problem`."""

from __future__ import annotations

from functools import cached_property

from cqest.control import Control
from cqest.counting.automaton import Automaton
from cqest.counting.problem import Listing, Sketcher, Walk
from cqest.counting.runs import Runs
from cqest.counting.walk import LabelWalk


class Language:
    """Answers are labels, one for each node. Unless `answers`, a listing may only count."""

    def __init__(self, automaton: Automaton, control: Control, *, answers: bool):
        self.automaton, self.control, self.answers = automaton, control, answers

    def listing(self, budget: float) -> Listing | None:
        if self.automaton.unambiguous:
            return self._runs
        from cqest.counting.sketch import determinise

        return determinise(self.automaton, budget, self.control, answers=self.answers)

    def walk(self, budget: float) -> Walk:
        return self._walk

    def sketcher(self, budget: float) -> Sketcher:
        return self._sketcher

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self.automaton, self.control)

    @cached_property
    def _walk(self) -> LabelWalk:
        return LabelWalk(self.automaton, self.control)

    @cached_property
    def _sketcher(self) -> Sketcher:
        from cqest.counting.sketch import AutomatonSketcher

        return AutomatonSketcher(self.automaton, self.control)
