"""Turns a bound on the difference of two tables' values into comparisons, which can be indexed."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Condition, Expr, comparison
from cqest.sql.catalog import Band, Norm, Term
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.calls import arguments_of
from cqest.sql.trees import Tree


class _Bound(NamedTuple):
    """As `Band`, before the limit is given a sign and a side."""

    x: Expr
    y: Expr
    unit: str
    limit: Expr
    is_upper: bool
    norm: Norm


def split_band(condition: Condition, context: Context) -> list[Condition] | None:
    """`x - y <= c` becomes `x <= y + c`, and so on. None if the condition implies no such comparison.

    Safe, since the condition stays beside them unless the engine's arithmetic gives just the same rows.
    """
    if condition.form not in (exp.LT, exp.LTE, exp.Between, exp.EQ) or len(condition.expr.tables) < 2:
        return None
    operands = condition.operands
    if condition.form is exp.Between:
        sides = [_bounds(operands[0], operands[1], False), _bounds(operands[0], operands[2], True)]
    elif condition.form is exp.EQ:
        value, limit = sorted(operands, key=lambda operand: -len(operand.tables))
        sides = [_bounds(value, limit, False), _bounds(value, limit, True)]
    else:
        sides = [_bounds(operands[0], operands[1], True) or _bounds(operands[1], operands[0], False)]
    if not any(sides) or condition.expr.subqueries:
        return None
    try:
        infos = list(map(context.describe, operands))
        if not all(context.catalog.comparison_type(*pair) for pair in combinations(infos, 2)):
            return None
        compared = tuple(info.type for info in infos)
        found = [_comparison(bound, compared, condition.form, context) for side in sides for bound in side]
    except Fallback:  # A part has no type on its own.
        return None
    comparisons = [part for part, _ in filter(None, found)]
    if all(sides) and all(part and part[1] for part in found):
        return comparisons
    return [*comparisons, replace(condition, narrowed=True)] if comparisons else None


def _bounds(value: Expr, limit: Expr, is_upper: bool) -> list[_Bound]:
    """What follows for differences if `value` is at most `limit`, or at least."""
    if len(value.tables) < 2:
        return []
    norm, parts = _norm(value.tree) if is_upper else (Norm.NONE, [value.tree])
    return [
        _Bound(*difference, limit, side, norm)
        for difference in filter(None, map(_difference, parts))
        if limit.tables in ([], difference[0].tables, difference[1].tables)
        for side in ((is_upper,) if norm is Norm.NONE else (False, True))
    ]


def _norm(value: Tree) -> tuple[Norm, list[Tree]]:
    if inner := arguments_of(value, "abs", "@"):
        return Norm.MAGNITUDE, inner
    if (inner := arguments_of(value, "sqrt")) and (parts := _squared(inner[0])):
        return Norm.LENGTH, parts
    return (Norm.SQUARES, parts) if (parts := _squared(value)) else (Norm.NONE, [value])


def _squared(tree: Tree) -> list[Tree]:
    """What a sum of squares squares. Nothing if it is no such sum."""
    tree = trees.unbracketed(tree)
    sides = arguments_of(tree, "pow", "power", "^", "**")
    if type(tree) in (exp.Add, exp.Mul, exp.Pow):
        sides = [trees.unbracketed(tree.this), trees.unbracketed(tree.expression)]
    if type(tree) is exp.Add:
        left, right = map(_squared, sides)
        return left + right if left and right else []
    if len(sides) != 2 or sides[1] != (sides[0] if type(tree) is exp.Mul else trees.number(2)):
        return []
    return arguments_of(sides[0], "abs") or sides[:1]


def _difference(tree: Tree) -> tuple[Expr, Expr, str] | None:
    """The values of two tables that it subtracts, and the unit in which it counts."""
    unit = ""
    if len(inner := arguments_of(tree, "epoch")) == 1:
        unit, tree = "epoch", inner[0]
    elif (
        (inner := arguments_of(tree, "date_part"))
        and inner[0].is_string
        and trees.fold(inner[0].name) == "epoch"
    ):
        unit, tree = "epoch", inner[1]
    elif type(tree) is exp.Extract and trees.fold(tree.this.name) == "epoch":
        unit, tree = "epoch", trees.unbracketed(tree.expression)
    if type(tree) is exp.Sub:
        x, y = Expr(tree.this), Expr(tree.expression)
    elif not unit and len(inner := arguments_of(tree, "date_diff", "datediff")) == 3 and inner[0].is_string:
        unit, y, x = f"{trees.fold(inner[0].name).removesuffix('s')}s", Expr(inner[1]), Expr(inner[2])
    else:
        return None
    return (x, y, unit) if len(x.tables) == len(y.tables) == 1 and x.tables != y.tables else None


def _comparison(
    bound: _Bound, compared: tuple[exp.DataType, ...], form: type, context: Context
) -> tuple[Condition, bool] | None:
    """One that the bound implies, and whether it implies the bound too."""
    x, y, unit, limit, is_upper, norm = bound
    is_negated = norm is not Norm.NONE and not is_upper
    if limit.tables == x.tables:  # Then y - x is bounded from the other side.
        x, y, is_upper, is_negated = y, x, not is_upper, not is_negated
    # The catalog's answers outlive this translation, so they must hold none of its columns.
    parts = {trees.column(f"cq_band{place}"): expr for place, expr in enumerate((x, y, limit))}
    terms = [Term(name if e.columns else e.tree, context.describe(e).type) for name, e in parts.items()]
    edge = context.catalog.band_edge(
        Band(terms[0], terms[1], unit, terms[2], is_upper, is_negated, norm, compared)
    )
    if edge is None:
        return None

    def bound_column(node: Tree) -> Tree | None:
        return trees.operand(parts[node].tree) if type(node) is exp.Column and node in parts else None

    value, end = (Expr(trees.rewritten(side, bound_column)) for side in (edge.value, edge.limit))
    column, name = context.column_of(end), context.column_of(y).info.name
    column.info = column.info._replace(name=f"({'upper' if is_upper else 'lower'} edge from {name})")
    left, right = (value, column.expr) if is_upper else (column.expr, value)
    return comparison(left, exp.LT if edge.is_exact and form is exp.LT else exp.LTE, right), edge.is_exact
