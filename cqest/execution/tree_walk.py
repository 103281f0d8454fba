"""The walk for queries with existential variables: an automaton's walk, then checks on the outputs."""

from __future__ import annotations

import math

import numpy as np

from cqest.counting.walks import LabelWalk
from cqest.execution.automaton import TableAutomaton
from cqest.execution.bag_walk import LiveTrials
from cqest.execution.membership import Membership
from cqest.planning.plan import TreePlan
from cqest.relations.checks import passing
from cqest.relations.table import Batch
from cqest.runtime.control import Control

_PILOT_TRIALS = 16


class TreeWalk:
    """Runs a `TreePlan`. `membership` tests for its witness."""

    def __init__(self, plan: TreePlan, membership: Membership | None, control: Control, *, answers: bool):
        self._checks, self._membership = plan.checks, membership
        self._tree = TableAutomaton(plan.tree, plan.head)
        self._walk = LabelWalk(self._tree.automaton, control)
        self._labels = answers or bool(plan.checks or membership)
        self.log_bound, self.nodes = self._walk.log_bound, self._walk.nodes

    def searches_longer_than(self, work: float) -> bool:
        """Whether a pilot says that searching for one trial's witness takes more than `work`."""
        if self._membership is None or self.log_bound == -math.inf:
            return False
        trials = self._walk.run(_PILOT_TRIALS, np.random.default_rng(0), True)
        assert trials.answers is not None
        values = self._tree.values(trials.answers[trials.weights > 0])
        values = values.take(passing(self._checks, values))
        return self._membership.is_slower_than(values, _PILOT_TRIALS * work)

    def run(self, n: int, rng: np.random.Generator) -> LiveTrials:
        trials = self._walk.run(n, rng, self._labels)
        places = np.flatnonzero(trials.weights)
        if trials.answers is None:
            return LiveTrials(places, trials.weights[places], Batch({}, len(places)), trials.work)
        values = self._tree.values(trials.answers[places])
        passed = passing(self._checks, values)
        work = trials.work + len(places) * sum(check.work for check in self._checks)
        if self._membership is not None:
            wanted, testing = self._membership.test(values.take(passed))
            passed, work = passed[wanted], work + testing
        return LiveTrials(places[passed], trials.weights[places[passed]], values.take(passed), work)
