"""Reads just the inner join of a query's FROM and WHERE, with one atom for each alias, for its sub-plans."""

from __future__ import annotations

from typing import cast

from sqlglot import exp

from cqest.model.errors import UnsupportedError
from cqest.model.query import Query
from cqest.sql.binding.conditions import apply_where
from cqest.sql.binding.environment import Environment, Need
from cqest.sql.binding.joins import flatten_from, join_words
from cqest.sql.binding.outputs import name_outputs
from cqest.sql.binding.queries import unwrapped
from cqest.sql.binding.scope import Scope
from cqest.sql.blocks import Block
from cqest.sql.catalog import Catalog, RememberingCatalog
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.links import obstacle
from cqest.sql.lowering.query import lower
from cqest.sql.rules.factor_disjunctions import factor_disjunctions
from cqest.sql.syntax.clauses import MODIFIERS, Chain, as_chain, from_chains, handle_only, kind_in_words
from cqest.sql.translation import read_statement
from cqest.sql.trees import Tree

_AFTER_THE_JOIN = ("expressions", "distinct", "group", "having", "windows", "qualify", *MODIFIERS)


def translate_joins(text: str, catalog: Catalog) -> Query:
    """One branch that counts the rows of the join. Views, CTEs and subqueries stay single atoms."""
    context = Context(cast(Catalog, RememberingCatalog(catalog)))
    statement = read_statement(text, context.catalog)
    try:
        if statement.unread:
            raise Fallback(statement.unread)
        block = _inner_join(statement.tree, Environment(context, statement, keep_whole))
        return lower([block], "the rows of the join", (), context)
    except (Fallback, RecursionError) as error:
        reason = error.reason if isinstance(error, Fallback) else "deeply nested syntax"
        raise UnsupportedError(
            f"sub-plans are those of an inner join, but this query has {reason}; "
            "move that part into a subquery or a CTE, which counts as one table"
        ) from None


def keep_whole(query: Tree, environment: Environment, need: Need, outer: Scope | None) -> list[Block]:
    raise Fallback("a view, a CTE or a subquery that stands as one table")


def _inner_join(query: Tree, environment: Environment) -> Block:
    (*_, select), environment = unwrapped(query, environment)
    if type(select) is not exp.Select or not select.args.get("from_"):
        raise Fallback("no FROM clause" if type(select) is exp.Select else kind_in_words(select))
    handle_only(select, ("with_", "from_", "joins", "where", *_AFTER_THE_JOIN))
    expected = sum(map(_count_inner_items, from_chains(select)))
    source = flatten_from(select, environment, False, None)
    name_outputs(select, source.scope, environment)
    where = select.args.get("where")
    blocks = apply_where(source.blocks, where.this, source.scope, environment) if where else source.blocks
    block = factor_disjunctions(blocks[0])
    if len(block.tables) != expected:
        raise Fallback(block.fallback or "a lateral join")
    for condition in block.conditions:
        if reason := obstacle(condition, environment.context):
            raise Fallback(reason)
    return block


def _count_inner_items(chain: Chain) -> int:
    for join in chain.joins:
        if kinds := sorted(join_words(join) - {"CROSS", "NATURAL"}):
            raise Fallback(f"a join of the kind {' '.join(kinds)}")
    inner = map(as_chain, (chain.first, *(join.this for join in chain.joins)))
    return sum(_count_inner_items(part) if part.joins else 1 for part in inner)
