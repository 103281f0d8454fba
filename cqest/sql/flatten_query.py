"""Flattens any query: peels off its brackets, WITH list and ORDER BY, down to a SELECT or a UNION."""

from __future__ import annotations

from cqest.sql.blocks import Block, Unflattenable
from cqest.sql.clauses import split_modifiers, split_with
from cqest.sql.context import Environment, Need
from cqest.sql.flatten_select import check_per_row, flatten_select
from cqest.sql.flatten_unions import flatten_union, union_positions
from cqest.sql.read_limit import read_limit
from cqest.sql.scope import Scope
from cqest.sql.text import Span

MAX_DEPTH = 40


def flatten_query(query: Span, environment: Environment, need: Need, outer: Scope | None) -> list[Block]:
    """`outer` has the names of the enclosing query, if this is the subquery of an EXISTS or an IN."""
    context = environment.context
    if context.depth >= MAX_DEPTH:
        raise Unflattenable(f"queries nested more than {MAX_DEPTH} deep")
    context.depth += 1
    try:
        query, environment, levels = without_wrappers(query, environment)
        for modifiers in levels:
            _check_keeps_rows(modifiers, query, environment, need)
        if union_positions(query):
            return flatten_union(query, environment, need)
        return flatten_select(query, environment, need, outer)
    finally:
        context.depth -= 1


def without_wrappers(
    query: Span, environment: Environment
) -> tuple[Span, Environment, list[dict[str, Span]]]:
    """The SELECT or set operation inside, the CTEs that it sees, and each level's ORDER BY and LIMIT."""
    if query.text.has_reserved_name:
        raise Unflattenable("a name that starts with cq_")
    levels = []
    while True:
        clause = split_with(query)
        environment = environment.extended(clause)
        query, modifiers = split_modifiers(clause.body)
        levels.append(modifiers)
        if not query.bracketed:
            return query, environment, levels
        query = query.inside(0)


def _check_keeps_rows(modifiers: dict[str, Span], query: Span, environment: Environment, need: Need) -> None:
    if "order" in modifiers:
        check_per_row(modifiers["order"], environment, grouped=bool(query.find(("group",))))
    limit, offset = read_limit(modifiers, environment.context.lookups)
    if offset or limit == 0 or (limit is not None and need is not Need.ANY_ROW):
        raise Unflattenable("LIMIT or OFFSET")
