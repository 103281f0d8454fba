"""Which distinct values reach which groups through a join: a search of a graph of join keys."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cqest.arrays.ranges import key_offsets, tally
from cqest.arrays.sort import run_starts, sort_columns
from cqest.arrays.types import Codes, Offsets
from cqest.model import costs
from cqest.relations.sums import Semiring, SumNode, sum_up
from cqest.runtime.control import Control
from cqest.runtime.kernel import kernel

ANY = Semiring(np.maximum, np.minimum, 0, 1, np.uint8)
"""Whether there is a row."""

_FULL = 2**31 - 1
_CALL_WORK = costs.KERNEL_CALL_WORK


class Path(NamedTuple):
    """A sum, the node whose rows have `values`, and the group of each key of the root, or -1."""

    nodes: Sequence[SumNode]
    home: int
    values: Codes
    groups: Codes


class Search(NamedTuple):
    """The ends that each source found. The sources that found each end, and the last one's place."""

    found: Offsets
    counts: Codes
    lasts: Codes


class Reach:
    """The vertices are the values, the groups, and the keys of the nodes between them. A row is an edge."""

    def __init__(self, paths: Sequence[Path], values: int, groups: int, control: Control) -> None:
        self._values, self._groups, self._control, self._size = values, groups, control, values + groups
        edges = [pair for path in paths for pair in self._edges(path)]
        control.reserve(costs.REACH_EDGE_BYTES * sum(len(tails) for tails, _ in edges), "the distinct values")
        self._tails, self._heads = (
            np.concatenate(ends).astype(np.int32) for ends in zip(*edges, strict=True)
        )
        self.values: Codes = np.flatnonzero(tally(self._tails, self._size)[:values]).astype(np.int32)
        """Those that may reach a group."""

    def from_values(self, order: Codes, most: int) -> Search:
        """Each group counts the values in this order, until it has `most` (Cohen's least-element lists)."""
        return self._search(self._tails, self._heads, order, most, self._values, self._groups)

    def from_groups(self, groups: Offsets) -> Offsets:
        """How many values reach each of these groups."""
        sources = (self._values + groups).astype(np.int32)
        return self._search(self._heads, self._tails, sources, _FULL, 0, self._values).found

    def _edges(self, path: Path) -> Iterator[tuple[Codes, Codes]]:
        nodes, messages = path.nodes, sum_up(path.nodes, ANY, self._control)
        parents = {child: (at, links) for at, node in enumerate(nodes) for child, links in node.children}
        at, tails = path.home, path.values
        while True:
            node = nodes[at]
            joined = np.flatnonzero(ANY.product(ANY.factors(node, messages), len(node.keys)))
            if at not in parents:
                yield tails[joined], self._values + path.groups[node.keys[joined]]
                return
            first, self._size = self._size, self._size + node.size
            yield tails[joined], first + node.keys[joined]
            at, tails = parents[at][0], first + parents[at][1]

    def _search(self, tails: Codes, heads: Codes, sources: Codes, most: int, first: int, ends: int) -> Search:
        tails, heads = sort_columns([tails, heads], [self._size] * 2)
        once = run_starts([tails, heads])
        start, heads = key_offsets(tails[once], self._size), heads[once]
        marks, counts, lasts, stack = np.zeros((4, self._size + 1), np.int32)
        found, done = np.zeros(len(sources), np.int64), 0
        while done < len(sources) and (counts[first : first + ends] < most).any():
            self._control.check()
            done = _spread(start, heads, sources, done, most, first, ends, marks, counts, lasts, stack, found)
        return Search(found, counts[first : first + ends], lasts[first : first + ends])


@kernel
def _spread(
    start: Offsets,
    heads: Codes,
    sources: Codes,
    done: int,
    most: int,
    first: int,
    ends: int,
    marks: Codes,
    counts: Codes,
    lasts: Codes,
    stack: Codes,
    found: Offsets,
) -> int:
    """Search from the sources after the first `done` for a while, and return how many are done then.

    A vertex has the edges start[v]:start[v + 1] of heads (edges,). The `ends` vertices from `first` on have
    none. marks, counts, lasts and stack are (vertices,): a mark is the latest source's place + 1, or `_FULL`.
    """
    work = np.int64(0)
    while done < len(sources) and work < _CALL_WORK:
        stack[0], top = sources[done], 1
        while top:
            top -= 1
            vertex = np.uint32(stack[top])
            low, high = np.uint64(start[vertex]), np.uint64(start[vertex + np.uint32(1)])
            work += np.int64(high - low) + 8
            for edge in range(low, high):
                head = np.uint32(heads[edge])
                if marks[head] <= done:
                    counts[head] += 1
                    marks[head] = done + 1
                    if counts[head] == most:
                        marks[head], lasts[head] = _FULL, done
                    if first <= head < first + ends:
                        found[done] += 1
                    else:
                        stack[top] = head
                        top += 1
        done += 1
    return done
