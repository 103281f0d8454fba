"""Flattens a chain of UNION and UNION ALL. An operand that cannot be flattened becomes one atom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from cqest.sql.blocks import Block, Expr, Table, Unflattenable, Withheld
from cqest.sql.catalog import ColumnInfo
from cqest.sql.context import Environment, Need
from cqest.sql.flatten_distinct import flatten_distinct
from cqest.sql.inline_queries import with_types
from cqest.sql.text import Span, fold
from cqest.sql.value_types import is_integer, is_ordered

_CORRELATED = "a UNION that reads the enclosing query"


def union_positions(query: Span) -> list[int]:
    """The UNIONs that apply last: EXCEPT takes in all before it, and INTERSECT binds more tightly."""
    last_except = max(query.find(("except",)), default=-1)
    return [position for position in query.find(("union",)) if position > last_except]


def flatten_union(query: Span, environment: Environment, need: Need) -> list[Block]:
    """Safe when each operand's values reach the result by one cast, and no collation spreads between them."""
    first, *rest = query.split_at(union_positions(query))
    operands, distinct_through, by_name = [first], 0, False
    for operand in rest:
        if operand[0].key != "all":
            distinct_through = len(operands) + 1
        operand = operand.cut(operand[0].key in ("all", "distinct"))
        by_name = by_name or operand[0].key == "by"
        operands.append(operand.cut(2 * (operand[0].key == "by")))
    if need is Need.ANY_ROW or (need is Need.COUNT and not distinct_through):
        return [block for operand in operands for block in _operand(operand, environment, need)]

    context = environment.context
    result = context.bind(environment.closed(query), _CORRELATED)
    is_pair = len(operands) == 2 and not any(operand[0].key == "(" for operand in operands)
    if by_name and len(operands) > 2:
        raise Unflattenable("a chain of unions with BY NAME")
    parts: list[list[Block]] = []
    for operand in operands:
        columns = context.bind(environment.closed(operand), _CORRELATED)
        if any(column.collated for column in (*columns, *result)):
            raise Unflattenable("a UNION with a collation")
        sources = _positions(columns, result) if by_name else range(len(result))
        blocks = [with_types(block, columns, context) for block in _operand(operand, environment, Need.ROWS)]
        is_merged = len(parts) < distinct_through
        withheld = [output for block in blocks for output in block.outputs if isinstance(output, Withheld)]
        if withheld and (is_merged or need is not Need.COUNT):
            blocks = [whole_query(operand, environment, withheld[0].reason)]
        parts.append([_coerced(block, columns, sources, result, is_pair) for block in blocks])
    merged = [block for part in parts[:distinct_through] for block in part]
    added = [block for part in parts[distinct_through:] for block in part]
    return (merged if need is Need.VALUE_SET else flatten_distinct(merged, context)) + added


def whole_query(query: Span, environment: Environment, reason: str) -> Block:
    """The query as it was written, as one atom."""
    sql = environment.closed(query)
    columns = environment.context.bind(sql, reason)
    table = Table("query", f"({sql})", columns, renamed=True, fallback=reason)
    return Block((table,), outputs=tuple(Expr((column,)) for column in table.columns))


def _operand(operand: Span, environment: Environment, need: Need) -> list[Block]:
    try:
        return environment.context.flatten(operand, environment, need, None)
    except Unflattenable as error:
        return [whole_query(operand, environment, error.reason)]


def _positions(columns: Sequence[ColumnInfo], result: Sequence[ColumnInfo]) -> list[int | None]:
    positions = {fold(column.name): position for position, column in enumerate(columns)}
    if not positions.keys() <= {fold(column.name) for column in result}:
        raise Unflattenable("a UNION BY NAME of columns without names")
    return [positions.get(fold(column.name)) for column in result]


def _coerced(
    block: Block,
    columns: Sequence[ColumnInfo],
    sources: Sequence[int | None],
    result: Sequence[ColumnInfo],
    is_pair: bool,
) -> Block:
    outputs: list[Expr | Withheld] = []
    for source, wanted in zip(sources, result, strict=True):
        output = Expr(("NULL",)) if source is None else block.outputs[source]
        type_ = '"NULL"' if source is None else columns[source].type
        if isinstance(output, Expr) and (type_ != wanted.type or source is None):
            lossless = type_ == '"NULL"' or (is_integer(type_) and is_integer(wanted.type))
            # In a longer chain a value may pass through other types, and nested values are not just cast.
            if not lossless and not (is_pair and is_ordered(wanted)):
                raise Unflattenable(f"a UNION that casts {type_} to {wanted.type}")
            output = Expr.of("CAST(", output, f" AS {wanted.type})")
        outputs.append(output)
    return replace(block, outputs=tuple(outputs))
