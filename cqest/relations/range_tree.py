"""A join tree whose edges are keys and comparisons, with its rows numbered by sums over ranges."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqest.arrays.types import Offsets
from cqest.model import costs
from cqest.relations.checks import Check
from cqest.relations.range_index import RangeIndex, Ranges
from cqest.relations.table import Batch
from cqest.relations.tree import JoinTree

_MOST_ROWS = float(1 << 62)


class _Numbered(NamedTuple):
    """Ranges by owner, with the running sum of their weights. Range i begins at `low[i]` in `before`."""

    ranges: Ranges
    starts: Offsets
    low: Offsets
    before: Offsets | None


class _Edge:
    """`weights` (rows,) counts the joined rows at and below each row of the index, and None stands for 1.

    `matches` (probes,) is its sum over each probe's ranges. Those are kept if they take no more than `room`
    bytes, and are else found again for the probes that are drawn.
    """

    def __init__(self, index: RangeIndex, weights: Offsets | None, probes: Batch, room: float):
        self._index, self._weights, self._probes = index, weights, probes
        self._before = None if weights is None else _running(weights)
        self.matches, parts, copies, size = np.zeros(probes.count, np.int64), list[Ranges](), 0, 0
        for ranges in index.ranges(probes):
            low, high, _ = self._ends(ranges)
            np.add.at(self.matches, ranges.owners, high - low)
            copies += 1
            size += costs.RANGE_BYTES * len(low) + costs.RANGE_ROW_BYTES * len(
                () if ranges.rows is None else ranges.rows
            )
            parts = [*parts, ranges] if size <= room else []
        total = 0 if self._before is None else float(self._before[-1])
        self.greatest_sum = max(self.matches.sum(dtype=float), copies * total)
        self._kept: _Numbered | None = self._numbered(parts) if parts else None
        self.nbytes = size if parts else 0

    def descend(self, owners: Offsets, ranks: Offsets) -> tuple[Offsets, Offsets]:
        """For each rank among the matches of probe `owners[i]`: the index's row, and the rank below it."""
        if (numbered := self._kept) is None:
            drawn, owners = np.unique(owners, return_inverse=True)
            numbered = self._numbered(list(self._index.ranges(self._probes.take(drawn))))
        ranges, starts, low, before = numbered
        which, ranks = _locate(starts, starts[np.searchsorted(ranges.owners, owners)] + ranks)
        places, ranks = _locate(before, low[which] + ranks)
        return places if ranges.rows is None else ranges.rows[places].astype(np.int64), ranks

    def _numbered(self, parts: Sequence[Ranges]) -> _Numbered:
        ranges = Ranges.by_owner(parts)
        low, high, before = self._ends(ranges)
        return _Numbered(ranges, _running(high - low), low, before)

    def _ends(self, ranges: Ranges) -> tuple[Offsets, Offsets, Offsets | None]:
        """The weight before each range and after it, and the running sum that those are from."""
        if self._weights is None or self._before is None:
            return ranges.low, ranges.high, None
        before = self._before if ranges.rows is None else _running(self._weights[ranges.rows])
        return before[ranges.low], before[ranges.high], before


@dataclass(frozen=True, eq=False)
class RangeTree:
    """The `count` rows of the join. Those that pass `checks` are the answers, each once."""

    tree: JoinTree
    checks: tuple[Check, ...]
    count: int
    _edges: tuple[_Edge, ...]
    _before: Offsets

    @classmethod
    def of(
        cls, tree: JoinTree, indexes: Sequence[RangeIndex], checks: Sequence[Check], room: float
    ) -> RangeTree | None:
        """Each table but the root is that of its index. None if some sum might not fit in a word.

        With checks, rows are drawn again and again, so up to `room` bytes of ranges are kept.
        """
        weights: dict[int, Offsets] = {}
        edges = []
        for node, (index, parent) in enumerate(zip(indexes, tree.parents, strict=False)):
            assert parent is not None
            edge = _Edge(
                index,
                weights.pop(node, None),
                tree.tables[parent].batch,
                room / len(indexes) if checks else 0,
            )
            sums = [edge.greatest_sum]
            if parent in weights:
                sums.append((edge.matches * weights[parent].astype(float)).sum())
            if max(sums) >= _MOST_ROWS:
                return None
            weights[parent] = edge.matches * weights[parent] if parent in weights else edge.matches
            edges.append(edge)
        before = _running(weights[len(edges)])
        return cls(tree, tuple(checks), int(before[-1]), tuple(edges), before)

    @property
    def nbytes(self) -> int:
        """Beside the tables."""
        return sum(edge.nbytes for edge in self._edges)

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
            places[node] = edge.descend(rows, ranks)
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
