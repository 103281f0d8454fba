"""The walk for queries with existential variables: an automaton's walk, then checks on the outputs."""

from __future__ import annotations

import numpy as np

from cqest.counting.walk import LabelWalk
from cqest.planning.bag_walk import Outcome
from cqest.planning.checks import Check, passing
from cqest.planning.conjunction import Conjunction
from cqest.planning.join import Join
from cqest.planning.shrink import shrink
from cqest.planning.table import Batch, Table
from cqest.planning.tree import TableTree, is_acyclic

_SEARCH_WORK = 1_000


class TreeWalk:
    def __init__(self, query: Conjunction, root: int, *, answers: bool):
        self.tables, self.root, self.checks = query.tables, root, query.checks
        self._tree = TableTree(query.tables, query.head, root)
        self._walk = LabelWalk(self._tree.automaton, query.control)
        self._labels = answers or bool(query.checks)
        self.log_bound = self._walk.log_bound

    def run(self, n: int, rng: np.random.Generator) -> Outcome:
        trials = self._walk.run(n, rng, self._labels)
        places = np.flatnonzero(trials.weights)
        if trials.answers is None:
            return Outcome(places, trials.weights[places], Batch({}, len(places)), trials.work)
        values = self._tree.values(trials.answers[places])
        passed = passing(self.checks, values)
        work = trials.work + len(places) * sum(check.work for check in self.checks)
        return Outcome(places[passed], trials.weights[places[passed]], values.take(passed), work)


def is_answer(query: Conjunction) -> Check:
    """The check that values of the head are an answer, by a search for the existential variables."""
    head = query.head
    join = Join(query.tables, query.checks, query.scope, head, frozenset(), query.sizes, query.control)
    names = ", ".join([table.name for table in query.tables] + [check.text for check in query.checks])
    work = _SEARCH_WORK * max(1, len(query.existential))
    return Check(
        head,
        lambda batch: join.extends(Batch({v: batch.columns[v] for v in head}, batch.count)),
        f"the outputs have a match in {names}",
        work,
    )


def loosen(query: Conjunction) -> Conjunction:
    """An acyclic query with the same head and at least the same answers, checks on the head only."""
    kept: list[Table] = []
    for table in sorted(query.tables, key=lambda table: (not table.scope & query.head, table.count)):
        if not is_acyclic([*kept, table]):
            # The table keeps its new variables, and what it shares with one neighbour.
            known = frozenset[int]().union(*(other.scope for other in kept))
            neighbour = max(kept, key=lambda other: len(other.scope & table.scope))
            table = table.project((table.scope - known) | neighbour.scope)
        kept.append(table)
    return shrink(query.using(kept, (check for check in query.checks if check.scope <= query.head)))
