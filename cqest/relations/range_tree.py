"""A join tree whose edges are keys and comparisons, with its rows numbered by sums over ranges."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cqest.arrays.types import Offsets
from cqest.model import costs
from cqest.relations.checks import Check
from cqest.relations.range_index import RangeIndex, Ranges
from cqest.relations.table import Batch
from cqest.relations.tree import JoinTree

_MOST_ROWS = float(1 << 62)


@dataclass(frozen=True, eq=False)
class _Edge:
    """`weights` (rows,) counts the joined rows at and below each row of the index, and None stands for 1.

    `before` (rows + 1,) is its running sum, and `matches` (parent's rows,) its sum over each one's ranges.
    """

    index: RangeIndex
    weights: Offsets | None
    before: Offsets | None
    matches: Offsets

    def ends(self, ranges: Ranges) -> tuple[Offsets, Offsets, Offsets | None]:
        """The weight before each range and after it, and the running sum that those are from."""
        if self.weights is None or self.before is None:
            return ranges.low, ranges.high, None
        before = self.before if ranges.rows is None else _running(self.weights[ranges.rows])
        return before[ranges.low], before[ranges.high], before

    def descend(self, probes: Batch, owners: Offsets, ranks: Offsets) -> tuple[Offsets, Offsets]:
        """For each rank below the probe `owners[i]`: the index's row, and the rank below that."""
        ranges = Ranges.by_owner(list(self.index.ranges(probes)))
        low, high, before = self.ends(ranges)
        starts = _running(high - low)
        ranks = ranks + starts[np.searchsorted(ranges.owners, np.arange(probes.count))][owners]
        which, ranks = _locate(starts, ranks)
        places, ranks = _locate(before, low[which] + ranks)
        return places if ranges.rows is None else ranges.rows[places].astype(np.int64), ranks


@dataclass(frozen=True, eq=False)
class RangeTree:
    """The `count` rows of the join. Those that pass `checks` are the answers, each once."""

    tree: JoinTree
    checks: tuple[Check, ...]
    count: int
    _edges: tuple[_Edge, ...]
    _before: Offsets

    @classmethod
    def of(cls, tree: JoinTree, indexes: Sequence[RangeIndex], checks: Sequence[Check]) -> RangeTree | None:
        """Each table but the root is that of its index. None if some sum might not fit in a word."""
        weights: dict[int, Offsets] = {}
        edges = []
        for node, (index, parent) in enumerate(zip(indexes, tree.parents, strict=False)):
            assert parent is not None
            own, probes = weights.pop(node, None), tree.tables[parent].batch
            before = None if own is None else _running(own)
            edge, copies = _Edge(index, own, before, np.zeros(probes.count, np.int64)), 0
            for ranges in index.ranges(probes):
                low, high, _ = edge.ends(ranges)
                np.add.at(edge.matches, ranges.owners, high - low)
                copies += 1
            sums = [edge.matches.sum(dtype=float), 0 if before is None else copies * float(before[-1])]
            if parent in weights:
                sums.append((edge.matches * weights[parent].astype(float)).sum())
            if max(sums) >= _MOST_ROWS:
                return None
            weights[parent] = edge.matches * weights[parent] if parent in weights else edge.matches
            edges.append(edge)
        before = _running(weights[len(edges)])
        return cls(tree, tuple(checks), int(before[-1]), tuple(edges), before)

    @property
    def log_bound(self) -> float:
        return math.log(self.count) if self.count else -math.inf

    @property
    def row_work(self) -> float:
        """To find the values of one row, and check them."""
        return costs.RANGE_RANK_WORK * len(self._edges) + sum(check.work for check in self.checks)

    @property
    def exact_work(self) -> float:
        return self.count * self.row_work if self.checks else 0

    def values(self, ranks: Offsets) -> Batch:
        """The rows with these numbers. This is fastest if they are in order."""
        tables, root = self.tree.tables, len(self._edges)
        places = {root: _locate(self._before, ranks)}
        values = tables[root].batch.take(places[root][0])
        for node in reversed(range(root) if len(ranks) else ()):
            edge, parent = self._edges[node], self.tree.parents[node]
            assert parent is not None
            rows, ranks = places[parent]
            rest, ranks = np.divmod(ranks, edge.matches[rows])
            places[parent] = rows, rest
            probes, owners = np.unique(rows, return_inverse=True)
            places[node] = edge.descend(tables[parent].batch.take(probes), owners, ranks)
            values.columns.update(tables[node].batch.take(places[node][0]).columns)
        return values


def _running(weights: Offsets) -> Offsets:
    before = np.zeros(len(weights) + 1, np.int64)
    np.cumsum(weights, out=before[1:])
    return before


def _locate(before: Offsets | None, ranks: Offsets) -> tuple[Offsets, Offsets]:
    """The place that each rank falls on, and how far into that place's weight."""
    if before is None:
        return ranks, np.zeros_like(ranks)
    places = np.searchsorted(before, ranks, side="right") - 1
    return places, ranks - before[places]
