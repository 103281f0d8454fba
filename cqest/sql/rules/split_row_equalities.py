"""Turns an equality of two rows into equalities of their fields, which can be joins."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import EQUALITIES, Expr
from cqest.sql.context import Context
from cqest.sql.links import compare_alike
from cqest.sql.syntax.clauses import row_fields
from cqest.sql.trees import Tree


def split_row_equalities(condition: Tree, context: Context) -> Tree:
    """Safe when each pair of fields compares alike inside a row and outside. Inside one, NULLs match."""
    if type(condition) not in EQUALITIES:
        return condition
    left, right = row_fields(condition.this), row_fields(condition.expression)
    if not len(left) == len(right) > 1:
        return condition
    pairs = list(zip(left, right, strict=True))
    if not all(compare_alike(Expr(a), Expr(b), context) for a, b in pairs):
        return condition
    return trees.all_of(trees.binary(a, exp.NullSafeEQ, b) for a, b in pairs)
