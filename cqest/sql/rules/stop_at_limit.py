"""Leaves to the engine a query whose LIMIT lets it stop long before the end of a table."""

from __future__ import annotations

from cqest.sql import trees
from cqest.sql.blocks import Block, Table
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback

_MOST_ROWS_STREAMED = 10_000_000
_SCAN_TO_LIMIT = 1_000


def stop_at_limit(blocks: list[Block], wanted: int, context: Context) -> None:
    """Always safe. It pays where the `wanted` rows are streamed, as they are without DISTINCT or GROUP BY."""
    if wanted > _MOST_ROWS_STREAMED:
        return
    tables = dict.fromkeys(table for block in blocks for table in block.tables if table not in block.hidden)
    if not context.endless.isdisjoint(tables):
        raise Fallback("a LIMIT that may end a recursion")
    if any(_rows(table, context) > max(_MOST_ROWS_STREAMED, _SCAN_TO_LIMIT * wanted) for table in tables):
        raise Fallback("a LIMIT that may end the scan of a huge table")


def _rows(table: Table, context: Context) -> int:
    scan = trees.select([trees.number(1)], [table.item("cq_scan")])
    return context.catalog.estimated_rows(context.catalog.write(scan))
