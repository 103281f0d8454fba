"""Rewrites that keep a conjunction's answers and take about linear time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cqest.arrays.types import Mask
from cqest.relations.checks import Check, passing
from cqest.relations.query import JoinQuery
from cqest.relations.range_index import RangeIndex
from cqest.relations.rows import Rows
from cqest.relations.table import Batch, Table
from cqest.relations.tree import is_acyclic

_LARGE_TABLE = 50_000
_WORTH_A_COPY = 0.7
_MOST_ROUNDS = 12


def reduce_query(query: JoinQuery) -> JoinQuery:
    """Filter, project and absorb tables until nothing changes. A free-connex query keeps only its head."""
    query = drop_dangling(query)
    while not query.is_empty:
        query.control.check()
        before = query
        query = _absorb_compared(_absorb(_project_private(_apply_local_checks(query))))
        if query.tables == before.tables and query.checks == before.checks:
            break
    return drop_dangling(query)


def drop_dangling(query: JoinQuery) -> JoinQuery:
    """Drop rows with a value that another table lacks. Nothing relies on this being complete.

    A large table that would lose few rows stays as it is, so that its aliases go on sharing one index.
    """
    tables = list(query.tables)
    uses = Counter(variable for table in tables for variable in table.variables)
    alive: dict[int, Mask] = {}

    def restrict(table: Table) -> None:
        for variable in (v for v in table.variables if uses[v] > 1):
            present = table.present(variable)
            alive[variable] = alive[variable] & present if variable in alive else present

    for table in tables:
        restrict(table)
    order = sorted(range(len(tables)), key=lambda index: tables[index].count)
    for _ in range(_MOST_ROUNDS):
        changed = False
        for index in order:
            query.control.check()
            table = tables[index]
            left = {v: table.count_among(v, alive[v]) for v in table.variables if uses[v] > 1}
            enough = table.count * (_WORTH_A_COPY if table.count > _LARGE_TABLE else 1)
            if min(left.values(), default=table.count) < enough:
                for variable in sorted((v for v in left if left[v] < table.count), key=left.__getitem__):
                    table = table.where(np.take(alive[variable], table.column(variable)))
                restrict(table)
                tables[index], changed = table, True
        if not changed:
            break
        order.reverse()
    return query.using(tables)


def _apply_local_checks(query: JoinQuery) -> JoinQuery:
    tables, remaining = list(query.tables), list[Check]()
    for check in query.checks:
        homes = [index for index, table in enumerate(tables) if check.scope <= table.scope]
        for index in homes[:1]:
            keep = np.zeros(tables[index].count, bool)
            keep[passing([check], tables[index].batch)] = True
            tables[index] = tables[index].where(keep)
        if not homes:
            remaining.append(check)
    return query.using(tables, remaining)


def _project_private(query: JoinQuery) -> JoinQuery:
    uses = Counter(variable for table in query.tables for variable in table.variables)
    needed = query.head.union((v for v in uses if uses[v] > 1), *(check.scope for check in query.checks))
    return query.using(table if table.scope <= needed else table.project(needed) for table in query.tables)


def _absorb(query: JoinQuery) -> JoinQuery:
    """A table whose variables another one has too becomes a filter on it."""
    tables = dict(enumerate(query.tables))
    for index in sorted(tables, key=lambda index: len(tables[index].variables)):
        small = tables[index]
        hosts = [other for other in tables if other != index and small.scope <= tables[other].scope]
        if hosts:
            query.control.check()
            host = min(hosts, key=lambda other: tables[other].count)
            tables[host] = tables[host].where(small.contains(tables[host].batch))
            del tables[index]
    return query.using(tables.values())


def _absorb_compared(query: JoinQuery) -> JoinQuery:
    """So does a table whose other variables are existential, and only compared with those of that one."""
    if not any(check.comparison for check in query.checks):
        return query
    uses = Counter(variable for table in query.tables for variable in table.variables)
    for table in sorted(query.tables, key=lambda table: -table.count):
        private = {variable for variable in table.variables if uses[variable] == 1} - query.head
        checks = [check for check in query.checks if check.scope & private]
        needed = table.scope.union(*(check.scope for check in checks)) - private
        hosts = [other for other in query.tables if other is not table and needed <= other.scope]
        if checks and hosts and all(check.comparison or check.narrowed for check in checks):
            host = min(hosts, key=lambda other: other.count)
            key = [variable for variable in table.variables if variable not in private]
            kept = host.where(RangeIndex(table, key, checks, query.control).has_match(host.batch))
            return query.using(
                (kept if other is host else other for other in query.tables if other is not table),
                (check for check in query.checks if check not in checks),
            )
    return query


def follow_keys(query: JoinQuery) -> JoinQuery:
    """A query with as many answers. What a head variable determines, as a key of a table, joins the head.

    Two tables with the same key become one if the query has a cycle, as two copies of a join do.
    """
    keyed: dict[int, int] = {}
    tables, head, is_cyclic = dict(enumerate(query.tables)), query.head, not is_acyclic(query.tables)
    for index, table in (
        list(tables.items()) if not query.is_empty and (is_cyclic or query.existential) else ()
    ):
        query.control.check()
        for key in (v for v in table.variables if v in query.head and table.degrees(v).max() == 1):
            head |= table.scope
            if is_cyclic and (host := keyed.setdefault(key, index)) != index and host in tables:
                tables[host] = _joined_on(key, tables[host], tables.pop(index), query.sizes)
                break
    return reduce_query(replace(query.using(tables.values()), head=head))


def _joined_on(key: int, host: Table, other: Table, sizes: Sequence[int]) -> Table:
    """No two rows of `other` have the same `key`."""
    places = np.full(sizes[key], -1)
    places[other.column(key)] = np.arange(other.count)
    found = other.batch.take(places[host.column(key)])
    agrees = np.logical_and.reduce([found.columns[v] == host.column(v) for v in host.scope & other.scope])
    both = Batch(found.columns | host.batch.columns, host.count)
    return Table.of(both, list(both.columns), sizes, host.sources + other.sources).where(agrees)


def attach_lookups(query: JoinQuery) -> JoinQuery:
    """Append the columns of a table that only looks up outputs by a key to a table that has the key.

    No table grows, and the tree loses a node and often a fork.
    """
    tables = dict(enumerate(query.tables))
    for index in list(tables):
        lookup = tables[index]
        others = {other: table for other, table in tables.items() if other != index}
        key = [v for v in lookup.variables if any(v in table.scope for table in others.values())]
        hosts = [other for other, table in others.items() if table.scope.issuperset(key)]
        if len(key) != 1 or not hosts or lookup.count > 2 * query.sizes[key[0]]:
            continue
        lookup = lookup.sorted(key + [v for v in lookup.variables if v not in key])
        if lookup.sorted(key).count < lookup.count:
            continue
        host = min(
            hosts, key=lambda other: (bool(tables[other].scope & query.head), abs(other - index), other)
        )
        table = tables[host].where(lookup.sorted(key).contains(tables[host].batch))
        found = lookup.sorted(key).find(table.batch)
        columns = (*table.rows.columns, *(column[found] for column in lookup.rows.columns[1:]))
        rows = Rows(columns, table.rows.sizes + lookup.rows.sizes[1:], table.count, table.rows.ordered)
        tables[host] = Table(table.variables + lookup.variables[1:], rows, table.sources + lookup.sources)
        del tables[index]
    return query.using(tables.values())
