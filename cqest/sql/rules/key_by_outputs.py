"""Makes the outputs of some blocks their keys, which is what DISTINCT, GROUP BY and UNION do."""

from __future__ import annotations

from dataclasses import replace

from cqest.sql.blocks import Block, available
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.rules.fuse_tables import fuse_tables


def key_by_outputs(blocks: list[Block], context: Context) -> list[Block]:
    """Safe when the blocks' outputs have equal types. All tables become hidden, in one group."""
    group = object() if len(blocks) > 1 else None
    return [_keyed(block, group, context) for block in blocks]


def _keyed(block: Block, group: object | None, context: Context) -> Block:
    inexact = {key for key in block.keys if not key.info.exact}
    for output in map(available, block.outputs):
        if not output.column and not inexact.isdisjoint(output.columns):
            raise Fallback("DISTINCT over a function of values that are equal but can differ")
    block = replace(block, hidden=frozenset(block.tables), keys=(), group=group)
    for index in range(len(block.outputs)):
        if len(tables := available(block.outputs[index]).tables) > 1:
            block = fuse_tables(block, tables, "DISTINCT over an expression of several tables", context)
    keys, outputs = [], []
    for output in map(available, block.outputs):
        if group or output.columns or output.subqueries:
            keys.append(context.column_of(output, block.tables[0]))
            output = keys[-1].expr
        outputs.append(output)
    return replace(block, keys=tuple(keys), outputs=tuple(outputs))
