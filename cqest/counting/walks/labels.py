"""Algorithm 1 of Arenas, Croquevielle, Jayaram and Riveros, with upper bounds for its estimates.

A trial fixes the labels top-down, depth first, and returns X = 1 / (U * the probability of its labels).
In the symbols of docs/guarantee.md, `RunWeights.values` is val, the weights of a node's live states are
beta, and `log_open` is ln D. The *spine* is the path of last children: all else is fixed by the time a
trial gets there, so the live states are a plain set.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

from cqest.arrays.logs import log, log_sums
from cqest.arrays.ragged import Segments, group_by
from cqest.arrays.ranges import draw_rows, expand_ranges, tally
from cqest.arrays.types import Offsets
from cqest.counting.automaton import Automaton
from cqest.counting.problem import Trials
from cqest.counting.walks.lanes import (
    DEAD,
    Lanes,
    Lists,
    draw_states,
    find_label,
    keep_accepted,
    merge_equal,
)
from cqest.counting.walks.words import LANES, Frontier, PackedSets
from cqest.counting.weights import RunWeights
from cqest.model import costs
from cqest.runtime.control import Control

_TIE = 5e-10
"""A is taken to reach D if their logarithms are this close."""

_HUB_DEGREE = 100
_BATCHES_AT_ONCE = 8
_NO_INDEX = Segments(np.empty(0, np.int64), np.empty(0, np.int32))


class LabelWalk:
    """The `Walk` of any automaton. Its answers are labels, one for each node."""

    def __init__(self, automaton: Automaton, control: Control):
        self.tree, self.control = automaton.nodes, control
        states = sum(node.states for node in self.tree)
        self._account = control.hold(costs.WALK_STATE_BYTES * states, "the weights of the walk")
        self.room = control.free
        self.nodes, self.root = len(self.tree), len(self.tree) - 1
        self.used = self._used_labels()
        self._by_label: dict[int, Segments] = {}
        self.spine = [self.root]
        while self.tree[self.spine[-1]].children:
            self.spine.append(self.tree[self.spine[-1]].children[-1])
        self.log_open = self._log_open()
        self.weights = RunWeights(automaton, control, {index: self.log_open[index] for index in self.spine})

        root = self.tree[self.root]
        below = self.log_open[root.children[0]] if root.children else 0.0
        self.root_logs = np.minimum(self.weights.sums_by(root, root.label, root.labels), below)
        self.log_bound = float(self.root_logs.max(initial=-np.inf))
        if self.log_bound > -math.inf:
            self.root_running = np.cumsum(np.exp(self.root_logs - self.log_bound))
            self.log_bound += math.log(self.root_running[-1])
        self.lists_last = self._lists_last()

    def run(self, n: int, rng: np.random.Generator, answers: bool) -> Trials:
        waiting, done = [_Batch(self, n, rng, answers, {})], []
        work = 0.0
        while waiting:
            batch = waiting.pop()
            try:
                done.append(batch.run())
            except _Crowded:
                waiting += reversed(batch.halves())
            work += batch.work
        labels = [trials.answers for trials in done if trials.answers is not None]
        weights = np.concatenate([trials.weights for trials in done])
        return Trials(weights, np.concatenate(labels) if answers else None, work)

    def start(self, index: int) -> Offsets:
        return self.weights.starts(self.tree[index].state, self.tree[index].states)

    def by_label(self, index: int) -> Segments:
        node = self.tree[index]
        if id(node.label) not in self._by_label:
            self._by_label[id(node.label)] = group_by(node.label, node.labels)
        return self._by_label[id(node.label)]

    def passes_through(self, index: int) -> bool:
        """Whether the node only moves states on: it has one label and one child."""
        return len(self.used[index]) == 1 and len(self.tree[index].children) == 1

    def _used_labels(self) -> list[Offsets]:
        found: dict[int, Offsets] = {}
        for node in self.tree:
            if id(node.label) not in found:
                labels = node.label[:1] if node.labels == 1 else node.label
                found[id(node.label)] = np.flatnonzero(tally(labels, node.labels) > 0)
        return [found[id(node.label)] for node in self.tree]

    def _log_open(self) -> dict[int, float]:
        """For each node, the logarithm of the number of ways to label it and all nodes visited later."""
        order, stack = [], [self.root]
        while stack:
            order.append(stack.pop())
            stack.extend(reversed(self.tree[order[-1]].children))
        logs = np.cumsum([math.log(max(1, len(self.used[index]))) for index in reversed(order)])
        return dict(zip(reversed(order), logs.tolist(), strict=True))

    def _lists_last(self) -> bool:
        """Listing the last node's labels takes its variance away, but would expand its hubs."""
        if len(self.spine) > 2 and self.passes_through(self.spine[-2]):
            return True
        degrees = np.diff(self.start(self.spine[-1]))
        return bool((degrees * degrees).sum() <= _HUB_DEGREE * degrees.sum())


Visit = Generator[tuple[int, Lists], Lists | None, Lists | None]


class _Crowded(Exception):
    """The batch's sets of states do not fit in its share of the memory."""


class _Batch:
    """Trials that move through the tree together. At the nodes in `drawn` they have their labels already."""

    def __init__(
        self, walk: LabelWalk, n: int, rng: np.random.Generator, answers: bool, drawn: dict[int, Offsets]
    ):
        self.walk, self.tree, self.weights, self.control = walk, walk.tree, walk.weights, walk.control
        self.n, self.rng, self.drawn = n, rng, drawn
        self.spine = set(walk.spine)
        self.lanes = Lanes(np.array([0, n]), np.arange(n), np.zeros(n, np.int64))
        self.log_chance = np.zeros(n)  # Infinite once a trial is dead.
        self.labels = np.tile([used[0] for used in walk.used], (n, 1)) if answers else None
        self.work = float(costs.WALK_NODE_WORK * len(self.tree))

    def run(self) -> Trials:
        # Visits are generators on a stack of our own, as a tree may be deeper than Python's stack.
        stack = [self._visit(self.walk.root, Lists(np.array([0, 1]), np.zeros(1, np.int64), np.zeros(1)))]
        accepted = None
        while stack:
            self.control.check()
            try:
                stack.append(self._visit(*stack[-1].send(accepted)))
                accepted = None
            except StopIteration as finished:
                stack.pop()
                accepted = finished.value
        return Trials(np.exp(np.minimum(0, -self.log_chance - self.walk.log_bound)), self.labels, self.work)

    def halves(self) -> list[_Batch]:
        """The same trials in two batches. New labels for them would favour those that need less memory."""
        return [
            _Batch(
                self.walk,
                end - first,
                self.rng,
                self.labels is not None,
                {index: labels[first:end] for index, labels in self.drawn.items()},
            )
            for first, end in ((0, self.n // 2), (self.n // 2, self.n))
        ]

    def _visit(self, index: int, live: Lists) -> Visit:
        """Label a subtree, yielding each child to visit. Off the spine, return the states that accept it."""
        on_spine = index in self.spine
        if on_spine and index != self.walk.root:
            through = []
            while self.walk.passes_through(index):
                through.append(index)
                index = self.tree[index].children[0]
            if index == self.walk.spine[-1] and self.walk.lists_last:
                self._list_labels([*through, index], live)
                return None
            if through:
                live = self._push(through, live)
        node = self.tree[index]
        rows = self._fix_label(index, live)
        for place, (child, column) in enumerate(zip(node.children, node.child_states, strict=True)):
            size, weighed = self.tree[child].states, rows
            if place + 1 < len(node.children):
                weighed = rows._replace(logs=rows.logs + self.weights.of_rows(node, rows.items, place + 1))
            lane_before = self.lanes.of_trial
            accepted = yield (
                child,
                merge_equal(weighed, column, size, child in self.spine, self.weights.values[child]),
            )
            if accepted is None:
                return None
            parents = lane_before[self.lanes.leaders]
            room = self._spend(np.diff(rows.offsets)[parents].sum())
            rows = keep_accepted(rows, parents, column, size, accepted, room)
        if on_spine:
            self.log_chance[(np.diff(rows.offsets) == 0)[self.lanes.of_trial]] = np.inf
            return None
        return merge_equal(rows, node.state, node.states, True)

    def _fix_label(self, index: int, live: Lists) -> Lists:
        """Draw each trial's label, split the lanes by it, and return their rows with that label."""
        node, start = self.tree[index], self.walk.start(index)
        if len(self.walk.used[index]) == 1:
            low, high = start[live.items], start[live.items + 1]
            self._spend((high - low).sum())
            entries, every_row = expand_ranges(low, high)
            return Lists(np.searchsorted(entries, live.offsets), every_row, live.logs[entries])
        labels, log_by_share = self._draw_root() if index == self.walk.root else self._draw(index, live)
        if self.labels is not None:
            self.labels[:, index] = labels
        lane_before = self.lanes.of_trial
        self.lanes = Lanes.by_key(lane_before * (node.labels + 1) + labels)
        self.work += costs.WALK_TRIAL_WORK * self.n
        leaders = self.lanes.leaders
        rows = self._find_label(index, live, lane_before[leaders], labels[leaders])
        by_share = np.flatnonzero(log_by_share > -np.inf)
        if len(by_share):
            mass = log_sums(rows.owners(), len(leaders), rows.logs + self.weights.of_rows(node, rows.items))
            self.log_chance[by_share] += mass[self.lanes.of_trial[by_share]] - log_by_share[by_share]
        return rows

    def _draw_root(self) -> tuple[Offsets, np.ndarray]:
        running = self.walk.root_running
        whole = np.zeros(self.n, np.int64), np.full(self.n, len(running))
        labels = draw_rows(*whole, running, self.rng.random(self.n))
        labels = self.drawn.setdefault(self.walk.root, labels)
        self.log_chance += self.walk.root_logs[labels] - self.walk.log_bound
        return labels, np.full(self.n, -np.inf)

    def _draw(self, index: int, live: Lists) -> tuple[Offsets, np.ndarray]:
        """Each trial's label, and ln A where it was drawn by its share of A."""
        logs = live.logs + self.weights.values[index][live.items]
        log_totals, picks = np.full(len(live.offsets) - 1, -np.inf), np.zeros(self.n, np.int64)
        lanes, uniforms = self.lanes, self.rng.random((2, self.n))
        draw_states(
            live.offsets,
            logs,
            lanes.offsets,
            lanes.members,
            uniforms[0],
            np.empty(len(logs)),
            log_totals,
            picks,
        )
        log_total, labels = log_totals[lanes.of_trial], np.full(self.n, DEAD)

        uniform = log_total >= self.walk.log_open[index] - _TIE
        used = self.walk.used[index]
        labels[uniform] = used[(uniforms[1, uniform] * len(used)).astype(np.int64)]
        self.log_chance[uniform] -= math.log(len(used))
        log_total[uniform] = -np.inf

        by_share = np.flatnonzero(log_total > -np.inf)
        states, start = live.items[picks[by_share]], self.walk.start(index)
        low, high = start[states], start[states + 1]
        if self.tree[index].children:
            rows = draw_rows(low, high, self.weights.shares(index), uniforms[1, by_share])
        else:
            rows = low + (uniforms[1, by_share] * (high - low)).astype(np.int64)
        labels[by_share] = self.tree[index].label[rows]
        return self.drawn.setdefault(index, labels), log_total

    def _find_label(self, index: int, live: Lists, parents: Offsets, wanted: Offsets) -> Lists:
        node, start = self.tree[index], self.walk.start(index)
        has_hubs = np.diff(live.offsets).max() > _HUB_DEGREE
        by_label = self.walk.by_label(index) if has_hubs else _NO_INDEX
        room, filled = node.rows + 4 * len(live.items), -1
        while filled < 0:
            found, scratch = Lists.with_room(len(parents), room), np.zeros(node.states * has_hubs, np.int64)
            filled, steps = find_label(
                live, parents, wanted, start, node.state, node.label, by_label, scratch, found
            )
            if filled < 0:
                room = 4 * self._spend(room)
        self.work += costs.WALK_ENTRY_WORK * steps
        self._spend(filled)
        return found.trimmed()

    def _push_words(self, through: list[int], live: Lists) -> Iterator[tuple[int, int, PackedSets]]:
        """Push the lanes through the nodes, 64 at a time. A leaf turns its states into labels."""
        steps, size = [], 0
        for index in through:
            node = self.tree[index]
            steps.append((self.walk.start(index), node.child_states[0] if node.children else node.label))
            size = max(
                size, node.states, self.tree[node.children[0]].states if node.children else node.labels
            )
        frontier, lanes = Frontier(size), len(live.offsets) - 1
        for first in range(0, lanes, LANES):
            end = min(first + LANES, lanes)
            frontier.load(live.offsets[first : end + 1], live.items)
            for start, target in steps:
                frontier.push(start, target, self.control.check)
            yield first, end, frontier.take()
        self.work += frontier.work + costs.WALK_TRIAL_WORK * lanes * (len(steps) + 2)

    def _push(self, through: list[int], live: Lists) -> Lists:
        sizes, parts, total = [], [], 0
        for first, end, sets in self._push_words(through, live):
            sizes.append(sets.sizes[: end - first])
            total += self._spend(sizes[-1].sum(), total)
            parts.append(sets.unpack())
        offsets, states = np.concatenate(([0], np.cumsum(np.concatenate(sizes)))), np.concatenate(parts)
        useful = self.weights.values[self.tree[through[-1]].children[0]][states] > -np.inf
        if not useful.all():
            offsets, states = np.concatenate(([0], np.cumsum(useful)))[offsets], states[useful]
        return Lists(offsets, states, np.zeros(len(states)))

    def _list_labels(self, through: list[int], live: Lists) -> None:
        """End each trial at a uniform one of all the labels that its lane can give the last node."""
        lanes, sizes = self.lanes, np.empty(len(live.offsets) - 1, np.int64)
        for first, end, sets in self._push_words(through, live):
            sizes[first:end] = sets.sizes[: end - first]
            if self.labels is not None:
                trials = lanes.members[lanes.offsets[first] : lanes.offsets[end]]
                uniforms = self.rng.random(len(trials))
                self.labels[trials, through[-1]] = sets.pick(lanes.of_trial[trials] - first, uniforms)
        self.log_chance -= log(sizes)[lanes.of_trial]

    def _spend(self, entries: int | np.integer, held: int = 0) -> int:
        size = costs.WALK_ENTRY_BYTES * (int(entries) + held)
        if len(self.lanes.offsets) > 2 and size * _BATCHES_AT_ONCE > self.walk.room:
            raise _Crowded
        self.control.reserve(size, "one trial of the walk")
        self.work += costs.WALK_ENTRY_WORK * int(entries)
        return int(entries)
