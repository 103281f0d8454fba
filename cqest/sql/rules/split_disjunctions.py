"""Turns an OR across tables into branches, so that the comparisons in it can be joins and ranges."""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import EQUALITIES, Block, Condition, Expr, Table, all_of
from cqest.sql.rules.factor_disjunctions import Option, any_of, factor_disjunctions
from cqest.sql.syntax.limits import MAX_BRANCHES
from cqest.sql.syntax.lists import list_test


def split_disjunctions(blocks: list[Block], as_set: bool) -> list[Block]:
    """Safe if DISTINCT follows (`as_set`). Otherwise each branch excludes the ones before it.

    Without DISTINCT an OR that may pass many pairs stays whole, as a check is cheaper than branches.
    """
    done: list[Block] = []
    pending = [factor_disjunctions(block) for block in reversed(blocks)]
    while pending:
        block = pending.pop()
        room = MAX_BRANCHES - len(done) - len(pending)
        is_keyed = any(c.form in EQUALITIES and len(c.expr.tables) > 1 for c in block.conditions)
        for index, condition in enumerate(block.conditions):
            if len(condition.expr.tables) < 2 or condition.form is not exp.Or:
                continue
            options = _by_table(condition.options)
            bounds = max(sum(map(_bounds, option)) for option in options)
            if 1 < len(options) <= room and (as_set or bounds > is_keyed):
                rest = block.conditions[:index] + block.conditions[index + 1 :]
                branches = options if as_set else _disjoint(options)
                pending += [replace(block, conditions=rest + branch) for branch in reversed(branches)]
                break
        else:
            done.append(block)
    return done


def _by_table(options: list[Option]) -> list[Option]:
    """Options that read the same single table make one filter. Joins come last, to be excluded least."""
    single: dict[tuple[Table, ...], list[Option]] = {}
    several: list[Option] = []
    for option in options:
        tables = Expr(all_of(option)).tables
        (single.setdefault(tuple(tables), []) if len(tables) < 2 else several).append(option)
    return [same[0] if len(same) == 1 else (any_of(same),) for same in single.values()] + several


def _disjoint(options: list[Option]) -> list[Option]:
    failed = [Condition(Expr(trees.is_not_true(all_of(option)))) for option in options]
    return [(*option, *failed[:index]) for index, option in enumerate(options)]


def _bounds(condition: Condition) -> int:
    """From how many sides it may bound a row's partners. One is worth a branch only where no key joins."""
    if len(condition.expr.tables) < 2:
        return 0
    if condition.form in (*EQUALITIES, exp.Between) or list_test(condition.expr.tree):
        return 2
    is_order = condition.form in (exp.LT, exp.LTE)
    return max(len(side.tables) for side in condition.operands) if is_order else 0
