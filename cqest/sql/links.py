"""Decides how cqest can check a condition that reads several tables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlglot import exp

from cqest.model.query import TESTED
from cqest.sql import trees
from cqest.sql.blocks import (
    COMPARISONS,
    EQUALITIES,
    NULL_REJECTING,
    Column,
    Condition,
    Expr,
    Table,
    are_alike,
)
from cqest.sql.comparisons.split_bands import split_band
from cqest.sql.comparisons.split_between import split_between
from cqest.sql.context import Context
from cqest.sql.trees import Tree

_FLOATS = (exp.DType.FLOAT, exp.DType.DOUBLE)


class Link(NamedTuple):
    """A comparison between columns of two tables, made in the type `type`."""

    form: type
    left: Column
    right: Column
    type: exp.DataType

    @property
    def is_transitive(self) -> bool:
        return are_alike(self.left.type, self.right.type) and not (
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


@dataclass
class Conditions:
    """Those of a block, by how they are checked. A table's `filters` read no other table."""

    filters: dict[Table, list[Expr]]
    equalities: list[Link] = field(default_factory=list)
    orders: list[tuple[Link, Condition]] = field(default_factory=list)
    predicates: list[Condition] = field(default_factory=list)

    def add(self, condition: Condition, context: Context) -> None:
        tables = condition.expr.tables
        if len(tables) < 2:
            self.filters[(tables or list(self.filters))[0]].append(condition.expr)
        elif (link := as_link(condition, context)) is None:
            self.predicates.append(condition)
        elif link.form in EQUALITIES:
            self.equalities.append(link)
        else:
            self.orders.append((link, condition))


class Unmatched(NamedTuple):
    """A NOT EXISTS: the conditions among its own tables, and its links to outer ones.

    The outer column of an equality is on its left. The `inner` predicates may read outer tables too.
    """

    inner: Conditions
    equalities: list[Link]
    orders: list[tuple[Link, Condition]]

    @property
    def is_lookup(self) -> bool:
        return len(self.inner.filters) == 1 and not (self.orders or self.inner.predicates)


def as_absence(condition: Condition, context: Context) -> Unmatched | None:
    """None if a search for matches would have to test every pair of rows that the equalities leave."""
    if condition.absent is None:
        return None
    own = condition.absent.tables
    found = Unmatched(Conditions({table: [] for table in own}), [], [])
    required: dict[Table, list[Tree]] = {}
    for part in (
        part for written in condition.absent.conditions for part in as_comparisons(written, context)
    ):
        tables = part.expr.tables
        outer = [table for table in tables if table not in own]
        if len(tables) == len(outer) == 1:
            required.setdefault(outer[0], []).append(part.expr.tree)
        elif len(tables) > 1 and (link := as_link(part, context)) and len(outer) == 1:
            value = link.right if link.left.table in own else link.left
            if link.form in EQUALITIES:
                found.equalities.append(
                    link if value is link.left else link._replace(left=value, right=link.left)
                )
                continue
            found.orders.append((link, part))
            if link.form in NULL_REJECTING:  # The outer row stays, so its variable must keep its NULLs.
                required.setdefault(outer[0], []).append(trees.is_not_null(value.expr.tree))
        elif len(tables) < 2 or (link and not outer) or (part.narrowed and not obstacle(part, context)):
            found.inner.add(part, context)
        else:
            return None
    for tests in required.values():
        holds = context.column_of(Expr(trees.is_true(trees.all_of(dict.fromkeys(tests)))))
        found.equalities.append(Link(exp.EQ, holds, context.column_of(Expr(exp.true()), own[0]), holds.type))
    return found


def as_comparisons(condition: Condition, context: Context) -> list[Condition]:
    """Conditions that together mean the same, with a band or a BETWEEN across tables as comparisons."""
    return split_band(condition, context) or split_between(condition, context)


def only_tested(conditions: Iterable[Condition], context: Context) -> str:
    """Why the engine's search for rows that meet these conditions may be slow."""
    parts = (part for c in conditions if len(c.expr.tables) > 1 for part in as_comparisons(c, context))
    texts = [context.in_words(part.expr) for part in parts if not (part.narrowed or as_link(part, context))]
    return f"a search for matches by {' and '.join(texts) or 'a condition'}{TESTED}"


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
    return all(side.exact or side.type.this in _FLOATS for side in (a, b)) and are_alike(a.type, b.type)


def _compares_two_tables(condition: Condition) -> bool:
    return (
        condition.form in COMPARISONS
        and len(condition.expr.tables) == 2
        and all(len(operand.tables) == 1 for operand in condition.operands)
    )
