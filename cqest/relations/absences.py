"""The check that some tables have no match, as in an anti join and the unmatched rows of an outer join."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cqest.arrays.types import Mask
from cqest.model import costs
from cqest.relations.checks import Check, lookup_work
from cqest.relations.join import Join
from cqest.relations.query import JoinQuery
from cqest.relations.range_index import RangeIndex
from cqest.relations.reduce import reduce_query
from cqest.relations.table import Batch

Tester = Callable[[JoinQuery], Callable[[Batch], Mask]]
"""Makes the test of which values of a query's head are answers."""


def absence_of(query: JoinQuery, tester: Tester) -> Check | None:
    """Passes the values of the head that are no answer. Checks may read more of it than the tables have.

    None if all values pass.
    """
    text = f"no matching row in {' ⋈ '.join(table.name for table in query.tables)}"
    query = reduce_query(query) if len(query.tables) > 1 or query.checks else query
    if query.is_empty:
        return None
    table, *others = query.tables
    if not others and not query.checks:
        return Check(query.head, lambda batch: ~table.contains(batch), text, lookup_work(table))
    if not others:
        key = [variable for variable in table.variables if variable in query.head]
        index = RangeIndex(table, key, query.checks, query.control)
        work = lookup_work(table) + sum(costs.RANGE_LEVEL_WORK + check.work for check in query.checks)
        return Check(query.head, lambda batch: ~index.has_match(batch), text, work)
    matches = (tester if query.head <= query.scope else searching)(query)
    work = costs.SEARCH_WORK * max(1, len(query.existential))
    return Check(query.head, lambda batch: ~matches(batch), text, work)


def searching(query: JoinQuery) -> Callable[[Batch], Mask]:
    """The `Tester` that needs no plan."""
    scope = query.scope | query.head
    join = Join(query.tables, query.checks, scope, query.head, frozenset(), query.sizes, query.control)

    def matches(batch: Batch) -> Mask:
        found = np.zeros(batch.count, bool)
        for _ in join.search(
            Batch({variable: batch.columns[variable] for variable in query.head}, batch.count), found
        ):
            pass
        return found

    return matches
