"""The trees that one automaton accepts, as a `Problem`."""

from __future__ import annotations

from functools import cached_property

from cqest.counting.automaton import Automaton
from cqest.counting.exact.runs import Runs
from cqest.counting.problem import ExactAnswers, Sketcher, Walk
from cqest.counting.walks import LabelWalk
from cqest.model import costs
from cqest.runtime.control import Control


class Language:
    """Answers are labels, one for each node. Unless `answers`, a listing may only count."""

    def __init__(self, automaton: Automaton, control: Control, *, answers: bool):
        self.automaton, self.control, self.answers = automaton, control, answers

    def exact(self, budget: float) -> ExactAnswers | None:
        if self.automaton.unambiguous:
            return self._runs
        if not self._affords(budget, costs.SUBSET_ROW_WORK):
            return None
        from cqest.counting.fpras import determinise

        return determinise(self.automaton, budget, self.control, answers=self.answers)

    def walk(self, budget: float) -> Walk:
        return self._walk

    def sketcher(self, budget: float) -> Sketcher | None:
        return self._sketcher if self._affords(budget, costs.SKETCH_SETUP_WORK) else None

    def _affords(self, budget: float, work_a_row: float) -> bool:
        return work_a_row * self.automaton.rows <= budget

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self.automaton, self.control)

    @cached_property
    def _walk(self) -> LabelWalk:
        return LabelWalk(self.automaton, self.control)

    @cached_property
    def _sketcher(self) -> Sketcher:
        from cqest.counting.fpras import AutomatonSketcher

        return AutomatonSketcher(self.automaton, self.control)
