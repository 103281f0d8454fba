"""Flattens any query: peels off its brackets, WITH list and ORDER BY, down to a SELECT or set operation."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.binding.environment import Environment, Need
from cqest.sql.binding.scope import Scope
from cqest.sql.binding.selects import flatten_select
from cqest.sql.binding.unions import flatten_except_or_intersect, flatten_union
from cqest.sql.blocks import Block
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.clauses import MODIFIERS, handle_only, kind_in_words, names_in, read_limit
from cqest.sql.syntax.limits import MAX_QUERY_DEPTH
from cqest.sql.trees import Tree


def flatten_query(query: Tree, environment: Environment, need: Need, outer: Scope | None) -> list[Block]:
    """`outer` has the names of the enclosing query, if this is the subquery of an EXISTS or an IN."""
    progress, context = environment.progress, environment.context
    if progress.depth >= MAX_QUERY_DEPTH:
        raise Fallback(f"queries nested more than {MAX_QUERY_DEPTH} deep")
    progress.depth += 1
    try:
        levels, environment = unwrapped(query, environment)
        query = levels[-1]
        for level in levels:
            if order := level.args.get("order"):
                context.calls.check_keeps_rows(order, grouped=bool(query.args.get("group")))
            limit, offset = read_limit(level, context.catalog)
            if offset or limit == 0 or (limit is not None and need is not Need.ANY_ROW):
                raise Fallback("LIMIT or OFFSET")
        if type(query) is exp.Union:
            return flatten_union(query, environment, need)
        if type(query) in (exp.Except, exp.Intersect):
            return flatten_except_or_intersect(query, environment)
        if type(query) is exp.Select:
            return flatten_select(query, environment, need, outer)
        raise Fallback(kind_in_words(query))
    finally:
        progress.depth -= 1


def unwrapped(query: Tree, environment: Environment) -> tuple[list[Tree], Environment]:
    """The query and each one in its brackets, and the environment of the innermost."""
    if "cq_" in environment.statement.text.lower() and _has_reserved_name(query):
        raise Fallback("a name that starts with cq_")
    levels = [query]
    while type(levels[-1]) is exp.Subquery:
        handle_only(levels[-1], ("this", "with_", *MODIFIERS))
        levels.append(levels[-1].this)
    clauses = [level.args["with_"] for level in levels if level.args.get("with_")]
    if len(clauses) > 1:
        raise Fallback("a WITH clause directly under another, which DuckDB ignores")
    return levels, environment.extended(clauses[0]) if clauses else environment


def _has_reserved_name(query: Tree) -> bool:
    """Whether a name could hide one of the aliases that translation makes."""
    names = names_in(query)
    return names is None or any(trees.fold(name).startswith("cq_") for name in names)
