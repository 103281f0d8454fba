"""Turning `<` and `<=` between two neighbouring tables into a join on a new variable.

Sort both tables' values together. A left value comes before a right one exactly if, at one level of a
binary tree over the places, they lie in the left and the right half of one node. That node is the new
variable: each pair that passes has exactly one, so answers and runs stay as they were (after Willard).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cqest.arrays.sort import run_starts, sort_columns
from cqest.arrays.types import Mask, Offsets
from cqest.model import costs
from cqest.model.coded import Codes
from cqest.relations.checks import Check, Order
from cqest.relations.query import JoinQuery
from cqest.relations.reduce import reduce_query
from cqest.relations.rows import Rows
from cqest.relations.table import Table


def join_inequalities(query: JoinQuery, limit: float) -> JoinQuery:
    """The query with as many inequalities joined as fit in tables of `limit` rows."""
    too_large: set[Check] = set()
    while not query.is_empty and (pair := _best_pair(query, too_large)):
        joined = _join_pair(query, pair, limit)
        if joined is None:
            too_large.update(pair.checks)
        else:
            query = reduce_query(joined)
    return query


@dataclass(frozen=True)
class _Pair:
    """Two tables, and the inequalities between them."""

    tables: tuple[Table, Table]
    checks: tuple[Check, ...]

    @property
    def key(self) -> frozenset[int]:
        return self.tables[0].scope & self.tables[1].scope


def _best_pair(query: JoinQuery, excluded: set[Check]) -> _Pair | None:
    orders = [check for check in query.checks if check.order and check not in excluded]
    pairs = []
    for check in orders:
        hosts = [[table for table in query.tables if v in table.scope] for v in sorted(check.scope)]
        for first, second in product(*hosts):
            apart = first.scope - second.scope, second.scope - first.scope
            between = tuple(other for other in orders if all(other.scope & side for side in apart))
            if check in between:
                pairs.append(_Pair((first, second), between))
    pairs.sort(key=lambda pair: (-len(pair.checks), sum(table.count for table in pair.tables)))
    return next((pair for pair in pairs if _meet_only_at_key(query, pair)), None)


def _meet_only_at_key(query: JoinQuery, pair: _Pair) -> bool:
    """Whether no other path links the two tables, so that a new link closes no cycle."""
    reached = pair.tables[0].scope - pair.key
    while more := [t.scope for t in query.tables if t.scope & reached and t.scope - pair.key - reached]:
        reached = reached.union(*more) - pair.key
    return not reached & pair.tables[1].scope


@dataclass(frozen=True, eq=False)
class _Entries:
    """Rows of both tables, sorted by group. Only rows of one group can still make a pair."""

    group: Codes
    row: Codes

    def __len__(self) -> int:
        return len(self.row)

    def where(self, keep: Mask) -> _Entries:
        places = np.flatnonzero(keep)
        return _Entries(self.group[places], self.row[places])

    def spans(self) -> tuple[Offsets, Offsets]:
        """Where each group starts, and its length."""
        starts = np.flatnonzero(run_starts([self.group]))
        return starts, np.diff(starts, append=len(self))


@dataclass(frozen=True, eq=False)
class _Ranks:
    """For each row of both tables: odd if it holds the lesser side. A pair passes if odd < even."""

    of_row: Offsets

    @classmethod
    def of(cls, order: Order, tables: Sequence[Table]) -> _Ranks:
        ranks = []
        for table in tables:
            lesser = order.lesser in table.scope
            codes = table.column(order.lesser if lesser else order.greater).astype(np.int64)
            ranks.append(2 * codes + (1 if lesser else 0 if order.strict else 2))
        return cls(np.concatenate(ranks))

    def with_partner(self, entries: _Entries) -> _Entries:
        """The entries that pass with some entry of their group."""
        if not len(entries):
            return entries
        ranks, (starts, lengths) = self.of_row[entries.row], entries.spans()
        lesser = (ranks & 1).astype(bool)
        least = np.minimum.reduceat(np.where(lesser, ranks, np.iinfo(np.int64).max), starts)
        greatest = np.maximum.reduceat(np.where(lesser, -1, ranks), starts)
        return entries.where((ranks >= np.repeat(least, lengths)) & (ranks <= np.repeat(greatest, lengths)))

    def split(self, entries: _Entries) -> Iterator[_Entries]:
        """Level by level, groups in which every pair passes. Each pair that passes is in one of them."""
        order = np.argsort((entries.group.astype(np.int64) << 32) + self.of_row[entries.row], kind="stable")
        group, row = entries.group[order], entries.row[order]
        lesser = (self.of_row[row] & 1).astype(bool)
        # Neighbours from the same table share a place. After `with_partner`, the lesser side starts a group.
        places = np.cumsum(run_starts([group, lesser]), dtype=np.int32)
        starts, lengths = entries.spans()
        places -= np.repeat(places[starts], lengths)
        last = np.repeat(places[starts + lengths - 1], lengths)
        while len(row):
            kept = np.flatnonzero((places & 1).astype(bool) != lesser)
            places >>= 1
            yield _Entries(_numbered([group[kept], places[kept]]), row[kept])
            last >>= 1
            if not last.all():
                kept = np.flatnonzero(last)
                group, row, lesser, places, last = (a[kept] for a in (group, row, lesser, places, last))


def _numbered(columns: Sequence[Codes]) -> Codes:
    """A number from 0 for each run of equal rows."""
    return np.cumsum(run_starts(columns), dtype=np.int32) - np.int32(1)


def _join_pair(query: JoinQuery, pair: _Pair, limit: float) -> JoinQuery | None:
    scope = pair.key.union(*(check.scope for check in pair.checks))
    rows = sum(table.count for table in pair.tables)
    if rows > limit or costs.INEQUALITY_VISIT_WORK * rows * math.log2(rows) > costs.BAG_ROW_WORK * limit:
        return None
    tables = [table.project(scope) for table in pair.tables]
    ranks = [_Ranks.of(check.order, tables) for check in pair.checks if check.order]
    entries = _by_key(query, tables, sorted(pair.key))
    for done in range(len(ranks)):
        finer = _split(query, entries, ranks[done:], limit)
        if finer is None:
            return None
        entries = finer
    node, nodes = len(query.sizes), int(entries.group.max(initial=0)) + 1
    links, first = [], 0
    for table in tables:
        own = entries.where((entries.row >= first) & (entries.row < first + table.count))
        columns = [own.group, *(column[own.row - first] for column in table.rows.columns)]
        links.append(
            Table(
                (node, *table.variables), Rows(columns, (nodes, *table.rows.sizes), len(own)), table.sources
            )
        )
        first += table.count
    return replace(
        query.using((*query.tables, *links), (check for check in query.checks if check not in pair.checks)),
        head=query.head | {node} if scope <= query.head else query.head,
        sizes=(*query.sizes, nodes),
    )


def _by_key(query: JoinQuery, tables: Sequence[Table], key: Sequence[int]) -> _Entries:
    row = np.arange(sum(table.count for table in tables), dtype=np.int32)
    if not key:
        return _Entries(np.zeros_like(row), row)
    columns = [np.concatenate([table.column(variable) for table in tables]) for variable in key]
    *columns, row = sort_columns([*columns, row], [*(query.sizes[variable] for variable in key), len(row)])
    return _Entries(_numbered(columns), row)


def _split(query: JoinQuery, entries: _Entries, ranks: Sequence[_Ranks], limit: float) -> _Entries | None:
    """Split by the first inequality. The later ones prune each level, which keeps a narrow band small."""
    groups, rows, first_group = [entries.group[:0]], [entries.row[:0]], 0
    entries = ranks[0].with_partner(entries)
    for level in ranks[0].split(entries) if len(entries) else ():
        query.control.check()
        for other in ranks[1:] or ranks:
            level = other.with_partner(level)
        groups.append(_numbered([level.group]) + np.int32(first_group))
        rows.append(level.row)
        first_group = int(groups[-1].max(initial=first_group - 1)) + 1
        if sum(map(len, rows)) > limit:
            return None
    return _Entries(np.concatenate(groups), np.concatenate(rows))
