"""Spells a test across tables as plain comparisons under AND and OR, which can be joins and ranges."""

from __future__ import annotations

from itertools import product

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import EQUALITIES, Condition, Expr, all_of, are_alike
from cqest.sql.comparisons.split_between import split_between
from cqest.sql.context import Context
from cqest.sql.links import compare_alike
from cqest.sql.syntax.calls import arguments_of
from cqest.sql.syntax.clauses import row_fields
from cqest.sql.syntax.limits import MAX_BRANCHES
from cqest.sql.syntax.lists import list_test
from cqest.sql.trees import Tree

_OPPOSITES: dict[type, type[exp.Binary]] = {exp.EQ: exp.NEQ, exp.NullSafeEQ: exp.NullSafeNEQ, exp.LT: exp.LTE}
_OPPOSITES |= {opposite: form for form, opposite in _OPPOSITES.items()}


def plain_comparisons(test: Tree, context: Context) -> Tree:
    """Safe where only TRUE passes: the result is true for the same rows. It is `test` if no rule applies."""

    def plain(tree: Tree) -> Tree:
        return plain_comparisons(tree, context)

    kind = type(test)
    if kind is exp.And or kind is exp.Or:
        return trees.with_terms(test, plain)
    if kind in (exp.Is, exp.EQ) and test.expression == exp.true() and not test.args.get("negate"):
        inner = trees.unbracketed(test.this)
        return plain(inner) if isinstance(inner, exp.Predicate | exp.Connector) or list_test(inner) else test
    if kind is exp.Not:
        return plain(opposite) if (opposite := _opposite(trees.unbracketed(test.this), context)) else test
    if kind is exp.In:
        return _as_or(test, context) or test
    if kind in EQUALITIES:
        return _by_fields(test, context) or test
    return _without_extremes(test, context) or test


def _opposite(test: Tree, context: Context) -> Tree | None:
    """What is true just where the test is false. Comparisons are of a total order, with NaN at its top."""
    condition, kind = Condition(Expr(test)), type(test)
    if len(condition.expr.tables) < 2:
        return None
    if kind is exp.And or kind is exp.Or:
        terms = list(map(trees.negation, trees.terms(test, kind)))
        return trees.any_of(terms) if kind is exp.And else trees.all_of(terms)
    if condition.form in _OPPOSITES and all(context.describe(side).ordered for side in condition.operands):
        left, right = condition.operands
        return trees.binary(right.tree, _OPPOSITES[condition.form], left.tree)
    if len(parts := split_between(condition, context)) > 1:
        return trees.negation(all_of(parts))
    return trees.negation(options) if kind is exp.In and (options := _as_or(test, context)) else None


def _as_or(test: exp.In, context: Context) -> Tree | None:
    """IN casts all its values to one type, so they must have one already."""
    is_filter = type(test.this) is exp.Column and all(type(m) is exp.Literal for m in test.expressions)
    if is_filter or not 0 < len(test.expressions) < MAX_BRANCHES or len(Expr(test).tables) < 2:
        return None
    if not _have_one_type([Expr(value) for value in (test.this, *test.expressions)], context):
        return None
    return trees.any_of(trees.binary(test.this, exp.EQ, member) for member in test.expressions)


def _by_fields(test: Tree, context: Context) -> Tree | None:
    """Each pair of fields must compare alike inside a row and outside. Inside one, NULLs match."""
    left, right = row_fields(test.this), row_fields(test.expression)
    pairs = list(zip(left, right, strict=False))
    if len(left) == len(right) > 1 and all(compare_alike(Expr(a), Expr(b), context) for a, b in pairs):
        return trees.all_of(trees.binary(a, exp.NullSafeEQ, b) for a, b in pairs)
    return None


def _without_extremes(test: Tree, context: Context) -> Tree | None:
    """`greatest(a, b) < least(c, d)` compares each pair, but skips NULLs: rows with one keep that test."""
    if type(test) not in (exp.LT, exp.LTE, exp.GT, exp.GTE) or type(test.this) is not exp.Anonymous:
        return None
    condition = Condition(Expr(test))
    if len(condition.operands) != 2:
        return None
    lows, highs = map(arguments_of, (side.tree for side in condition.operands), ("greatest", "least"))
    values = list(map(Expr, lows + highs))
    if len(condition.expr.tables) != 2 or not (lows and highs) or any(len(v.tables) > 1 for v in values):
        return None
    if len(values) > 4 or not all(v.tables for v in values) or not _have_one_type(values, context):
        return None
    each = trees.all_of(trees.binary(low, condition.form, high) for low, high in product(lows, highs))
    nulls = ([trees.is_null(v.tree) for v in values if table in v.tables] for table in condition.expr.tables)
    return trees.any_of([each, *(trees.all_of([trees.any_of(tests), test]) for tests in nulls)])


def _have_one_type(values: list[Expr], context: Context) -> bool:
    """A scalar type without a collation, or else integers."""
    if any(value.subqueries for value in values):
        return False
    kinds = list(map(context.describe, values))
    return all(kind.ordered for kind in kinds) and are_alike(*(kind.type for kind in kinds))
