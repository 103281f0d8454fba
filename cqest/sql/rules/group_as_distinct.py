"""Turns GROUP BY into a DISTINCT over its keys. Aggregates do not change how many groups there are."""

from __future__ import annotations

from dataclasses import replace

from cqest.sql.blocks import Block, Expr, Withheld
from cqest.sql.context import Context
from cqest.sql.rules.key_by_outputs import key_by_outputs


def group_as_distinct(
    blocks: list[Block], keys: list[Expr], outputs: list[Expr | Withheld], context: Context
) -> list[Block]:
    """Safe without HAVING or grouping sets. An output that is not a function of the keys is withheld."""
    keyed = [replace(block, outputs=tuple(key.substitute(block.values) for key in keys)) for block in blocks]
    grouped = []
    for block in key_by_outputs(keyed, context):
        by_key = dict(zip(keys, block.outputs, strict=True))
        grouped.append(replace(block, outputs=tuple(_of_keys(output, by_key) for output in outputs)))
    return grouped


def _of_keys(output: Expr | Withheld, by_key: dict[Expr, Expr | Withheld]) -> Expr | Withheld:
    if isinstance(output, Withheld) or output in by_key:
        return output if isinstance(output, Withheld) else by_key[output]
    if all(column.expr in by_key for column in output.columns):
        return output.substitute({column: by_key[column.expr] for column in output.columns})
    return Withheld("an output computed from an expression in GROUP BY")
