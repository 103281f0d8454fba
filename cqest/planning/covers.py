"""The same query over acyclic bags, if they fit."""

from __future__ import annotations

import math
from collections.abc import Collection

from cqest.hypertree.search import least_width
from cqest.model import costs
from cqest.planning.bags import most_rows
from cqest.planning.checks import Check
from cqest.planning.conjunction import Conjunction
from cqest.planning.eliminate import Elimination, cover
from cqest.planning.shrink import shrink
from cqest.planning.table import Table

_SEARCH_STEPS = 20_000


def row_limit(query: Conjunction, budget: float) -> float:
    """The rows that a bag may have, within this work and the memory."""
    return min(budget / costs.BAG_ROW_WORK, most_rows(query, 4))


def covering(
    query: Conjunction, limit: float, checks: Collection[Check], *, greedy: bool = True
) -> Conjunction | None:
    """Bags that cover `checks` too, chosen by the data if `greedy`, and failing that by least width."""
    found = cover(query, limit, checks) if greedy else None
    if found is None and limit > 4 * query.rows:
        found = cover(query, limit, checks, _narrowest_order(query, checks))
    return None if found is None else over_bags(query, found)


def over_bags(query: Conjunction, complete: Elimination) -> Conjunction:
    if complete.log_bound == -math.inf:
        return without_answers(query)
    return shrink(query.using(complete.bags, complete.checks))


def without_answers(query: Conjunction) -> Conjunction:
    return query.using([Table.empty(sorted(query.head), query.sizes)], ())


def _narrowest_order(query: Conjunction, checks: Collection[Check]) -> list[int]:
    """The order of a decomposition of least width, whose bags are polynomial on any data."""
    scopes = [table.scope for table in query.tables] + [check.scope for check in checks]
    nodes = least_width(dict(enumerate(map(sorted, filter(None, scopes)))), _SEARCH_STEPS).nodes()
    variables = sorted(query.scope)
    return list(reversed(dict.fromkeys(v for node in nodes for v in variables if v in node.bag)))
