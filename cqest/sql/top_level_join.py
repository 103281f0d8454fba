"""Reads just the inner join of a query's FROM and WHERE, with one atom for each alias, for its sub-plans."""

from __future__ import annotations

from dataclasses import replace

from cqest.model.errors import UnsupportedError
from cqest.model.query import Query
from cqest.sql.blocks import Block, Unflattenable
from cqest.sql.catalog import Catalog, Lookups
from cqest.sql.clauses import SET_OPERATORS, split_clauses, split_joins
from cqest.sql.context import Context, Environment, Need
from cqest.sql.flatten_joins import flatten_from, is_join
from cqest.sql.flatten_query import without_wrappers
from cqest.sql.flatten_semi_joins import apply_where
from cqest.sql.functions import Functions
from cqest.sql.limits import check_limits
from cqest.sql.links import obstacle
from cqest.sql.name_parameters import Params, name_parameters, parameter_values
from cqest.sql.read_outputs import name_outputs
from cqest.sql.refuse_volatile import refuse_volatile
from cqest.sql.scope import Scope
from cqest.sql.split_disjunctions import factor_disjunctions
from cqest.sql.text import Span
from cqest.sql.translation import assemble


def translate_joins(text: str, catalog: Catalog, params: Params) -> Query:
    """One branch that counts the rows of the join. Views, CTEs and subqueries stay single atoms."""
    parameters = parameter_values(params)
    lookups = Lookups(catalog, parameters)
    context = Context(lookups, Functions(lookups), _keep_whole)
    written = name_parameters(check_limits(text)).span
    try:
        block = _inner_join(written, Environment(context))
        if not refuse_volatile(written, context).isdisjoint(context.cte_names):
            raise Unflattenable("a macro or query() that may read a CTE")
        query = assemble([block], "the rows of the join", (), context)
    except Unflattenable as error:
        raise UnsupportedError(
            f"sub-plans are those of an inner join, but this query has {error.reason}; "
            "move that part into a subquery or a CTE, which counts as one table"
        ) from None
    return replace(query, parameters=parameters)


def _keep_whole(query: Span, environment: Environment, need: Need, outer: Scope | None) -> list[Block]:
    raise Unflattenable("a view, a CTE or a subquery that stands as one table")


def _inner_join(query: Span, environment: Environment) -> Block:
    query, environment, _ = without_wrappers(query, environment)
    if operators := query.find(SET_OPERATORS):
        raise Unflattenable(query[operators[0]].key.upper())
    clauses = split_clauses(query)
    if "from" not in clauses or "sample" in clauses:
        raise Unflattenable("USING SAMPLE" if "sample" in clauses else "no FROM clause")
    expected = _count_inner_items(clauses["from"])
    source = flatten_from(clauses["from"], environment, False, None)
    name_outputs(clauses.get("select"), source.scope, environment)
    blocks = source.blocks
    if "where" in clauses:
        blocks = apply_where(blocks, clauses["where"], source.scope, environment)
    block = factor_disjunctions(blocks[0])
    if len(block.tables) != expected:
        raise Unflattenable(block.fallback or "a lateral join")
    for condition in block.conditions:
        if reason := obstacle(condition, environment.context):
            raise Unflattenable(reason)
    return block


def _count_inner_items(clause: Span) -> int:
    count = 0
    for step in (step for tree in clause.items() for step in split_joins(tree)):
        if kinds := sorted(step.words - {"cross", "natural"}):
            raise Unflattenable(f"a join of the kind {' '.join(kinds).upper()}")
        count += _count_inner_items(step.item.inside(0)) if is_join(step.item) else 1
    return count
