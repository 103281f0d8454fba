"""The walk for trees of one size: draw a run, and weigh its tree by 1 / its number of runs.

Where there are more runs than trees over the alphabet, draw one of those trees and test it instead.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cqest.arrays.ragged import Segments, group_by
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.automata.tree_grammar import NOTHING, Grammar
from cqest.counting.problem import Answers, Trials
from cqest.model import costs
from cqest.runtime.control import Control
from cqest.runtime.kernel import kernel, may_overflow

_RANDOM_NUMBERS = 1 << 20


class RunCounts(NamedTuple):
    """`logs[s, k]` is ln of the runs from state s on trees of k nodes. Rules of s begin at `starts[s]`."""

    rules: Codes
    starts: Offsets
    letters: int
    logs: Floats


def count_runs(grammar: Grammar, size: int, control: Control) -> RunCounts:
    states = len(grammar.kinds)
    control.reserve(8 * states * (size + 1), "the table of runs")
    starts = np.searchsorted(grammar.rules[:, 0], np.arange(states + 1))
    runs = RunCounts(grammar.rules, starts, len(grammar.letters), np.full((states, size + 1), -math.inf))
    runs.logs[NOTHING, 0] = 0
    for nodes in range(1, size + 1):
        control.check()
        _count_runs(runs, nodes)
    return runs


class TreeWalk:
    def __init__(self, grammar: Grammar, runs: RunCounts, control: Control):
        self._grammar, self._control, self._size = grammar, control, runs.logs.shape[1] - 1
        trees = count_runs(grammar.without_states(), self._size, control)
        self._draws_runs = bool(runs.logs[-1, -1] <= trees.logs[-1, -1])
        self._source = runs if self._draws_runs else trees
        self.log_bound, self.nodes = float(self._source.logs[-1, -1]), 2 * self._size
        self._by_label = group_by(grammar.rules[:, 1], int(grammar.rules[:, 1].max(initial=0)) + 1)

    def run(self, n: int, rng: np.random.Generator, answers: bool) -> Trials:
        # Pairing up children adds fewer nodes than the tree has.
        most_nodes, states = 2 * self._size, len(self._grammar.kinds)
        self._control.reserve(8 * (most_nodes * states + answers * n * self._size), "a batch of trees")
        runs, labels = np.zeros(n), np.zeros((n if answers else 0, self._size), np.int64)
        done, work = 0, 0.0
        while done < n and self.log_bound > -math.inf:
            shares = rng.random((min(n - done, _RANDOM_NUMBERS // most_nodes + 1), most_nodes))
            while len(shares):
                self._control.check()
                made, spent = _trials(
                    self._source,
                    self._grammar.rules,
                    self._by_label,
                    states,
                    shares,
                    runs[done:],
                    labels[done:],
                )
                shares, done, work = shares[made:], done + made, work + spent
        weights = (
            np.divide(1, runs, out=np.zeros(n), where=runs > 0) if self._draws_runs else np.minimum(runs, 1)
        )
        return Trials(weights, labels if answers else None, work)


@kernel
def _left_sizes(runs: RunCounts, rule: int, nodes: int) -> tuple[int, int]:
    """The least size of the left child under `rule`, and the two children's total."""
    below = nodes - (runs.rules[rule, 1] < runs.letters)
    return (below if runs.rules[rule, 3] == NOTHING else 1), below


@kernel
def _count_runs(runs: RunCounts, nodes: int) -> None:
    rules, logs = runs.rules, runs.logs
    for state in range(1, len(logs)):
        peak, total = -1e300, 0.0
        for rule in range(runs.starts[state], runs.starts[state + 1]):
            least, below = _left_sizes(runs, rule, nodes)
            for left in range(least, below + (rules[rule, 3] == NOTHING)):
                term = logs[rules[rule, 2], left] + logs[rules[rule, 3], below - left]
                if term > peak:
                    peak, total = term, total * math.exp(peak - term) + 1
                elif term > -math.inf:
                    total += math.exp(term - peak)
        if total > 0:
            logs[state, nodes] = peak + math.log(total)


@kernel
def _draw_top(runs: RunCounts, state: int, nodes: int, share: float) -> tuple[int, int, int]:
    """The rule and the left child's size that `share` of the runs falls on, and the work."""
    rules, logs = runs.rules, runs.logs
    last_rule, last_left, work = 0, 0, 0
    for rule in range(runs.starts[state], runs.starts[state + 1]):
        least, below = _left_sizes(runs, rule, nodes)
        for left in range(least, below + (rules[rule, 3] == NOTHING)):
            term = logs[rules[rule, 2], left] + logs[rules[rule, 3], below - left]
            work += 4
            if term > -math.inf:
                last_rule, last_left = rule, left
                share -= math.exp(term - logs[state, nodes])
                if share < 0:
                    return rule, left, work
    return last_rule, last_left, work


@kernel
@may_overflow
def _trials(
    source: RunCounts,
    rules: Codes,
    by_label: Segments,
    states: int,
    shares: Floats,
    runs: Floats,
    labels: Answers,
) -> tuple[int, int]:
    """Draw a run of `source` for each row of `shares`, and set `runs` to the runs of `rules` on its tree.

    Fills `labels` (trials, size) unless it has no rows. Returns how many trials were made, and the work.
    """
    size, capacity = source.logs.shape[1] - 1, shares.shape[1] + 1
    # Node 0 is the missing child, and node 1 is the root.
    state, nodes, start = (
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
    )
    label, children = np.empty(capacity, np.int64), np.empty(2 * capacity, np.int64)
    counts = np.empty(capacity * states)
    work = 0
    for trial in range(len(shares)):
        state[1], nodes[1], start[1] = len(source.logs) - 1, size, 0
        node, used = 1, 2
        while node < used:
            rule, left, spent = _draw_top(source, state[node], nodes[node], shares[trial, node - 1])
            label[node] = source.rules[rule, 1]
            is_letter = label[node] < source.letters
            if is_letter and len(labels):
                labels[trial, start[node] + nodes[node] - 1] = label[node]
            for side in range(2):
                children[2 * node + side] = 0
                if source.rules[rule, 2 + side] != NOTHING:
                    children[2 * node + side], state[used] = used, source.rules[rule, 2 + side]
                    nodes[used] = nodes[node] - is_letter - left if side else left
                    start[used] = start[node] + side * left
                    used += 1
            node += 1
            work += 20 + spent
        for i in range(used * states):
            counts[i] = 0
        counts[NOTHING] = 1
        for node in range(used - 1, 0, -1):
            for i in range(by_label.starts[label[node]], by_label.starts[label[node] + 1]):
                rule = by_label.items[i]
                first = counts[children[2 * node] * states + rules[rule, 2]]
                second = counts[children[2 * node + 1] * states + rules[rule, 3]]
                if first > 0 and second > 0:  # A count may have overflowed, and inf × 0 is nan.
                    counts[node * states + rules[rule, 0]] += first * second
            work += states // 4 + 2 * (by_label.starts[label[node] + 1] - by_label.starts[label[node]])
        runs[trial] = counts[2 * states - 1]
        if work > costs.KERNEL_CALL_WORK:
            return trial + 1, work
    return len(shares), work
