"""Turns `IN (subquery)` and `NOT IN (subquery)` into EXISTS and NOT EXISTS."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Block, Condition, Expr, available, comparison
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.links import compare_alike
from cqest.sql.rules.hide_semi_joins import SemiJoin


def in_as_exists(values: list[Expr], inner: list[Block], negated: bool, context: Context) -> SemiJoin:
    """Safe when IN compares as `=` does. NOT IN fails also where a NULL leaves a match in doubt."""
    return SemiJoin(
        [match for block in inner for match in _matches(values, block, negated, context)], negated
    )


def _matches(values: list[Expr], inner: Block, negated: bool, context: Context) -> list[Block]:
    if len(inner.outputs) != len(values):
        raise Fallback("IN over a struct")
    pairs = list(zip(values, map(available, inner.outputs), strict=True))
    equal = [comparison(value, exp.EQ, member) for value, member in pairs]
    if len(pairs) > 1:
        if negated or not all(compare_alike(value, member, context) for value, member in pairs):
            raise Fallback("IN over rows")
        return [Block(inner.tables, (*inner.conditions, *equal))]
    if not all(side.columns for side in pairs[0]):
        raise Fallback("IN over a constant")
    left, right = map(context.describe, pairs[0])
    if not (left.ordered and right.ordered and context.catalog.comparison_type(left, right)):
        raise Fallback("IN over nested or collated values")
    if left.type != right.type and exp.DType.TIMESTAMPTZ in (left.type.this, right.type.this):
        raise Fallback("IN, which casts in UTC where = casts in the connection's time zone")
    in_doubt = [Condition(Expr(trees.is_null(side.tree))) for side in pairs[0] if negated]
    return [Block(inner.tables, (*inner.conditions, test)) for test in equal + in_doubt]
