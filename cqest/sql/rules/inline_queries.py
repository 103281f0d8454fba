"""Puts the tables of a view, a CTE or a subquery in the place of its name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Block, Column, Expr, Table, Withheld, sealed
from cqest.sql.catalog import ColumnInfo
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.trees import Tree


class Usage(NamedTuple):
    """Whether a SELECT ignores repeated rows of a FROM item, and whether it has no other item."""

    as_set: bool
    alone: bool


def inline_query(
    table: Table, item: Tree, blocks: list[Block], usage: Usage, context: Context
) -> list[Block]:
    """Blocks whose `values` give the columns of `table`, the FROM item `item`, from those of its query.

    Safe unless the query is a UNION whose merged rows are then joined and counted.
    """
    blocks = [with_types(block, [column.info for column in table.columns], context) for block in blocks]
    if not usage.as_set and not usage.alone and any(block.group for block in blocks):
        raise Fallback("a UNION that is joined without DISTINCT")
    if _is_scan(blocks) and type(table.source) is exp.Table:
        table.fallback = blocks[0].fallback  # A view of one table is read by its name.
        stored = (isinstance(o, Expr) and o.column and not o.column.value for o in blocks[0].outputs)
        table.computes = blocks[0].tables[0].computes or not all(stored)
        if blocks[0].tables[0] in context.endless:
            context.endless.add(table)
        return [Block((table,))]
    if table.name:
        alone = all(len(block.tables) == 1 for block in blocks)
        for part in dict.fromkeys(inner for block in blocks for inner in block.tables):
            part.name = table.name if alone else f"{table.name}.{part.name}"
    return [_as_source(block, table, item, usage) for block in blocks]


def with_types(block: Block, columns: Sequence[ColumnInfo], context: Context) -> Block:
    """Checks the outputs against the engine's own binding of the query."""
    if len(block.outputs) != len(columns):
        raise Fallback("an unfamiliar SELECT list")
    outputs = []
    for output, column in zip(block.outputs, columns, strict=True):
        if isinstance(output, Expr) and not output.is_padding:
            if not output.columns:  # A literal adapts to what it meets, and a column does not.
                output = Expr(trees.cast(output.tree, column.type))
            try:
                if context.describe(output)[1:] != column[1:]:
                    output = Withheld("an output whose type depends on how it is written")
            except Fallback as error:
                output = Withheld(error.reason)
        outputs.append(output)
    return replace(block, outputs=tuple(outputs))


def _is_scan(blocks: list[Block]) -> bool:
    block = blocks[0]
    plain = all(isinstance(output, Expr) for output in block.outputs)
    return len(blocks) == 1 and block.is_one_scan and not block.hidden and plain


def _as_source(block: Block, table: Table, item: Tree, usage: Usage) -> Block:
    inexact = {key for key in block.keys if not key.info.exact}
    values: dict[Column, Expr | Withheld] = {}
    for column, output in zip(table.columns, block.outputs, strict=True):
        if isinstance(output, Withheld):
            output = Withheld(output.reason, item)
        elif not inexact.isdisjoint(output.columns):
            # Which of the equal values DISTINCT keeps, such as 0.0 or -0.0, is up to the engine.
            type_ = trees.type_name(column.type)
            reason = f"the use of a DISTINCT {type_} whose equal values can differ"
            output = Withheld(reason, item, _one_spelling(output))
        values[column] = output
    block = replace(block, conditions=sealed(block.conditions), values=values, outputs=())
    return replace(block, hidden=frozenset(), keys=(), group=None) if usage.as_set else block


def _one_spelling(output: Expr) -> Expr | None:
    """A float column without the signs of zero and NaN, which are all that equal floats differ in."""
    if not output.column or output.column.type.this not in (exp.DType.FLOAT, exp.DType.DOUBLE):
        return None
    value = output.tree
    is_signless = trees.any_of([trees.binary(value, exp.EQ, trees.number(0)), trees.call("isnan", value)])
    return Expr(trees.case(is_signless, trees.call("abs", value), value))
