"""The walk for queries with existential variables: an automaton's walk, then checks on the outputs."""

from __future__ import annotations

import math

import numpy as np

from cqest.counting.walks import LabelWalk
from cqest.planning.bag_walk import Outcome
from cqest.planning.checks import passing
from cqest.planning.conjunction import Conjunction
from cqest.planning.membership import Membership
from cqest.planning.shrink import shrink
from cqest.planning.table import Batch, Table
from cqest.planning.tree import TableTree, is_acyclic

_PILOT_TRIALS = 16


class TreeWalk:
    """With a `membership`, `query` has more answers than are wanted, and that tells them apart."""

    def __init__(self, query: Conjunction, root: int, membership: Membership | None, *, answers: bool):
        self.tables, self._checks, self._membership = query.tables, query.checks, membership
        self.conditions = [check.text for check in query.checks] + ([membership.text] if membership else [])
        self._tree = TableTree(query.tables, query.head, root)
        self._walk = LabelWalk(self._tree.automaton, query.control)
        self._labels = answers or bool(self.conditions)
        self.log_bound, self.nodes = self._walk.log_bound, self._walk.nodes

    def tests_slower_than(self, work: float) -> bool:
        """Whether a pilot says that searching for one trial's witness takes more than `work`."""
        if self._membership is None or self.log_bound == -math.inf:
            return False
        trials = self._walk.run(_PILOT_TRIALS, np.random.default_rng(0), True)
        assert trials.answers is not None
        values = self._tree.values(trials.answers[trials.weights > 0])
        values = values.take(passing(self._checks, values))
        return self._membership.is_slower_than(values, _PILOT_TRIALS * work)

    def run(self, n: int, rng: np.random.Generator) -> Outcome:
        trials = self._walk.run(n, rng, self._labels)
        places = np.flatnonzero(trials.weights)
        if trials.answers is None:
            return Outcome(places, trials.weights[places], Batch({}, len(places)), trials.work)
        values = self._tree.values(trials.answers[places])
        passed = passing(self._checks, values)
        work = trials.work + len(places) * sum(check.work for check in self._checks)
        if self._membership is not None:
            wanted, testing = self._membership.test(values.take(passed))
            passed, work = passed[wanted], work + testing
        return Outcome(places[passed], trials.weights[places[passed]], values.take(passed), work)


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
