"""Gives a FULL JOIN's USING columns and coalesced keys, which have the value of whichever side is there."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Block, Column, Condition, Expr, is_integer
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback


def merge_using_columns(
    pairs: dict[Column, Column], every: list[Column], context: Context
) -> dict[Column, Column]:
    """A new column for each left one in `pairs`. Only a block's `values` give it a value.

    The engine coalesces the namesakes of earlier USING clauses too, which are among `every`. So this is
    safe when they have one type whose equal values are identical, or are just two integers.
    """
    merged = {}
    for mine, theirs in pairs.items():
        name = trees.fold(mine.info.name)
        namesakes = [column for column in every if trees.fold(column.info.name) == name]
        types = {column.type for column in (mine, theirs, *namesakes)}
        are_alike = len(types) == 1 or (len(namesakes) == 2 and all(map(is_integer, types)))
        if not are_alike or not all(column.info.exact for column in (mine, theirs, *namesakes)):
            raise Fallback("a FULL JOIN with USING on columns whose equal values can differ")
        source = trees.select([trees.call("coalesce", *(trees.cast(exp.Null(), t) for t in types))])
        (info,) = context.columns(source, "a FULL JOIN with USING on a type that has no name")
        (merged[mine],) = context.table("", source, [info._replace(name=mine.info.name)]).columns
    return merged


def merge_equated_columns(
    on: list[Condition], left: Collection[Column], right: Collection[Column], context: Context
) -> dict[tuple[Column, Column], Column]:
    """A new column for each left and right one that `on` equates, if equal values of them are identical."""
    equated = [[side.column for side in part.operands] for part in on if part.form is exp.EQ]
    merged = {}
    for mine, theirs in (pair for sides in equated for pair in (sides, sides[::-1])):
        if mine and theirs and mine in left and theirs in right and mine.info[1:] == theirs.info[1:]:
            source = trees.select([trees.cast(exp.Null(), mine.type)])
            (merged[mine, theirs],) = context.table("", source, [mine.info]).columns
    return {pair: column for pair, column in merged.items() if column.info.exact}


def taking(block: Block, sides: dict[Column, Column]) -> Block:
    """The block with each merged column taken from one side's."""
    values = dict(block.values)
    for merged, side in sides.items():
        value = values.get(side, side.expr)
        if isinstance(value, Expr) and side.type != merged.type:
            value = Expr(trees.cast(value.tree, merged.type))
        values[merged] = value
    return replace(block, values=values)
