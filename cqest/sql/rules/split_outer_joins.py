"""Turns an outer join into branches: the rows that match, and those of a side that do not."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from sqlglot import exp

from cqest.model.query import ROW
from cqest.sql import trees
from cqest.sql.blocks import Block, Column, Condition, Expr, reading_tables
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.rules.hide_semi_joins import SemiJoin, hide_semi_join


def split_outer_join(
    left: Block, right: list[Block], padded: Iterable[Column], on: list[Condition], context: Context
) -> list[Block]:
    """A LEFT JOIN. Safe when it reads nothing from outside itself."""
    return [*(left.times(part).where(on) for part in right), unmatched(left, right, padded, on, context)]


def unmatched(
    kept: Block, other: list[Block], padded: Iterable[Column], on: list[Condition], context: Context
) -> Block:
    """The rows of `kept` that match none of `other`, with NULL in the `padded` columns."""
    (block,) = hide_semi_join([kept], SemiJoin([part.where(on) for part in other], True), context)
    own = set(block.tables)
    if not all(own.issuperset(condition.expr.tables) for condition in block.conditions):
        raise Fallback("an outer join that reads the enclosing query")
    return replace(block, values={**block.values, **{column: _null(column, context) for column in padded}})


def _null(column: Column, context: Context) -> Expr:
    null = trees.cast(exp.Null(), column.type)
    if column.info.collated or not (column.info.exact or context.binds(trees.select([null]))):
        # No cast gives a collation, and some types have no name.
        no_row = trees.select([column.over(ROW)], [column.table.item(ROW)], limit=0)
        null = reading_tables(exp.Subquery(this=no_row))
    null.meta["padding"] = True
    return Expr(null)
