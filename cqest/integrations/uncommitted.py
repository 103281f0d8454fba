"""Find the tables whose rows the caller of a SQL function has changed and not committed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import duckdb

from cqest.integrations.quoting import identifier, literal, schema_paths

# DuckDB numbers the rows that a transaction has inserted from here, until it commits.
_FIRST_UNCOMMITTED_ROW = 36028797018960000
_WRITABLE_TABLES = """
    SELECT schema_oid, table_name, contains(lower(sql), 'rowid')
    FROM duckdb_tables() JOIN duckdb_databases() d USING (database_name)
    WHERE d.type = 'duckdb' AND NOT d.readonly AND NOT temporary"""
_NO_SUSPECTS = "SELECT NULL::VARCHAR AS name, NULL::VARCHAR AS probe, NULL::VARCHAR AS seen WHERE false"
_UNDO_LOG = "FROM duckdb_memory() WHERE tag = 'TRANSACTION' AND memory_usage_bytes > 0"


def suspects_query(cursor: duckdb.DuckDBPyConnection) -> str:
    """A query with a row for each table that looks different to its connection than to `cursor` now."""
    # Without an undo log, no transaction has updated or deleted anything, and no table need be read.
    any_undo = bool(cursor.execute(_UNDO_LOG).fetchall())
    parts = [literal(_NO_SUSPECTS)]
    schemas = schema_paths(cursor)
    for schema, own_name, may_hide_rowid in cursor.execute(_WRITABLE_TABLES).fetchall():
        table, name = f"{schemas[schema]}.{identifier(own_name)}", literal(own_name)
        hides_rowid = may_hide_rowid and "rowid" in map(str.lower, cursor.sql(f"FROM {table}").columns)
        suspect, checks = f"SELECT {name}, NULL, NULL", []
        if not hides_rowid:
            checks.append(f"({suspect} FROM {table} WHERE rowid >= {_FIRST_UNCOMMITTED_ROW} LIMIT 1)")
        if any_undo or hides_rowid:
            probe = _probe(cursor, table)
            committed = literal(_run(cursor, probe))
            checks.append(f"SELECT {name}, {literal(probe)}, seen FROM ({probe}) WHERE seen <> {committed}")
        parts.append(_if_it_binds(" UNION ALL ".join(checks), otherwise=suspect))
    return f"FROM query(concat_ws(' UNION ALL ', {', '.join(parts)}))"


def is_uncommitted(cursor: duckdb.DuckDBPyConnection, suspect: Mapping[str, Any]) -> bool:
    """False for a suspect whose change was committed after `suspects_query` was written."""
    return suspect["probe"] is None or _run(cursor, suspect["probe"]) != suspect["seen"]


def _if_it_binds(query: str, otherwise: str) -> str:
    """An expression for one of the two texts. The caller may have dropped a table, or not see it yet."""
    fails = f"(json_serialize_plan({literal(query)}) ->> 'error') = 'true'"
    return f"CASE WHEN {fails} THEN {literal(otherwise)} ELSE {literal(query)} END"


def _probe(cursor: duckdb.DuckDBPyConnection, table: str) -> str:
    """A query for the table's row count, with a checksum of the columns that have had updates."""
    updated = f"SELECT DISTINCT column_name FROM pragma_storage_info({literal(table)}) WHERE has_updates"
    columns = [identifier(name) for (name,) in cursor.execute(updated).fetchall()]
    checksum = f", sum(hash(rowid, {', '.join(columns)}))" if columns else ""
    return f"SELECT concat_ws(' ', count(*){checksum}) AS seen FROM {table}"


def _run(cursor: duckdb.DuckDBPyConnection, probe: str) -> str:
    return cursor.execute(probe).fetchall()[0][0]
