"""Turns `IN (subquery)` and `NOT IN (subquery)` into EXISTS and NOT EXISTS."""

from __future__ import annotations

from itertools import product

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Block, Condition, Expr, available, comparison
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.links import compare_alike
from cqest.sql.rules.hide_semi_joins import SemiJoin

_MOST_FIELDS_IN_DOUBT = 3
"""Each field of a row is equal, or NULL on one side or the other, so n fields can match in 3**n ways."""


def in_as_exists(values: list[Expr], inner: list[Block], negated: bool, context: Context) -> SemiJoin:
    """Safe when IN compares as `=` does. NOT IN fails also where a NULL leaves a match in doubt."""
    return SemiJoin(
        [match for block in inner for match in _matches(values, block, negated, context)], negated
    )


def _matches(values: list[Expr], inner: Block, negated: bool, context: Context) -> list[Block]:
    if len(inner.outputs) != len(values):
        raise Fallback("IN over a struct")
    pairs = list(zip(values, map(available, inner.outputs), strict=True))
    if len(pairs) == 1:
        _check_compares_as_equals(*pairs[0], context)
    elif not all(compare_alike(value, member, context) for value, member in pairs):
        raise Fallback("IN over rows")
    elif negated and len(pairs) > _MOST_FIELDS_IN_DOUBT:
        raise Fallback("NOT IN over rows")
    ways = [
        [comparison(value, exp.EQ, member)]
        + [Condition(Expr(trees.is_null(side.tree))) for side in (value, member) if negated]
        for value, member in pairs
    ]
    return [Block(inner.tables, (*inner.conditions, *tests)) for tests in product(*ways)]


def _check_compares_as_equals(value: Expr, member: Expr, context: Context) -> None:
    if not (value.columns and member.columns):
        raise Fallback("IN over a constant")
    left, right = context.describe(value), context.describe(member)
    if not (left.ordered and right.ordered and context.catalog.comparison_type(left, right)):
        raise Fallback("IN over nested or collated values")
    if left.type != right.type and exp.DType.TIMESTAMPTZ in (left.type.this, right.type.this):
        raise Fallback("IN, which casts in UTC where = casts in the connection's time zone")
