"""Hands DuckDB the join of a few tables of a block, as one atom."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from cqest.sql.blocks import Block, Column, Expr, Table, Unflattenable, all_of, substituted
from cqest.sql.context import from_items


def fuse_tables(
    block: Block, tables: Sequence[Table], reason: str, lateral: tuple[Table, Expr] | None = None
) -> Block:
    """Safe when the tables are all hidden or all counted. It takes in the conditions among them."""
    if len({table in block.hidden for table in tables}) > 1 or (lateral and tables[0] in block.hidden):
        raise Unflattenable(reason)
    tables = _connected(block, tables)
    aliases, items = from_items(tables)
    chosen = set(tables)

    def spell(column: Column) -> str:
        return column.sql(aliases[column.table])

    if lateral:
        added, query = lateral
        added.source, aliases[added] = f"LATERAL ({query.render(spell)})", "cq_lateral"
        items += f", {added.item(aliases[added])}"
    is_inside = [bool(c.expr.tables) and chosen.issuperset(c.expr.tables) for c in block.conditions]
    inside = [c for c, taken in zip(block.conditions, is_inside, strict=True) if taken]
    outside = [c for c, taken in zip(block.conditions, is_inside, strict=True) if not taken]
    exprs = [*(c.expr for c in outside), *block.values.values(), *block.outputs]
    used = [*block.keys, *(column for expr in exprs if isinstance(expr, Expr) for column in expr.columns)]
    stored = [column for table in aliases for column in table.columns]
    columns = list(dict.fromkeys(stored + [column for column in used if column.table in chosen]))
    fused = Table(
        "+".join(table.name for table in aliases if table.name),
        f"(SELECT {', '.join(map(spell, columns))} FROM {items} WHERE {all_of(inside).render(spell)})",
        [column.info for column in columns],
        renamed=True,
        fallback=reason,
    )
    renamed = dict(zip(columns, fused.columns, strict=True))
    values = {old: Expr((new,)) for old, new in renamed.items()}
    return replace(
        block,
        tables=tuple(dict.fromkeys(fused if table in chosen else table for table in block.tables)),
        conditions=tuple(condition.substitute(values) for condition in outside),
        hidden=frozenset(fused if table in chosen else table for table in block.hidden),
        keys=tuple(renamed.get(key, key) for key in block.keys),
        values={**values, **{slot: substituted(value, values) for slot, value in block.values.items()}},
        outputs=tuple(substituted(output, values) for output in block.outputs),
    )


def fuse_lateral(block: Block, table: Table, query: Expr, reason: str) -> Block:
    """Adds `table`, whose rows `query` gives for each row of the tables that it reads."""
    query = query.substitute(block.values)
    if not set(block.tables).issuperset(query.tables):
        raise Unflattenable(reason)
    return fuse_tables(block, query.tables or block.tables[:1], reason, (table, query))


def _connected(block: Block, tables: Sequence[Table]) -> list[Table]:
    """With the tables on the equalities between them, so that DuckDB is not handed a cross product."""
    alike = {table for table in block.tables if (table in block.hidden) == (tables[0] in block.hidden)}
    neighbours: dict[Table, list[Table]] = {table: [] for table in alike}
    for condition in block.conditions:
        if condition.form in ("=", "same") and alike.issuperset(condition.expr.tables):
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
