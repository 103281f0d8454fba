"""Decides how the engine can check a condition that reads several tables."""

from __future__ import annotations

from typing import NamedTuple

from cqest.sql.blocks import Column, Condition, Expr, Table
from cqest.sql.context import Context
from cqest.sql.value_types import comparison_type, is_ordered

EQUALITIES = ("=", "same")
NULL_REJECTING = ("=", "<>", "<", "<=")


class Link(NamedTuple):
    """A comparison between columns of two tables, made in the type `type`."""

    form: str
    left: Column
    right: Column
    type: str


def as_link(condition: Condition, context: Context) -> Link | None:
    if not _compares_two_tables(condition):
        return None
    left, right = (context.column_of(operand) for operand in condition.operands)
    type_ = comparison_type(left, right, context.lookups)
    if type_ is None:
        return None
    if condition.form not in EQUALITIES:
        changes_order = left.type != right.type and "VARCHAR" in (type_, left.type, right.type)
        if changes_order or not (is_ordered(left) and is_ordered(right)):
            return None
    return Link(condition.form, left, right, type_)


def as_absence(condition: Condition, context: Context) -> tuple[list[Link], list[Condition]] | None:
    """A NOT EXISTS as equalities, with its own table on their right, and filters on that table."""
    table = condition.table
    if table is None:
        return None
    links, filters = [], []
    for part in condition.options[0]:
        tables = part.expr.tables
        if tables in ([], [table]):
            filters.append(part)
        elif len(tables) == 1:
            holds = context.column_of(Expr.of(part.expr, " IS TRUE"))
            links.append(Link("=", holds, context.column_of(Expr(("true",)), table), "BOOLEAN"))
        elif table in tables and part.form in EQUALITIES and (link := as_link(part, context)):
            links.append(_facing(link, table))
        else:
            return None
    return links, filters


def obstacle(condition: Condition, context: Context) -> str | None:
    """Why the engine cannot check the condition, if it cannot."""
    if len(condition.expr.tables) < 2 or as_link(condition, context) or as_absence(condition, context):
        return None
    if condition.expr.subqueries:
        return "a subquery that reads several of the outer tables"
    if any(column.collated for column in condition.expr.columns):
        return "a condition across tables that involves a collation"
    if condition.form in EQUALITIES and _compares_two_tables(condition):
        left, right = (context.describe(operand).type for operand in condition.operands)
        return f"a join of {left} with {right}"
    return None


def _compares_two_tables(condition: Condition) -> bool:
    return (
        len(condition.operands) == 2
        and len(condition.expr.tables) == 2
        and all(len(operand.tables) == 1 for operand in condition.operands)
    )


def _facing(link: Link, table: Table) -> Link:
    return link if link.right.table is table else link._replace(left=link.right, right=link.left)
