"""Turns `x IN (a, b)` across tables into the OR that it is, whose equalities can be joins."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Expr, is_integer
from cqest.sql.context import Context
from cqest.sql.syntax.limits import MAX_BRANCHES
from cqest.sql.trees import Tree


def in_list_as_or(condition: Tree, context: Context) -> Tree:
    """IN casts all its values to one type, so this is safe if they have one already, or are integers."""
    negated = type(condition) is exp.Not
    test = trees.unbracketed(condition.this) if negated else condition
    if type(test) is not exp.In or not 0 < len(test.expressions) < MAX_BRANCHES:
        return condition
    if all(type(member) is exp.Literal for member in test.expressions) or len(Expr(test).tables) < 2:
        return condition
    values = [Expr(value) for value in (test.this, *test.expressions)]
    if any(value.subqueries for value in values):
        return condition
    kinds = list(map(context.describe, values))
    types = {kind.type for kind in kinds}
    if not all(kind.ordered for kind in kinds) or (len(types) > 1 and not all(map(is_integer, types))):
        return condition
    each = [trees.binary(test.this, exp.NEQ if negated else exp.EQ, member) for member in test.expressions]
    return trees.all_of(each) if negated else trees.any_of(each)
