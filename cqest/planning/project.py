"""Joining away the existential variables whose joins are small."""

from __future__ import annotations

from cqest.planning.bags import Bag
from cqest.planning.budget import Budget
from cqest.relations.query import JoinQuery
from cqest.relations.reduce import reduce_query
from cqest.relations.tree import is_acyclic

_MOST_GROWING_JOINS = 8
"""A tree with more existential variables is left to its automaton, which a few joins would only enlarge."""


def project_small(query: JoinQuery, budget: Budget) -> JoinQuery:
    """Eliminate existential variables, cheapest first, while a join fits the budget.

    A join that is no larger than its inputs always goes. With no existential variable left, every
    answer has one run.
    """
    too_large: set[frozenset[int]] = set()
    while query.existential and not query.is_empty:
        bags = [_bucket(query, variable) for variable in sorted(query.existential)]
        is_long = len(bags) > _MOST_GROWING_JOINS and not query.checks and is_acyclic(query.tables)
        limit = 0 if is_long else budget.rows
        for bag in sorted(bags, key=lambda bag: bag.bound):
            allowed = max(limit, max(part.count for part in bag.parts))
            if bag.scope in too_large or not (bag.bound <= allowed or _fits_when_filtered(bag, limit)):
                too_large.add(bag.scope)
                continue
            table = bag.build(allowed, budget)
            if table is None:
                too_large.add(bag.scope)
                continue
            place = query.tables.index(bag.parts[0])
            tables = [other for other in query.tables if other not in bag.parts]
            tables.insert(place, table.sorted())
            budget = budget.beside(tables[place])
            query = reduce_query(query.using(tables, (c for c in query.checks if not c.scope <= bag.scope)))
            break
        else:
            break
    return query


def _fits_when_filtered(bag: Bag, limit: float) -> bool:
    """Only a cycle or a check can make the join smaller than its degrees say."""
    query = bag.query
    tree_like = sum(len(part.scope) - 1 for part in bag.parts) == len(bag.scope) - 1
    filters = [t.scope for t in query.tables if t not in bag.parts] + [check.scope for check in query.checks]
    return (not tree_like or any(len(scope & bag.scope) > 1 for scope in filters)) and bag.fits(limit)


def _bucket(query: JoinQuery, variable: int) -> Bag:
    parts = [table for table in query.tables if variable in table.scope]
    scopes = [part.scope for part in parts] + [check.scope for check in query.checks]
    scope = frozenset[int]().union(*(scope for scope in scopes if variable in scope))
    outside = [table.scope for table in query.tables if table not in parts]
    outside += [check.scope for check in query.checks if not check.scope <= scope]
    return Bag(query, parts, scope, scope & query.head.union(*outside), variable)
