"""The trees of one size that a grammar accepts, as a `Problem`."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property

import numpy as np

from cqest.automata.tree_grammar import Grammar
from cqest.automata.tree_walk import RunCounts, TreeWalk, count_runs
from cqest.counting.fpras.passes import list_shapes
from cqest.counting.fpras.shapes import Rules, Shape, Split
from cqest.counting.fpras.sketcher import ShapeSketcher
from cqest.counting.problem import ExactAnswers, Sketcher, Walk
from cqest.model import costs
from cqest.runtime.control import Control

# Up to here the cost of merely visiting every split is not held against an exact count.
_FREE_SPLITS = 10_000


class TreeProblem:
    """An answer is a tree's labels in post-order. Unless `answers`, a listing may only count."""

    def __init__(self, grammar: Grammar, size: int, control: Control, *, answers: bool):
        self._grammar, self._size, self._control, self._answers = grammar, size, control, answers

    def exact(self, budget: float) -> ExactAnswers | None:
        budget += 2 * costs.SKETCH_SPLIT_WORK * min(self._splits, _FREE_SPLITS)
        if budget < costs.SKETCH_SPLIT_WORK * self._splits:
            return None
        return list_shapes(self._shapes, budget, self._control, self._answers)

    def walk(self, budget: float) -> Walk:
        return self._walk

    def sketcher(self, budget: float) -> Sketcher | None:
        return self._sketcher if budget >= 4 * costs.SKETCH_SPLIT_WORK * self._splits else None

    @cached_property
    def _runs(self) -> RunCounts:
        return count_runs(self._grammar, self._size, self._control)

    @cached_property
    def _walk(self) -> TreeWalk:
        return TreeWalk(self._grammar, self._runs, self._control)

    @cached_property
    def _sketcher(self) -> ShapeSketcher:
        return ShapeSketcher(self._shapes, self._control)

    @cached_property
    def _tables(self) -> dict[int, list[tuple[Rules, tuple[int, ...]]]]:
        """For each kind of state, its rules, grouped by the kinds of their children."""
        kinds, rules = self._grammar.kinds, self._grammar.rules
        states, numbers = np.bincount(kinds), np.empty(len(kinds), np.int32)
        for kind, count in enumerate(states):
            numbers[kinds == kind] = np.arange(count)
        tables = defaultdict(list)
        groups, group_of = np.unique(kinds[rules[:, [0, 2, 3]]], axis=0, return_inverse=True)
        for group, (kind, *below) in enumerate(groups.tolist()):
            self._control.check()
            state, label, *columns = rules[group_of == group].T
            children = [(states[k], numbers[column]) for k, column in zip(below, columns, strict=True) if k]
            table = Rules(states[kind], int(label.max()) + 1, numbers[state], label, *children)
            tables[kind].append((table, tuple(k for k in below if k)))
        return tables

    @cached_property
    def _sizes(self) -> dict[tuple[int, int], list[np.ndarray]]:
        """For each size and kind that can occur, and each of its tables: the sizes of the first child."""
        kinds, root = self._grammar.kinds, int(self._grammar.kinds[-1])
        alive = self._runs.logs > -math.inf
        possible = [alive[kinds == kind].any(axis=0) for kind in range(root + 1)]
        wanted = np.zeros((root + 1, self._size + 1), bool)
        wanted[root, self._size] = True
        sizes: dict[tuple[int, int], list[np.ndarray]] = {}
        for size in range(self._size, -1, -1):
            for kind in (np.flatnonzero(wanted[1:, size]) + 1).tolist():
                self._control.check()
                sizes[size, kind], below = [], size - (kind in (1, root))
                for _, children in self._tables[kind]:
                    first, second = (*children, 0, 0)[:2]
                    lefts = np.arange(below + 1) if second else np.arange(max(0, below), below + 1)
                    lefts = lefts[possible[first][lefts] & possible[second][below - lefts]]
                    wanted[first, lefts] = wanted[second, below - lefts] = True

                    sizes[size, kind].append(lefts)
        return sizes

    @cached_property
    def _splits(self) -> int:
        return sum(len(lefts) for tables in self._sizes.values() for lefts in tables)

    @cached_property
    def _shapes(self) -> list[Shape]:
        self._control.reserve(costs.TREE_SPLIT_BYTES * self._splits, "the list of splits")
        states = np.bincount(self._grammar.kinds).tolist()
        index = {key: place for place, key in enumerate(sorted(self._sizes))}
        shapes = []
        for size, kind in index:
            self._control.check()
            labelled = kind in (1, len(states) - 1)
            splits = [
                Split(
                    rules,
                    tuple(index[key] for key in zip((left, size - labelled - left), children, strict=False)),
                )
                for (rules, children), lefts in zip(self._tables[kind], self._sizes[size, kind], strict=True)
                for left in lefts.tolist()
            ]
            shapes.append(Shape(states[kind], size, tuple(splits), labelled))
        return shapes
