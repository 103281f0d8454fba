"""Turns a BETWEEN across tables into two comparisons."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Condition, Expr, are_alike, comparison
from cqest.sql.context import Context


def split_between(condition: Condition, context: Context) -> list[Condition]:
    """BETWEEN casts all three operands to one type, so this is safe only if that type is certain."""
    if len(condition.expr.tables) < 2 or condition.form is not exp.Between:
        return [condition]
    kinds = list(map(context.describe, condition.operands))
    if not all(kind.ordered for kind in kinds):
        return [condition]
    value, low, high = condition.operands
    if not are_alike(*(kind.type for kind in kinds)):
        common = context.catalog.comparison_type(*kinds)
        if common is None:
            return [condition]
        value, low, high = (
            operand if kind.type == common else Expr(trees.cast(operand.tree, common))
            for operand, kind in zip(condition.operands, kinds, strict=True)
        )
    return [comparison(low, exp.LTE, value), comparison(value, exp.LTE, high)]
