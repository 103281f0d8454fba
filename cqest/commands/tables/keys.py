"""Keep a key such as 007 apart from 7, which DuckDB merges when it compares text with a number."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence

import duckdb
import sqlglot
from sqlglot import exp

from cqest.errors import CqestWarning
from cqest.integrations.quoting import identifier


def column_filter(queries: Sequence[str]) -> Callable[[str], bool]:
    """Whether a column's type may matter to the queries."""
    text = "\n".join(queries).lower().replace('""', '"')
    return lambda name: "natural" in text or bool(re.search(rf"(?<!\w){re.escape(name.lower())}(?!\w)", text))


def keep_padded_keys_apart(
    conn: duckdb.DuckDBPyConnection, tables: Sequence[str], queries: Sequence[str]
) -> None:
    """Turn into text each whole-number column of `tables` that the queries equate with padded keys."""
    is_used = column_filter(queries)
    columns = [
        (table, name, kind)
        for table in tables
        for name, kind, *_ in conn.execute(f"DESCRIBE temp.{identifier(table)}").fetchall()
        if is_used(name)
    ]
    for table, name, kind in columns:
        if kind != "VARCHAR":
            continue
        padded = conn.execute(
            f"SELECT {identifier(name)} FROM temp.{identifier(table)} "
            rf"WHERE regexp_full_match({identifier(name)}, '\s*(-?0|\+)\d+\s*') LIMIT 1"
        ).fetchall()
        if not padded:
            continue
        partners = _equated_with(name.lower(), queries)
        retyped = [
            (other, key) for other, key, kind in columns if key.lower() in partners and kind.endswith("INT")
        ]
        for other, key in retyped:
            conn.execute(f"ALTER TABLE temp.{identifier(other)} ALTER {identifier(key)} TYPE VARCHAR")
        along = "".join(f", as is {other}.{key}" for other, key in retyped)
        warnings.warn(
            f"{table}.{name} holds {padded[0][0]!r} and is read as text{along}; "
            "compare it only with text, as DuckDB drops the padding to compare it with a number",
            CqestWarning,
            stacklevel=1,
        )


def _equated_with(name: str, queries: Sequence[str]) -> set[str]:
    """The column names that comparisons link with `name`, itself included."""
    links: list[set[str]] = []
    for sql in queries:
        try:
            trees = sqlglot.parse(sql, dialect="duckdb")
        except sqlglot.errors.SqlglotError:
            continue  # The query's own error follows.
        for tree in filter(None, trees):
            for node in tree.find_all(exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In, exp.Alias):
                if isinstance(node, exp.Alias):
                    sides = [node.this, exp.column(node.alias)]
                elif isinstance(node, exp.In):
                    inner = node.args.get("query")
                    sides = [node.this, *(output.unalias() for output in (inner.selects if inner else []))]
                else:
                    sides = [node.this, node.expression]
                links.append({side.name.lower() for side in sides if isinstance(side, exp.Column)})
    linked = {name}
    while grown := [link for link in links if link & linked and not link <= linked]:
        linked.update(*grown)
    return linked
