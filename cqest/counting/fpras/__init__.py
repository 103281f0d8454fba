"""The FPRAS, and the exact count that it becomes when nothing is dropped. docs/fpras.md has the proof."""

from __future__ import annotations

from cqest.counting.automaton import Automaton
from cqest.counting.fpras.fixed import shapes_of
from cqest.counting.fpras.passes import list_shapes
from cqest.counting.fpras.sketcher import ShapeSketcher
from cqest.counting.problem import ExactAnswers
from cqest.model import costs
from cqest.runtime.control import Control

__all__ = ["AutomatonSketcher", "determinise"]


class AutomatonSketcher(ShapeSketcher):
    """The `Sketcher` of an automaton of fixed shape. An answer has one label for each node."""

    def __init__(self, automaton: Automaton, control: Control):
        shapes, columns = shapes_of(automaton, control)
        super().__init__(shapes, control, columns)


def determinise(
    automaton: Automaton, budget: float, control: Control, *, answers: bool
) -> ExactAnswers | None:
    """The exact count, or None if it takes more than `budget` steps of work."""
    budget -= costs.SKETCH_INDEX_WORK * automaton.rows
    if budget < 0:
        return None
    shapes, columns = shapes_of(automaton, control)
    return list_shapes(shapes, budget, control, answers, columns)
