"""Turns an OR across tables into branches, so that the equalities in it can be joins."""

from __future__ import annotations

from dataclasses import replace

from cqest.sql.blocks import MAX_BRANCHES, Block, Condition, Expr, Table, all_of
from cqest.sql.links import EQUALITIES

Option = tuple[Condition, ...]


def split_disjunctions(blocks: list[Block], as_set: bool) -> list[Block]:
    """Safe if DISTINCT follows (`as_set`). Otherwise each branch excludes the ones before it.

    Without DISTINCT an OR that holds no join stays whole, as one check is cheaper than several branches.
    """
    done: list[Block] = []
    pending = [factor_disjunctions(block) for block in reversed(blocks)]
    while pending:
        block = pending.pop()
        room = MAX_BRANCHES - len(done) - len(pending)
        for index, condition in enumerate(block.conditions):
            if condition.form != "or" or len(condition.expr.tables) < 2:
                continue
            options = _by_table(condition.options)
            joins = any(map(_is_join, (part for option in options for part in option)))
            if 1 < len(options) <= room and (as_set or joins):
                rest = block.conditions[:index] + block.conditions[index + 1 :]
                branches = options if as_set else _disjoint(options)
                pending += [replace(block, conditions=rest + branch) for branch in reversed(branches)]
                break
        else:
            done.append(block)
    return done


def factor_disjunctions(block: Block) -> Block:
    """`(p AND q) OR (p AND r)` becomes `p AND (q OR r)`."""
    if all(condition.form != "or" for condition in block.conditions):
        return block
    return replace(block, conditions=tuple(part for c in block.conditions for part in _factored(c)))


def _factored(condition: Condition) -> Option:
    if condition.form != "or" or len(condition.expr.tables) < 2:
        return (condition,)
    shared = set.intersection(*({part.expr for part in option} for option in condition.options))
    if not shared:
        return (condition,)
    common = tuple(part for part in condition.options[0] if part.expr in shared)
    rest = [tuple(part for part in option if part.expr not in shared) for option in condition.options]
    return (*common, _any_of(rest)) if all(rest) else common


def _any_of(options: list[Option]) -> Condition:
    pieces = [piece for option in options for piece in (" OR ", all_of(option))]
    return Condition(Expr.of(*pieces[1:]), " OR ".join(map(_text, options)), "or", options=tuple(options))


def _by_table(options: tuple[Option, ...]) -> list[Option]:
    """Options that read the same single table make one filter. Joins come last, to be excluded least."""
    single: dict[tuple[Table, ...], list[Option]] = {}
    several: list[Option] = []
    for option in options:
        tables = all_of(option).tables
        (single.setdefault(tuple(tables), []) if len(tables) < 2 else several).append(option)
    return [same[0] if len(same) == 1 else (_any_of(same),) for same in single.values()] + several


def _disjoint(options: list[Option]) -> list[Option]:
    failed = [Condition(Expr.of(all_of(o), " IS NOT TRUE"), f"({_text(o)}) IS NOT TRUE") for o in options]
    return [(*option, *failed[:index]) for index, option in enumerate(options)]


def _is_join(condition: Condition) -> bool:
    return condition.form in EQUALITIES and len(condition.expr.tables) > 1


def _text(option: Option) -> str:
    return " AND ".join(f"({part.text})" if part.form == "or" else part.text for part in option)
