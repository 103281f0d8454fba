"""The last rewriting of a block: what the engine cannot check or output goes to DuckDB."""

from __future__ import annotations

from dataclasses import replace

from cqest.sql.blocks import Block, Condition, Expr, Unflattenable, available
from cqest.sql.context import Context
from cqest.sql.fuse_tables import fuse_tables
from cqest.sql.links import obstacle
from cqest.sql.read_conditions import comparison
from cqest.sql.value_types import common_type, is_integer, is_ordered


def prepare_block(block: Block, context: Context) -> Block:
    """Afterwards no condition has an `obstacle`, and no output reads a table through a subquery."""
    conditions = tuple(
        part for condition in block.conditions for part in _without_between(condition, context)
    )
    block = replace(block, conditions=conditions, values={})
    reason = "an output with a subquery that reads several of the outer tables"
    for index in range(len(block.outputs)):
        output = available(block.outputs[index])
        if output.subqueries and len(output.tables) > 1:
            block = fuse_tables(block, output.tables, reason)
    while found := _first_obstacle(block, context):
        block = fuse_tables(block, found[0].expr.tables, found[1])
    outputs = [_stored(available(output), block, context) for output in block.outputs]
    return replace(block, outputs=tuple(outputs))


def _without_between(condition: Condition, context: Context) -> list[Condition]:
    """BETWEEN casts all three operands to one type, so it is two comparisons only if that type is certain."""
    if condition.form != "between" or len(condition.expr.tables) < 2:
        return [condition]
    kinds = [context.describe(operand) for operand in condition.operands]
    types = {kind.type for kind in kinds}
    if not all(map(is_ordered, kinds)):
        return [condition]
    value, low, high = condition.operands
    if len(types) > 1 and not all(map(is_integer, types)):
        common = common_type(kinds, context.lookups)
        if common is None:
            return [condition]
        value, low, high = (
            operand if kind.type == common else Expr.of("CAST(", operand, f" AS {common})")
            for operand, kind in zip(condition.operands, kinds, strict=True)
        )
    return [comparison(low, "<=", value, condition.text), comparison(value, "<=", high, condition.text)]


def _first_obstacle(block: Block, context: Context) -> tuple[Condition, str] | None:
    for condition in block.conditions:
        if reason := obstacle(condition, context):
            return condition, reason
    return None


def _stored(output: Expr, block: Block, context: Context) -> Expr:
    """Samples are decoded after the snapshot has ended, so a subquery must be read with an atom's rows."""
    if output.column or not output.subqueries:
        return output
    counted = [table for table in output.tables or block.tables if table not in block.hidden]
    if not counted:
        raise Unflattenable("an output with a subquery over DISTINCT rows")
    return Expr((context.column_of(output, counted[0]),))
