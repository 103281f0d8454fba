"""The engine's own join, as one more contender in the race."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

from cqest.counting.exact.count import count_rows
from cqest.counting.problem import ExactAnswers
from cqest.counting.race import schedule
from cqest.execution.problem import QueryProblem
from cqest.model import costs
from cqest.model.coded import CodedQuery
from cqest.planning.roots import summing_root
from cqest.relations.atoms import AtomTables
from cqest.relations.tree import JoinTree
from cqest.runtime.control import Control

_HEAD_START = 5
"""At one budget the race has spent a quarter of it, so the engine starts while its work is a multiple."""


class WithRival:
    """A `Problem` whose exact answer is `rival()`, once the budget pays for the engine's acyclic join."""

    def __init__(self, problem: QueryProblem, rival: Callable[[], ExactAnswers]) -> None:
        self._problem, self._rival = problem, rival
        self._may_start = True
        self.walk, self.sketcher = problem.walk, problem.sketcher

    def exact(self, budget: float) -> ExactAnswers | None:
        for step in schedule.budgets(schedule.FIRST_BUDGET) if budget == math.inf else [budget]:
            if self._may_start and step > schedule.FIRST_BUDGET and self._work <= _HEAD_START * step:
                self._may_start = False  # If it runs out of memory, the others go on.
                return self._rival()
            if (found := schedule.if_it_fits(self._problem.exact, step)) is not None:
                return found
        return None

    @cached_property
    def _work(self) -> int:
        rows = unchecked_rows(self._problem.query, self._problem.tables, self._problem.control)
        return costs.ENGINE_STATEMENT_WORK + costs.ENGINE_PREDICATE_WORK * rows


def unchecked_rows(query: CodedQuery, tables: AtomTables, control: Control) -> int:
    """The rows that the engine's joins make before it tests them. The branches are acyclic."""
    joins = (list(map(tables.table, branch.atoms)) for branch in query.branches)
    return sum(count_rows(JoinTree.of(atoms, summing_root(atoms)).for_sums(), control) for atoms in joins)
