"""Turns a BETWEEN across tables into two comparisons."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Condition, Expr, comparison, is_integer
from cqest.sql.context import Context


def split_between(condition: Condition, context: Context) -> list[Condition]:
    """BETWEEN casts all three operands to one type, so this is safe only if that type is certain."""
    if len(condition.expr.tables) < 2 or condition.form is not exp.Between:
        return [condition]
    kinds = list(map(context.describe, condition.operands))
    types = {kind.type for kind in kinds}
    if not all(kind.ordered for kind in kinds):
        return [condition]
    value, low, high = condition.operands
    if len(types) > 1 and not all(map(is_integer, types)):
        common = context.catalog.comparison_type(*kinds)
        if common is None:
            return [condition]
        value, low, high = (
            operand if kind.type == common else Expr(trees.cast(operand.tree, common))
            for operand, kind in zip(condition.operands, kinds, strict=True)
        )
    return [comparison(low, exp.LTE, value), comparison(value, exp.LTE, high)]
