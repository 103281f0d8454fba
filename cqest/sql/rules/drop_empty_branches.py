"""Drops an outer join's padded branch if its NULLs are compared, and its matched one if a key is NULL."""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from cqest.sql.blocks import NULL_REJECTING, Block, Condition


def drop_empty_branches(blocks: list[Block]) -> list[Block]:
    """Safe, since a comparison with NULL is never true. One block always stays."""
    if len(blocks) == 1:
        return blocks
    possible = [block for block in blocks if not _is_empty(block)] or blocks[:1]
    return [replace(b, conditions=tuple(c for c in b.conditions if not _always_holds(c))) for b in possible]


def _always_holds(condition: Condition) -> bool:
    return condition.form is exp.Is and condition.operands[0].is_padding


def _is_empty(block: Block) -> bool:
    compared = {operand for c in block.conditions if c.form in NULL_REJECTING for operand in c.operands}
    missing = (condition.operands[0] for condition in block.conditions if condition.form is exp.Is)
    return any(operand.is_padding for operand in compared) or not compared.isdisjoint(missing)
