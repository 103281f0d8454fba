"""Gives an operand of a UNION the columns and types of the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Block, Expr, Withheld, is_integer
from cqest.sql.catalog import ColumnInfo
from cqest.sql.fallback import Fallback


def align_union_operand(
    block: Block, columns: Sequence[ColumnInfo], result: Sequence[ColumnInfo], *, by_name: bool, is_pair: bool
) -> Block:
    """Safe when each value reaches the result by one cast, and no collation spreads between the operands."""
    if any(column.collated for column in (*columns, *result)):
        raise Fallback("a UNION with a collation")
    sources = _positions(columns, result) if by_name else range(len(result))
    outputs: list[Expr | Withheld] = []
    for source, wanted in zip(sources, result, strict=True):
        if source is None:
            outputs.append(Expr(trees.cast(exp.Null(), wanted.type)))
            continue
        output, type_ = block.outputs[source], columns[source].type
        if isinstance(output, Expr) and type_ != wanted.type:
            lossless = type_.this is exp.DType.NULL or (is_integer(type_) and is_integer(wanted.type))
            # In a longer chain a value may pass through other types, and nested values are not just cast.
            if not lossless and not (is_pair and wanted.ordered):
                raise Fallback(
                    f"a UNION that casts {trees.type_name(type_)} to {trees.type_name(wanted.type)}"
                )
            output = Expr(trees.cast(output.tree, wanted.type))
        outputs.append(output)
    return replace(block, outputs=tuple(outputs))


def _positions(columns: Sequence[ColumnInfo], result: Sequence[ColumnInfo]) -> list[int | None]:
    positions = {trees.fold(column.name): position for position, column in enumerate(columns)}
    names = [trees.fold(column.name) for column in result]
    if not positions.keys() <= set(names):
        raise Fallback("a UNION BY NAME of columns without names")
    return [positions.get(name) for name in names]
