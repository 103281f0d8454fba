"""Gives the engine what cqest cannot check or output, and writes each block as a branch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from sqlglot import exp

from cqest.model.query import ROW, Query, Variable, Written
from cqest.sql import trees
from cqest.sql.blocks import EQUALITIES, Block, Condition, Expr, available
from cqest.sql.catalog import ColumnInfo
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.links import as_comparisons, as_link, obstacle
from cqest.sql.lowering.conjunction import write_conjunction
from cqest.sql.rules.fuse_tables import fuse_tables
from cqest.sql.syntax.limits import check_subqueries
from cqest.sql.trees import Tree


def lower(blocks: list[Block], counted: str, columns: Sequence[ColumnInfo], context: Context) -> Query:
    """Without `columns`, the query is only counted."""
    subqueries = [sum(len(condition.expr.subqueries) for condition in block.conditions) for block in blocks]
    check_subqueries(sum(subqueries) - max(subqueries))
    variables: list[Variable] = []
    groups: dict[object, int] = {}
    branches = []
    for block in blocks:
        group = groups.setdefault(block.group or object(), len(groups))
        block = replace(block, values={}, outputs=block.outputs if columns else ())
        branches.append(write_conjunction(_without_obstacles(block, context), group, variables, context))
    return Query(tuple(variables), tuple(branches), counted, tuple((c.name, c.type) for c in columns))


def as_written(query: Tree, context: Context) -> Written | None:
    """None unless keys bound all that the engine would do. It finds unmatched rows along with the matched."""

    def by_keys(block: Block) -> Block:
        kept = (c for c in block.conditions if len(c.expr.tables) < 2 or _is_key(c, context))
        return Block(block.tables, tuple(kept))

    if context.outdoes_engine or not (context.repeats_joins and context.joins):
        return None
    matched = [[b for b in blocks if not any(c.absent for c in b.conditions)] for blocks in context.joins]
    if not all(matched):
        return None
    try:
        joins = lower([by_keys(block) for blocks in matched for block in blocks], "", (), context)
    except Fallback:
        return None
    return Written(trees.from_item(exp.Subquery(this=query), ROW), joins)


def _is_key(condition: Condition, context: Context) -> bool:
    return condition.form in EQUALITIES and as_link(condition, context) is not None


def _without_obstacles(block: Block, context: Context) -> Block:
    block = replace(block, conditions=tuple(p for c in block.conditions for p in as_comparisons(c, context)))
    reason = "an output with a subquery that reads several of the outer tables"
    for index in range(len(block.outputs)):
        output = available(block.outputs[index])
        if output.subqueries and len(output.tables) > 1:
            block = fuse_tables(block, output.tables, reason, context)
    while found := _first_obstacle(block, context):
        block = fuse_tables(block, found[0].expr.tables, found[1], context)
    return replace(
        block, outputs=tuple(_stored(available(output), block, context) for output in block.outputs)
    )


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
        raise Fallback("an output with a subquery over DISTINCT rows")
    return context.column_of(output, counted[0]).expr
