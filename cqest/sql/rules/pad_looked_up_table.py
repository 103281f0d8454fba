"""Turns a LEFT JOIN on keys into an inner join with a padded table, so that it makes no more branches."""

from __future__ import annotations

from sqlglot import exp

from cqest.model.query import KEY, KEYS, Padding
from cqest.sql import trees
from cqest.sql.blocks import EQUALITIES, Block, Column, Condition, Expr, Table, all_of, comparison
from cqest.sql.context import Context
from cqest.sql.trees import Tree


def pad_looked_up_table(
    left: Block, right: Table, on: list[Condition], fallback: str | None, context: Context
) -> Block | None:
    """Safe when `on` only filters `right`, and equates it with exact columns of one left table.

    `left` joins its own distinct keys LEFT JOIN `right`, which is no larger than the two tables.
    """
    on = [condition.substitute(left.values) for condition in on]
    keys = list(dict.fromkeys(c for part in on for c in part.expr.columns if c.table is not right))
    owners = {key.table for key in keys}
    if len(owners) != 1 or not owners.issubset(left.tables) or keys[0].table.fallback:
        return None
    if not all(key.info.exact for key in keys) or not all(_is_key_lookup(part, right) for part in on):
        return None
    names = {key: trees.column(KEY.format(index), KEYS) for index, key in enumerate(keys)}

    def spell(column: Column) -> Tree:
        return names.get(column) or column.over("cq_right")

    columns = [*keys, *right.columns]
    join = exp.Join(this=right.item("cq_right"), side="LEFT", on=Expr(all_of(on)).spelled(spell))
    source = trees.select(map(spell, columns), [trees.from_item(_key_values(keys, context), KEYS), join])
    padded = context.table(right.name, source, [column.info for column in columns], fallback)
    equal = [[side.column for side in part.operands] for part in on if part.form in EQUALITIES]
    partners = {a: b for pair in equal for a, b in (pair, pair[::-1]) if b in right.columns}
    stored = tuple(
        c.name if c and not right.computes else None for c in (*map(partners.get, keys), *right.columns)
    )
    padded.padding = Padding(tuple(source.expressions), join, len(keys), right.atom_source(), stored)
    copies, own = padded.columns[: len(keys)], padded.columns[len(keys) :]
    rejoin = [comparison(key.expr, exp.NullSafeEQ, copy.expr) for key, copy in zip(keys, copies, strict=True)]
    context.unpadded.update(zip(own, right.columns, strict=True))
    values = {old: new.expr for old, new in zip(right.columns, own, strict=True)}
    return left.times(Block((padded,), tuple(rejoin), values=values))


def _key_values(keys: list[Column], context: Context) -> Tree:
    """Every value of the keys, once. More do no harm, so no LEFT JOIN has to run the one before it."""
    is_padded = all(key in context.unpadded for key in keys)
    keys = [context.unpadded[key] for key in keys] if is_padded else keys
    listed = [trees.aliased(key.over("cq_left"), KEY.format(index)) for index, key in enumerate(keys)]
    values = trees.select(listed, [keys[0].table.item("cq_left")], distinct=True)
    nulls = trees.select([exp.Null() for _ in keys])
    return exp.Union(this=values, expression=nulls, distinct=True) if is_padded else values


def _is_key_lookup(condition: Condition, right: Table) -> bool:
    if condition.expr.subqueries:
        return False
    if condition.expr.tables in ([], [right]):
        return True
    if condition.form not in EQUALITIES:
        return False
    first, second = condition.operands
    key, other = (second, first) if right in first.tables else (first, second)
    return key.column is not None and other.tables == [right] and key.column.table is not right
