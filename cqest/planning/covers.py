"""The same query over acyclic bags, if they fit."""

from __future__ import annotations

import math
from collections.abc import Collection

from cqest.hypertree.search import least_width
from cqest.planning.budget import Budget
from cqest.planning.eliminate import Elimination, cover
from cqest.relations.checks import Check
from cqest.relations.query import JoinQuery
from cqest.relations.reduce import reduce_query
from cqest.relations.table import Table
from cqest.relations.tree import is_acyclic

_SEARCH_STEPS = 20_000


def covering(
    query: JoinQuery, budget: Budget, checks: Collection[Check], *, greedy: bool = True
) -> JoinQuery | None:
    """Bags that cover `checks` too, chosen by the data if `greedy`, and failing that by least width."""
    found = cover(query, budget, checks) if greedy else None
    if found is None and budget.rows > 4 * query.rows:
        found = cover(query, budget, checks, _narrowest_order(query, checks))
    return None if found is None else over_bags(query, found)


def over_bags(query: JoinQuery, complete: Elimination) -> JoinQuery:
    if complete.log_bound == -math.inf:
        return without_answers(query)
    return reduce_query(query.using(complete.bags, complete.checks))


def without_answers(query: JoinQuery) -> JoinQuery:
    return query.using([Table.empty(sorted(query.head), query.sizes)], ())


def _narrowest_order(query: JoinQuery, checks: Collection[Check]) -> list[int]:
    """The order of a decomposition of least width, whose bags are polynomial on any data."""
    scopes = [table.scope for table in query.tables] + [check.scope for check in checks]
    nodes = least_width(dict(enumerate(map(sorted, filter(None, scopes)))), _SEARCH_STEPS).nodes()
    variables = sorted(query.scope)
    return list(reversed(dict.fromkeys(v for node in nodes for v in variables if v in node.bag)))


def acyclic_superset(query: JoinQuery) -> JoinQuery:
    """An acyclic query with the same head and at least the same answers, checks on the head only."""
    kept: list[Table] = []
    for table in sorted(query.tables, key=lambda table: (not table.scope & query.head, table.count)):
        if not is_acyclic([*kept, table]):
            # The table keeps its new variables, and what it shares with one neighbour.
            known = frozenset[int]().union(*(other.scope for other in kept))
            neighbour = max(kept, key=lambda other: len(other.scope & table.scope))
            table = table.project((table.scope - known) | neighbour.scope)
        kept.append(table)
    return reduce_query(query.using(kept, (check for check in query.checks if check.scope <= query.head)))
