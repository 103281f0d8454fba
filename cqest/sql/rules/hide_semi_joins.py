"""Turns EXISTS and its negation into hidden and absent tables."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Block, Condition, Expr, all_of, reading_tables, sealed
from cqest.sql.context import Context
from cqest.sql.links import obstacle
from cqest.sql.rules.fuse_tables import fuse_tables


class SemiJoin(NamedTuple):
    """Some block of `inner` has a row or, if `negated`, none has. Their conditions may read outer columns."""

    inner: list[Block]
    negated: bool


def hide_semi_join(block: Block, semi_join: SemiJoin, context: Context) -> Block:
    """Safe where only TRUE passes, as in a conjunct of WHERE: a hidden table never repeats a row."""
    inner = [
        Block(part.tables, tuple(condition.substitute(block.values) for condition in part.conditions))
        for part in semi_join.inner
    ]
    if semi_join.negated:
        return replace(block, conditions=(*block.conditions, *(_absent(part, context) for part in inner)))
    own = set(inner[0].tables)
    correlated = [condition for condition in inner[0].conditions if not own.issuperset(condition.expr.tables)]
    if len(inner) == 1 and not any(obstacle(condition, context) for condition in correlated):
        return replace(
            block,
            tables=block.tables + inner[0].tables,
            conditions=block.conditions + sealed(inner[0].conditions),
            hidden=block.hidden | own,
        )
    some = trees.negation(all_of(_absent(part, context) for part in inner))
    return replace(block, conditions=(*block.conditions, Condition(Expr(some))))


def _absent(inner: Block, context: Context) -> Condition:
    if len(inner.tables) > 1:
        inner = fuse_tables(
            inner, inner.tables, "a join that must have no match, or is one of several", context
        )
    (table,), test = inner.tables, Expr(all_of(inner.conditions))
    where = test.spelled(lambda column: column.over(table.alias) if column.table is table else None)
    matches = reading_tables(trees.select([trees.number(1)], [table.item()], where), table.fallback)
    return Condition(
        Expr(exp.Not(this=exp.Exists(this=matches))), absent=Block(inner.tables, inner.conditions)
    )
