"""Decides how cqest can check a condition that reads several tables."""

from __future__ import annotations

from typing import NamedTuple

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import COMPARISONS, EQUALITIES, Column, Condition, Expr, Table, is_integer
from cqest.sql.context import Context


class Link(NamedTuple):
    """A comparison between columns of two tables, made in the type `type`."""

    form: type
    left: Column
    right: Column
    type: exp.DataType

    @property
    def is_transitive(self) -> bool:
        return _same_or_integers(self.left.type, self.right.type) and not (
            self.left.info.collated or self.right.info.collated
        )


def as_link(condition: Condition, context: Context) -> Link | None:
    if not _compares_two_tables(condition):
        return None
    left, right = map(context.column_of, condition.operands)
    type_ = context.catalog.comparison_type(left.info, right.info)
    if type_ is None:
        return None
    if condition.form not in EQUALITIES:
        has_text = any(side.this is exp.DType.VARCHAR for side in (type_, left.type, right.type))
        if (has_text and left.type != right.type) or not (left.info.ordered and right.info.ordered):
            return None
    return Link(condition.form, left, right, type_)


def as_absence(condition: Condition, context: Context) -> tuple[Table, list[Link], list[Condition]] | None:
    """A NOT EXISTS as its table, equalities with that table on their right, and filters on it."""
    if condition.absent is None:
        return None
    (table,), links, filters = condition.absent.tables, [], []
    for part in condition.absent.conditions:
        tables = part.expr.tables
        if tables in ([], [table]):
            filters.append(part)
        elif len(tables) == 1:
            holds = context.column_of(Expr(trees.is_true(part.expr.tree)))
            links.append(Link(exp.EQ, holds, context.column_of(Expr(exp.true()), table), holds.type))
        elif table in tables and part.form in EQUALITIES and (link := as_link(part, context)):
            links.append(
                link if link.right.table is table else link._replace(left=link.right, right=link.left)
            )
        else:
            return None
    return table, links, filters


def obstacle(condition: Condition, context: Context) -> str | None:
    """Why cqest cannot check the condition, if it cannot."""
    if len(condition.expr.tables) < 2 or as_link(condition, context) or as_absence(condition, context):
        return None
    if condition.expr.subqueries:
        return "a subquery that reads several of the outer tables"
    if any(column.info.collated for column in condition.expr.columns):
        return "a condition across tables that involves a collation"
    if condition.form in EQUALITIES and _compares_two_tables(condition):
        left, right = (trees.type_name(context.describe(operand).type) for operand in condition.operands)
        return f"a join of {left} with {right}"
    return None


def compare_alike(left: Expr, right: Expr, context: Context) -> bool:
    """Whether two values compare inside a row just as they do on their own."""
    if not left.columns or not right.columns:
        return False
    a, b = context.describe(left), context.describe(right)
    return a.exact and b.exact and _same_or_integers(a.type, b.type)


def _same_or_integers(left: exp.DataType, right: exp.DataType) -> bool:
    return left == right or (is_integer(left) and is_integer(right))


def _compares_two_tables(condition: Condition) -> bool:
    return (
        condition.form in COMPARISONS
        and len(condition.expr.tables) == 2
        and all(len(operand.tables) == 1 for operand in condition.operands)
    )
