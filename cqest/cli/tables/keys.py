"""Keep a key such as 007 apart from 7, which DuckDB merges when it compares text with a number."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import duckdb
import sqlglot
from sqlglot import exp

from cqest.integrations.quoting import identifier, mentions, schema_paths
from cqest.model.errors import CqestWarning

_WHOLE_NUMBERS = ("BIGINT", "HUGEINT")


class _Column(NamedTuple):
    source: str
    table: str
    name: str
    kind: str
    from_text: bool


def column_filter(queries: Sequence[str]) -> Callable[[str], bool]:
    """Whether a column's type may matter to the queries."""
    text = "\n".join(queries).lower()
    return lambda name: "natural" in text or mentions(text, name)


def keep_padded_keys_apart(
    conn: duckdb.DuckDBPyConnection, tables: Sequence[str], queries: Sequence[str]
) -> None:
    """Turn into text each whole-number column of `tables` that the queries equate with padded keys.

    `tables` came from text, so their types are guesses. The padded keys may be in any table.
    """
    is_used = column_filter(queries)
    catalog = conn.execute(
        "SELECT database_name, schema_oid, table_name, column_name, data_type FROM duckdb_columns() "
        "WHERE NOT internal"
    ).fetchall()
    schemas = schema_paths(conn)
    columns = [
        _Column(f"{schemas[schema]}.{identifier(table)}", table, name, kind, db == "temp" and table in tables)
        for db, schema, table, name, kind in catalog
        if is_used(name)
    ]
    numbers = [column for column in columns if column.from_text and column.kind in _WHOLE_NUMBERS]
    links = _links(queries)
    for text in (column for column in columns if column.kind == "VARCHAR"):
        partners = _linked_with(text.name.lower(), links)
        retyped = [column for column in numbers if column.name.lower() in partners]
        if not text.from_text and not (retyped and is_used(text.table)):
            continue
        padded = conn.execute(
            f"SELECT {identifier(text.name)} FROM {text.source} "
            rf"WHERE regexp_full_match({identifier(text.name)}, '\s*(-?0|\+)\d+\s*') LIMIT 1"
        ).fetchall()
        if not padded:
            continue
        for column in retyped:
            conn.execute(f"ALTER TABLE {column.source} ALTER {identifier(column.name)} TYPE VARCHAR")
        along = "".join(f", as is {column.table}.{column.name}" for column in retyped)
        warnings.warn(
            f"{text.table}.{text.name} holds {padded[0][0]!r} and is read as text{along}; "
            "compare it only with text, as DuckDB drops the padding to compare it with a number",
            CqestWarning,
            stacklevel=1,
        )


def _links(queries: Sequence[str]) -> list[set[str]]:
    """The sets of column names that a comparison or an alias puts together."""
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
    return links


def _linked_with(name: str, links: list[set[str]]) -> set[str]:
    linked = {name}
    while grown := [link for link in links if link & linked and not link <= linked]:
        linked.update(*grown)
    return linked
