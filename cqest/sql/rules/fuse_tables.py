"""Hands the engine the join of a few tables of a block, as one atom."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import EQUALITIES, Block, Expr, Table, all_of, substituted
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback


def fuse_tables(
    block: Block,
    tables: Sequence[Table],
    reason: str,
    context: Context,
    lateral: tuple[Table, Expr] | None = None,
) -> Block:
    """Safe when the tables are all hidden or all counted. It takes in the conditions among them."""
    if len({table in block.hidden for table in tables}) > 1 or (lateral and tables[0] in block.hidden):
        raise Fallback(reason)
    tables = _connected(block, tables)
    chosen, items = set(tables), [table.item() for table in tables]
    if lateral:
        added, query = lateral
        tables.append(added)
        items.append(exp.Lateral(this=exp.Subquery(this=query.tree), alias=added.item().args["alias"]))
    inside = [c for c in block.conditions if c.expr.tables and chosen.issuperset(c.expr.tables)]
    outside = [c for c in block.conditions if not (c.expr.tables and chosen.issuperset(c.expr.tables))]
    exprs = [*(condition.expr for condition in outside), *block.values.values(), *block.outputs]
    read = [column for expr in exprs if isinstance(expr, Expr) for column in expr.columns]
    used = [*block.keys, *block.reported, *read]
    stored = [column for table in tables for column in table.columns]
    columns = list(dict.fromkeys(stored + [column for column in used if column.table in chosen]))
    join = trees.select([column.expr.tree for column in columns], items, all_of(inside))
    name = "+".join(table.name for table in tables if table.name)
    fused = context.table(name, Expr(join).unbound(), [column.info for column in columns], reason)
    if not context.endless.isdisjoint(tables):
        context.endless.add(fused)
    renamed = dict(zip(columns, fused.columns, strict=True))
    values = {old: new.expr for old, new in renamed.items()}
    return replace(
        block,
        tables=tuple(dict.fromkeys(fused if table in chosen else table for table in block.tables)),
        conditions=tuple(condition.substitute(values) for condition in outside),
        hidden=frozenset(fused if table in chosen else table for table in block.hidden),
        keys=tuple(renamed.get(key, key) for key in block.keys),
        reported=tuple(renamed.get(column, column) for column in block.reported),
        values={**values, **{slot: substituted(value, values) for slot, value in block.values.items()}},
        outputs=tuple(substituted(output, values) for output in block.outputs),
    )


def fuse_lateral(block: Block, table: Table, query: Expr, reason: str, context: Context) -> Block:
    """Adds `table`, whose rows `query` gives for each row of the tables that it reads."""
    query = query.substitute(block.values)
    if not set(block.tables).issuperset(query.tables):
        raise Fallback(reason)
    return fuse_tables(block, query.tables or block.tables[:1], reason, context, (table, query))


def _connected(block: Block, tables: Sequence[Table]) -> list[Table]:
    """With the tables on the equalities between them, so that the engine is not handed a cross product."""
    alike = {table for table in block.tables if (table in block.hidden) == (tables[0] in block.hidden)}
    neighbours: dict[Table, list[Table]] = {table: [] for table in alike}
    for condition in block.conditions:
        if condition.form in EQUALITIES and alike.issuperset(condition.expr.tables):
            for table in condition.expr.tables:
                neighbours[table] += condition.expr.tables
    parents: dict[Table, Table | None] = {}
    for root in tables:
        queue = deque([] if root in parents else [root])
        parents.setdefault(root, None)
        while queue:
            table = queue.popleft()
            for neighbour in neighbours[table]:
                if neighbour not in parents:
                    parents[neighbour] = table
                    queue.append(neighbour)
    chosen: set[Table] = set()
    for start in tables:
        step: Table | None = start
        while step and step not in chosen:
            chosen.add(step)
            step = parents[step]
    return [table for table in block.tables if table in chosen]
