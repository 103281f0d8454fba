"""What cqest needs from DuckDB's Python client, by its public API. `private_api` does the same faster."""

from __future__ import annotations

import json
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from cqest.backends.duckdb.scope import Scope
from cqest.model.errors import UnsupportedError

Connection = duckdb.DuckDBPyConnection
Values = list[Any] | dict[str, Any] | None

_scratch_lock = threading.Lock()


class Signature(NamedTuple):
    """A bound query's columns. They may be missing if it `writes` to a table or a sequence."""

    names: list[str]
    types: list[DuckDBPyType]
    writes: bool


def bind(conn: Connection, scope: Scope, statement: duckdb.Statement, values: Values) -> Signature:
    """`conn.sql` at once runs a query that writes. So it first gets the DESCRIBE, which is safe to run."""
    (describe,) = conn.extract_statements(f"DESCRIBE {statement.query}")
    try:
        writes = scope.call(conn.sql, describe, params=values).type == "MATERIALIZED_RELATION"
    except duckdb.BinderException as error:
        if "data-modifying statement" not in str(error).partition("\n")[0]:
            raise
        writes = True
    if writes:
        return Signature([], [], writes=True)
    relation = scope.call(conn.sql, statement, params=values)
    return Signature(relation.columns, relation.types, writes=False)


def table(conn: Connection, scope: Scope, sql: str, values: Values, batch_rows: int) -> pa.Table:
    return scope.call(conn.sql, sql, params=values).to_arrow_table(batch_rows)


def stream(conn: Connection, scope: Scope, sql: str, values: Values, batch_rows: int) -> pa.RecordBatchReader:
    return scope.call(conn.sql, sql, params=values).to_arrow_reader(batch_rows)


def from_item(conn: Connection, rows: pa.Table) -> tuple[str, object]:
    """A FROM item that reads `rows`, and an object that must live as long as it is used."""
    relation = conn.from_arrow(rows)
    return f"({relation.sql_query()})", relation


def arrow_schema(conn: Connection, types: Sequence[DuckDBPyType]) -> pa.Schema:
    nulls = ", ".join(f"CAST(NULL AS {type_})" for type_ in types)
    return conn.sql(f"SELECT {nulls} LIMIT 0").to_arrow_table().schema


def collation(type_: DuckDBPyType) -> str | None:
    if type_.id != "varchar":
        return None if any(collation(member) != "" for member in _members(type_)) else ""
    with _scratch_lock:
        return _planned_collation(_scratch(), type_)


def scratch_connection() -> Connection:
    """An empty database of cqest's own. It starts no thread, so it survives a fork."""
    return duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})


def _members(type_: DuckDBPyType) -> list[DuckDBPyType]:
    try:
        return [member for _, member in type_.children if isinstance(member, DuckDBPyType)]
    except duckdb.InvalidInputException:  # The type is not nested.
        return []


@cache
def _scratch() -> Connection:
    conn = scratch_connection()
    if _planned_collation(conn, conn.string_type("nocase")) != "nocase":
        raise UnsupportedError(f"cqest cannot see collations in duckdb {duckdb.__version__}; upgrade cqest")
    return conn


def _planned_collation(conn: Connection, type_: DuckDBPyType) -> str:
    """A type hides its collation, but the plan of a call to a function that returns it does not."""
    conn.create_function("typed", lambda: None, [], type_, side_effects=True)
    try:
        ((plan,),) = conn.execute("SELECT json_serialize_plan('SELECT typed()')").fetchall()
    finally:
        conn.remove_function("typed")
    found: list[str] = []
    json.loads(plan, object_hook=lambda node: found.append(node.get("collation", "")))
    return max(found)
