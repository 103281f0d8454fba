"""Turns a LEFT JOIN into two branches: the rows that match, and those that do not."""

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
    """Safe when the join reads nothing from outside itself. With no match, `padded` columns are NULL."""
    matched = [left.times(part).where(on) for part in right]
    unmatched = hide_semi_join(left, SemiJoin([part.where(on) for part in right], True), context)
    nulls = {column: _null(column, context) for column in padded}
    blocks = [*matched, replace(unmatched, values={**unmatched.values, **nulls})]
    for block in blocks:
        own = set(block.tables)
        if not all(own.issuperset(condition.expr.tables) for condition in block.conditions):
            raise Fallback("an outer join that reads the enclosing query")
    return blocks


def _null(column: Column, context: Context) -> Expr:
    null = trees.cast(exp.Null(), column.type)
    if column.info.collated or not (column.info.exact or context.binds(trees.select([null]))):
        # No cast gives a collation, and some types have no name.
        no_row = trees.select([column.over(ROW)], [column.table.item(ROW)], limit=0)
        null = reading_tables(exp.Subquery(this=no_row))
    null.meta["padding"] = True
    return Expr(null)
