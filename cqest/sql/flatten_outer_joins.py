"""Turns a LEFT JOIN into inner joins: with one padded table if it can, or else into two branches."""

from __future__ import annotations

from dataclasses import replace

from cqest.model.query import ROW
from cqest.sql.blocks import (
    MAX_BRANCHES,
    Block,
    Column,
    Condition,
    Expr,
    Subquery,
    Table,
    Unflattenable,
    all_of,
)
from cqest.sql.context import Context
from cqest.sql.flatten_semi_joins import SemiJoin, flatten_semi_join
from cqest.sql.links import EQUALITIES, NULL_REJECTING
from cqest.sql.read_conditions import comparison
from cqest.sql.read_sources import Source
from cqest.sql.value_types import is_exact


def flatten_left_join(
    left: list[Block], right: Source, on: list[Condition], text: str, context: Context
) -> list[Block]:
    """Safe when the join reads nothing from outside itself.

    Its rows are those of the inner join, and the left rows that have no match, padded with NULLs.
    """
    blocks = []
    for block in left:
        if padded := _padded(block, right, on, context):
            blocks.append(padded)
            continue
        matched = [block.times(part).where(on) for part in right.blocks]
        no_match = SemiJoin([part.where(on) for part in right.blocks], True, text)
        unmatched = flatten_semi_join(block, no_match, context)
        nulls = {column: _null(column, context) for column in right.scope.all_columns()}
        for part in (*matched, replace(unmatched, values={**unmatched.values, **nulls})):
            own = set(part.tables)
            if not all(own.issuperset(condition.expr.tables) for condition in part.conditions):
                raise Unflattenable("an outer join that reads the enclosing query")
            blocks.append(part)
    if len(blocks) > MAX_BRANCHES:
        raise Unflattenable(f"outer joins that make more than {MAX_BRANCHES} branches")
    return blocks


def drop_empty_branches(blocks: list[Block]) -> list[Block]:
    """Drops a padded branch whose NULLs are compared, and a matched one whose key must be NULL."""
    if len(blocks) == 1:
        return blocks
    possible = [block for block in blocks if not _is_empty(block)] or blocks[:1]
    return [
        replace(
            block, conditions=tuple(c for c in block.conditions if c.form != "null" or not c.operands[0].null)
        )
        for block in possible
    ]


def _is_empty(block: Block) -> bool:
    compared = {operand for c in block.conditions if c.form in NULL_REJECTING for operand in c.operands}
    missing = (c.operands[0] for c in block.conditions if c.form == "null")
    return any(operand.null for operand in compared) or not compared.isdisjoint(missing)


def _null(column: Column, context: Context) -> Expr:
    cast = f"CAST(NULL AS {column.type})"
    if not column.collated and (is_exact(column) or context.lookups.columns(f"SELECT {cast}")):
        return Expr((cast,), null=True)
    # No cast gives a collation, and some types have no name.
    return Expr((f"(SELECT {column.sql()} FROM {column.table.item(ROW)} LIMIT 0)", Subquery()), null=True)


def _padded(left: Block, right: Source, on: list[Condition], context: Context) -> Block | None:
    """Joins `left` to its own distinct keys LEFT JOIN `right`, which is no larger than the two tables."""
    table = right.table
    if table is None or len(right.blocks) > 1 or len(right.blocks[0].tables) > 1:
        return None
    on = [condition.substitute(left.values) for condition in on]
    keys = list(dict.fromkeys(c for part in on for c in part.expr.columns if c.table is not table))
    owners = {key.table for key in keys}
    if len(owners) != 1 or not owners.issubset(left.tables) or keys[0].table.fallback:
        return None
    if not all(map(is_exact, keys)) or not all(_is_key_lookup(part, table) for part in on):
        return None
    joined = {column for part in on if table in part.expr.tables for column in part.expr.columns}
    if not joined.issuperset(keys):
        return None  # A key that only filters the left side would repeat the right side's rows.
    names = {key: f"cq_keys.cq_k{index}" for index, key in enumerate(keys)}
    columns = ", ".join([*names.values(), *(column.sql("cq_right") for column in table.columns)])
    padded = Table(
        table.name,
        f"(SELECT {columns} FROM ({_key_values(keys, context)}) AS cq_keys "
        f"LEFT JOIN {table.item('cq_right')} "
        f"ON {all_of(on).render(lambda column: names.get(column) or column.sql('cq_right'))})",
        [column.info for column in (*keys, *table.columns)],
        renamed=True,
        fallback=right.blocks[0].fallback,
    )
    own = [Expr((column,)) for column in padded.columns]
    rejoin = [comparison(Expr((key,)), "same", copy, key.label) for key, copy in zip(keys, own, strict=False)]
    context.unpadded.update(zip(padded.columns[len(keys) :], table.columns, strict=True))
    values = dict(zip(table.columns, own[len(keys) :], strict=True))
    return left.times(Block((padded,), tuple(rejoin), values=values))


def _key_values(keys: list[Column], context: Context) -> str:
    """Every value of the keys, once. More do no harm, so no LEFT JOIN has to run the one before it."""
    is_padded = all(key in context.unpadded for key in keys)
    keys = [context.unpadded[key] for key in keys] if is_padded else keys
    listed = ", ".join(f"{key.sql()} AS cq_k{index}" for index, key in enumerate(keys))
    nulls = f" UNION SELECT {', '.join(['NULL'] * len(keys))}" if is_padded else ""
    return f"SELECT DISTINCT {listed} FROM {keys[0].table.item(ROW)}{nulls}"


def _is_key_lookup(condition: Condition, right: Table) -> bool:
    """A filter on the right table, or an equality of it with a left column."""
    if condition.expr.subqueries:
        return False
    if condition.expr.tables in ([], [right]):
        return True
    if condition.form not in EQUALITIES:
        return False
    first, second = condition.operands
    key, other = (second, first) if right in first.tables else (first, second)
    return key.column is not None and other.tables == [right] and key.column.table is not right
