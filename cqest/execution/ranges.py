"""The exact answers and the walk of a `RangeTree`, for which an answer is the number of a row."""

from __future__ import annotations

import numpy as np

from cqest.arrays.types import Offsets
from cqest.counting.problem import Answers
from cqest.execution.bag_walk import LiveTrials
from cqest.model import costs
from cqest.relations.checks import passing
from cqest.relations.range_tree import RangeTree
from cqest.relations.table import Batch
from cqest.runtime.control import Control

_CHUNK = 1 << 18


class RangeAnswers:
    """If the tree has checks, every row is tested. Unless `answers`, those that pass are only counted."""

    def __init__(self, tree: RangeTree, control: Control, *, answers: bool):
        self._tree, self.count = tree, 0 if tree.checks else tree.count
        self._account, kept = control.hold(0, "the rows that pass the conditions"), [np.empty(0, np.int64)]
        for first in range(0, tree.count if tree.checks else 0, _CHUNK):
            control.check()
            passed = passing(tree.checks, tree.values(np.arange(first, min(first + _CHUNK, tree.count))))
            self.count += len(passed)
            if answers:
                self._account.resize(costs.RANK_BYTES * self.count)
                kept.append(first + passed)
        self._passed = np.concatenate(kept) if tree.checks else None

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        return self.unrank(rng.integers(self.count, size=n))

    def unrank(self, ranks: Offsets) -> Answers:
        return (ranks if self._passed is None else self._passed[ranks])[:, None]

    def values(self, labels: Answers) -> Batch:
        return self._tree.values(labels[:, 0])


class RangeWalk:
    """A uniform row of the tree, with X = 1 if it passes the checks."""

    nodes = 1

    def __init__(self, tree: RangeTree):
        self._tree, self.log_bound = tree, tree.log_bound

    def run(self, n: int, rng: np.random.Generator) -> LiveTrials:
        values = self._tree.values(rng.integers(self._tree.count, size=n))
        places = passing(self._tree.checks, values)
        work = costs.BAG_STEP_WORK * len(self._tree.tree.tables) + n * self._tree.row_work
        return LiveTrials(places, np.ones(len(places)), values.take(places), work)
