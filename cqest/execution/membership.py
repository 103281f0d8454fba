"""Whether given values of a query's head are answers.

A search for the existential variables is quick on sparse data, and can be exponential. So it races against
a pass over the query's automaton, which is linear in the bags.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from itertools import accumulate

import numpy as np

from cqest.arrays.types import Mask
from cqest.counting.acceptance import acceptance_work, accepted
from cqest.counting.race import schedule
from cqest.execution.automaton import TableAutomaton
from cqest.model import costs
from cqest.planning.budget import Budget
from cqest.planning.covers import covering
from cqest.planning.inequalities import join_inequalities
from cqest.relations.checks import passing
from cqest.relations.join import Join
from cqest.relations.query import JoinQuery
from cqest.relations.table import Batch
from cqest.relations.tree import JoinTree, is_acyclic


def testing_membership(query: JoinQuery) -> Callable[[Batch], Mask]:
    """The `Tester` for a join that must have no match, as under EXCEPT."""
    membership = Membership(query)
    return lambda values: membership.test(values)[0]


class Membership:
    """`work` is a first guess at the cost for one row. Several threads may test at once."""

    def __init__(self, query: JoinQuery):
        self.query = query
        self._room = query.control.free / 2  # Read now, as threads may be running when bags are needed.
        self.work = costs.SEARCH_WORK * max(1, len(query.existential))
        self._join = Join(
            query.tables, query.checks, query.scope, query.head, frozenset(), query.sizes, query.control
        )
        self._on_head = [check for check in query.checks if check.scope <= query.head]
        self._inner = [check for check in query.checks if not check.scope <= query.head]
        self._lock = threading.Lock()
        self._trees: dict[float, TableAutomaton | None] = {}

    def test(self, values: Batch) -> tuple[Mask, float]:
        """Which rows are answers, and the work that it took. Neither depends on earlier tests."""
        found, work = np.zeros(values.count, bool), 0.0
        budgets = schedule.budgets(schedule.FIRST_BUDGET)
        budget, tree = next(budgets), None
        for spent in self._search(values, found):
            work += spent
            while tree is None and self.query.existential and work > budget:
                tree, budget = self._tree(budget), next(budgets)
            if tree is None:
                continue
            undecided = np.flatnonzero(~found)
            if 2 * work > (cost := acceptance_work(tree.automaton, len(undecided))):
                labels = tree.labels(values.take(undecided))
                undecided = undecided[accepted(tree.automaton, labels, self.query.control)]
                found[undecided[passing(self._on_head, values.take(undecided))]] = True
                return found, work + cost
        return found, work

    def is_slower_than(self, values: Batch, work: float) -> bool:
        """Whether the search alone takes more than `work` for these rows."""
        return any(spent > work for spent in accumulate(self._search(values, np.zeros(values.count, bool))))

    def _search(self, values: Batch, found: Mask) -> Iterator[float]:
        head = {variable: values.columns[variable] for variable in self.query.head}
        return self._join.search(Batch(head, values.count), found)

    def _tree(self, work: float) -> TableAutomaton | None:
        query, budget = self.query, Budget(work, self._room, self.query.control.memory)
        with self._lock:
            if budget.rows not in self._trees:
                inner = join_inequalities(query.using(query.tables, self._inner), budget.rows)
                ready = not inner.checks and is_acyclic(inner.tables)
                bags = inner if ready else covering(inner, budget, inner.checks)
                self._trees[budget.rows] = (
                    TableAutomaton(JoinTree.of(bags.tables, 0), query.head) if bags else None
                )
            return self._trees[budget.rows]
