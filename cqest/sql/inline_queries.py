"""Puts the tables of a view, a CTE or a subquery in the place of its name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from cqest.sql.blocks import Block, Column, Expr, Table, Unflattenable, Withheld
from cqest.sql.context import Context, Environment, Need
from cqest.sql.flatten_semi_joins import sealed
from cqest.sql.text import Span
from cqest.sql.value_types import Typed, is_exact


class Usage(NamedTuple):
    """Whether a SELECT ignores repeated rows of a FROM item, and whether it has no other item."""

    as_set: bool
    alone: bool


def inline_query(table: Table, item: Span, body: Span, environment: Environment, usage: Usage) -> list[Block]:
    """Blocks whose `values` give the columns of `table`, or else `table` itself, marked as a fallback."""
    context = environment.context
    try:
        if item in context.opaque:
            raise Unflattenable(context.opaque[item])
        blocks = context.flatten(body, environment, Need.ROWS, None)
        blocks = [with_types(block, table.columns, context) for block in blocks]
        if not usage.as_set and not usage.alone and any(block.group for block in blocks):
            raise Unflattenable("a UNION that is joined without DISTINCT")
    except Unflattenable as error:
        is_literal = body[0].key == "values" and body.names.isdisjoint(("select", "from"))
        context.opaque[item] = error.reason
        table.fallback = None if is_literal else error.reason
        return [Block((table,))]
    if _is_scan(blocks) and not table.source.startswith("("):
        table.fallback = blocks[0].fallback  # A view of one table is read by its name.
        return [Block((table,))]
    if table.name:
        inner = list(dict.fromkeys(inner for block in blocks for inner in block.tables))
        alone = all(len(block.tables) == 1 for block in blocks)
        for part in inner:
            part.name = table.name if alone else f"{table.name}.{part.name}"
    return [_as_source(block, table, item, usage) for block in blocks]


def with_types(block: Block, columns: Sequence[Typed], context: Context) -> Block:
    """Checks the outputs against DuckDB's own binding of the query."""
    if len(block.outputs) != len(columns):
        raise Unflattenable("an unfamiliar SELECT list")
    outputs = []
    for output, column in zip(block.outputs, columns, strict=True):
        if isinstance(output, Expr) and not output.null:
            if not output.columns:
                # A literal adapts to what it meets, and a column does not.
                output = Expr.of("CAST(", output, f" AS {column.type})")
            try:
                if context.describe(output)[1:] != (column.type, column.collated):
                    output = Withheld("an output whose type depends on how it is written")
            except Unflattenable as error:
                output = Withheld(error.reason)
        outputs.append(output)
    return replace(block, outputs=tuple(outputs))


def _is_scan(blocks: list[Block]) -> bool:
    block = blocks[0]
    plain = all(isinstance(output, Expr) for output in block.outputs)
    return len(blocks) == 1 and len(block.tables) == 1 and not block.hidden and plain


def _as_source(block: Block, table: Table, item: Span, usage: Usage) -> Block:
    inexact = {key for key in block.keys if not is_exact(key)}
    values: dict[Column, Expr | Withheld] = {}
    for column, output in zip(table.columns, block.outputs, strict=True):
        if isinstance(output, Withheld):
            output = Withheld(output.reason, item)
        elif not inexact.isdisjoint(output.columns):
            # Which of the equal values DISTINCT keeps, such as 0.0 or -0.0, is up to DuckDB.
            output = Withheld(f"the use of a DISTINCT {column.type} whose equal values can differ", item)
        values[column] = output
    block = replace(block, conditions=tuple(map(sealed, block.conditions)), values=values, outputs=())
    return replace(block, hidden=frozenset(), keys=(), group=None) if usage.as_set else block
