"""The runs of an automaton in a fixed order, and uniform runs, by one descent.

These are the answers when the automaton is unambiguous.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.ranges import draw_rows, key_offsets
from cqest.arrays.types import Codes, Offsets
from cqest.counting.automaton import Automaton
from cqest.counting.exact.count import count_rows
from cqest.counting.problem import Answers
from cqest.counting.weights import RunWeights
from cqest.model import costs
from cqest.relations.semirings import Counts
from cqest.relations.sums import sum_up
from cqest.runtime.control import Control
from cqest.runtime.kernel import kernel

RANKABLE = 1 << 62


@kernel
def _rows_of_ranks(start: Offsets, before: NDArray, states: Codes, ranks: NDArray) -> Offsets:
    """The row holding each of ranks (n,) among the runs of states (n,); ranks become ranks in the row.

    before (rows + 1,) is the running sum of the rows' runs, modulo 2**64.
    """
    rows = np.empty(len(states), np.int64)
    for at in range(len(states)):
        first = start[states[at]]
        count, base = start[states[at] + 1] - first, before[first]
        while count > 1:
            half = count >> 1
            first += half if before[first + half] - base <= ranks[at] else 0
            count -= half
        rows[at] = first
        ranks[at] -= before[first] - base
    return rows


class Runs:
    """The `ExactAnswers` of an automaton's runs, each given by its labels."""

    def __init__(self, automaton: Automaton, control: Control):
        self.automaton, self.control = automaton, control
        self._account = control.hold(0, "numbering the answers")
        self.count = count_rows(automaton.for_sums, control)

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        if self.count < RANKABLE:
            return self.unrank(rng.integers(self.count, size=n))
        nodes, weights = self.automaton.nodes, self._weights
        labels = np.empty((n, len(nodes)), np.int64)
        states = {len(nodes) - 1: np.zeros(n, np.int32)}
        for index, node in reversed(list(enumerate(nodes))):
            self.control.check()
            start, at = weights.starts(node.state, node.states), states.pop(index)
            rows = draw_rows(start[at], start[at + 1], weights.shares(index), rng.random(n))
            labels[:, index] = node.label[rows]
            states.update(zip(node.children, (column[rows] for column in node.child_states), strict=True))
        return labels

    def unrank(self, ranks: NDArray[np.int64]) -> Answers:
        nodes, (sums, tables) = self.automaton.nodes, self._ranking
        labels = np.empty((len(ranks), len(nodes)), np.int64)
        pending = {len(nodes) - 1: (np.zeros(len(ranks), np.int32), ranks.astype(np.uint64))}
        for index, node in reversed(list(enumerate(nodes))):
            self.control.check()
            states, rest = pending.pop(index)
            rows = _rows_of_ranks(*tables[index], states, rest)
            labels[:, index] = node.label[rows]
            for child, column in zip(node.children, node.child_states, strict=True):
                below = column[rows]
                rest, own = np.divmod(rest, sums[child][below])
                pending[child] = (below, own)
        return labels

    @cached_property
    def _weights(self) -> RunWeights:
        return RunWeights(self.automaton, self.control)

    @cached_property
    def _ranking(self) -> tuple[list[NDArray], list[tuple[Offsets, NDArray]]]:
        self._account.resize(costs.SUM_KEY_BYTES * sum(n.rows + 2 * n.states for n in self.automaton.nodes))
        # A sum may wrap around only at a state that no run reaches.
        words = Counts(np.uint64, self.control)
        sums = [s.astype(np.uint64, copy=False) for s in sum_up(self.automaton.for_sums, words, self.control)]
        tables = []
        for node in self.automaton.nodes:
            before = np.arange(node.rows + 1, dtype=np.uint64)
            if node.children:
                np.cumsum(words.product(words.factors(node.for_sums, sums), node.rows), out=before[1:])
            tables.append((key_offsets(node.state, node.states), before))
        return sums, tables
