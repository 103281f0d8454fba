"""Two ways to join tables on comparisons: as edges of a tree of ranges, or on a new variable.

A range index gives each row of one table its partners in the other as aligned blocks. For the second way the
block is the new variable: each pair that passes has just one, so answers and runs stay as they were (after
Willard).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cqest.arrays.types import Codes, Offsets
from cqest.hypertree.join_tree import join_tree
from cqest.model import costs
from cqest.relations.checks import Check
from cqest.relations.query import JoinQuery
from cqest.relations.range_index import RangeIndex
from cqest.relations.range_tree import RangeTree
from cqest.relations.reduce import reduce_query
from cqest.relations.table import Table
from cqest.relations.tree import JoinTree, is_acyclic


def range_tree(query: JoinQuery, work: float, room: float) -> tuple[RangeTree | None, float]:
    """A tree with as many comparisons as edges as close no cycle.

    None if it takes more than `work`, and more than a walk that tests them would. The number is the work at
    which asking again would give one, and is infinite if that is no use. It may keep `room` bytes.
    """
    if not any(check.comparison for check in query.checks) or not is_acyclic(query.tables):
        return None, math.inf
    edges, links = [table.scope for table in query.tables], dict[frozenset[int], _Pair]()
    left = list(query.checks)
    for pair in _pairs(query, (check for check in left if check.comparison)):
        if len(links) == len(edges) - 1 or not set(left).issuperset(pair.checks):
            continue
        ends, link = frozenset(map(query.tables.index, (pair.probing, pair.indexed))), -1 - len(links)
        linked = [edge | {link} if place in ends else edge for place, edge in enumerate(edges)]
        if join_tree(linked) is not None:
            edges, links[ends], left = linked, pair, [check for check in left if check not in pair.checks]
    # `<>` passes most rows, so it is worth indexing only for an exact count.
    if not links or (left and not any(check.is_order for pair in links.values() for check in pair.checks)):
        return None, math.inf
    tree = JoinTree.if_acyclic(query.tables, query.tables.index(next(iter(links.values())).probing), edges)
    assert tree is not None
    indexes, parents = [], [parent for parent in tree.parents if parent is not None]
    for node, parent in enumerate(parents):
        found = links.get(frozenset((tree.places[node], tree.places[parent])))
        table, key = tree.tables[node].distinct(), tree.join_key(node)
        indexes.append(RangeIndex(table, key, found.checks if found else (), query.control))
        left += indexes[-1].untested
    tree = replace(tree, tables=(*(index.table for index in indexes), tree.tables[-1].distinct()))
    probed = [(index, tree.tables[parent].batch) for index, parent in zip(indexes, parents, strict=True)]
    needed = sum(index.work(probes) for index, probes in probed)
    if (
        needed > work
        and needed * math.prod(index.share(probes) for index, probes in probed) > costs.WALK_TO_END_WORK
    ):
        return None, needed
    return RangeTree.of(tree, indexes, left, room), math.inf


def join_inequalities(query: JoinQuery, limit: float) -> JoinQuery:
    """The query with as many of `<` and `<=` joined on new variables as fit in tables of `limit` rows."""
    tried: set[Check] = set()
    while not query.is_empty:
        pairs = _pairs(query, (check for check in query.checks if check.is_order and check not in tried))
        pair = next((pair for pair in pairs if _meet_only_at_key(query, pair)), None)
        if pair is None:
            break
        tried.update(pair.checks)
        joined = _join_pair(query, pair, limit)
        query = query if joined is None else reduce_query(joined)
    return query


@dataclass(frozen=True)
class _Pair:
    """Two tables, and the comparisons between them."""

    probing: Table
    indexed: Table
    checks: tuple[Check, ...]

    @property
    def key(self) -> frozenset[int]:
        return self.probing.scope & self.indexed.scope


def _pairs(query: JoinQuery, checks: Iterable[Check]) -> list[_Pair]:
    """The most promising first. The table with fewer compared columns is the one to index."""
    checks, pairs = list(checks), []
    holders = {v: [table for table in query.tables if v in table.scope] for v in query.scope}
    sides = [(holders[c.left], holders[c.right]) for check in checks if (c := check.comparison)]
    for tables in dict.fromkeys(tables for left, right in sides for tables in product(left, right)):
        first, second = tables[0].scope - tables[1].scope, tables[1].scope - tables[0].scope
        if between := tuple(check for check in checks if check.scope & first and check.scope & second):
            compared = frozenset[int]().union(*(check.scope for check in between))
            indexed, probing = sorted(tables, key=lambda table: len(table.scope & compared))
            pairs.append(_Pair(probing, indexed, between))
    return sorted(
        pairs,
        key=lambda pair: (
            -sum(check.is_order for check in pair.checks),
            pair.probing.count + pair.indexed.count,
        ),
    )


def _meet_only_at_key(query: JoinQuery, pair: _Pair) -> bool:
    """Whether no other path links the two tables, so that a new link closes no cycle."""
    reached = pair.probing.scope - pair.key
    while more := [t.scope for t in query.tables if t.scope & reached and t.scope - pair.key - reached]:
        reached = reached.union(*more) - pair.key
    return not reached & pair.indexed.scope


def _join_pair(query: JoinQuery, pair: _Pair, limit: float) -> JoinQuery | None:
    if pair.probing.count + pair.indexed.count > limit:
        return None
    scope = pair.key.union(*(check.scope for check in pair.checks))
    probing = pair.probing.project(scope)
    index = RangeIndex(pair.indexed.project(scope), sorted(pair.key), pair.checks, query.control)
    if index.work(probing.batch) > costs.BAG_ROW_WORK * limit:
        return None
    probes, partners, nodes = [], [], 0
    for owners, blocks, rows in (cut for ranges in index.ranges(probing.batch) for cut in ranges.blocks()):
        query.control.check()
        probes.append((nodes + blocks, owners))
        partners.append((np.repeat(nodes + np.arange(len(rows)), rows.shape[1]), rows.ravel()))
        nodes += len(rows)
        if sum(len(places) for _, places in probes + partners) > limit:
            return None
    node, sizes = len(query.sizes), (*query.sizes, max(1, nodes))
    links = _linked(probing, probes, sizes), _linked(index.table, partners, sizes)
    checks = [check for check in query.checks if check not in pair.checks or check in index.untested]
    head = query.head | {node} if scope <= query.head else query.head
    return replace(query.using((*query.tables, *links), checks), head=head, sizes=sizes)


def _linked(table: Table, parts: Sequence[tuple[Offsets, Offsets | Codes]], sizes: Sequence[int]) -> Table:
    """Each part has values of the last variable, and the table's row for each."""
    nodes, rows = (np.concatenate([np.empty(0, np.int32), *(part[at] for part in parts)]) for at in (0, 1))
    node, batch = len(sizes) - 1, table.batch.take(rows.astype(np.int64, copy=False))
    batch.columns[node] = nodes.astype(np.int32)
    return Table.of(batch, (node, *table.variables), sizes, table.sources)
