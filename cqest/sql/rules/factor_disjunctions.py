"""Takes out of an OR across tables what all its options have in common."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Block, Condition, Expr, all_of

Option = tuple[Condition, ...]


def factor_disjunctions(block: Block) -> Block:
    """`(p AND q) OR (p AND r)` becomes `p AND (q OR r)`, which is safe in three-valued logic too."""
    if all(type(condition.expr.tree) is not exp.Or for condition in block.conditions):
        return block
    parts = (factored(c) if len(c.expr.tables) > 1 else (c,) for c in block.conditions)
    return replace(block, conditions=tuple(chain.from_iterable(parts)))


def any_of(options: list[Option]) -> Condition:
    return Condition(Expr(trees.any_of(map(all_of, options))))


def factored(condition: Condition) -> Option:
    if condition.form is not exp.Or:
        return (condition,)
    shared = set.intersection(*({part.expr for part in option} for option in condition.options))
    if not shared:
        return (condition,)
    common = tuple(part for part in condition.options[0] if part.expr in shared)
    rest = [tuple(part for part in option if part.expr not in shared) for option in condition.options]
    return (*common, any_of(rest)) if all(rest) else common
