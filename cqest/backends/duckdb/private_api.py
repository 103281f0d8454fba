"""The functions of `public_api`, by the internals of DuckDB's client. No other file uses `duckdb._seam`.

They bind a statement once where the public API binds it two or three times, and each bind of a CSV or
Parquet file reads from it. Nothing here may be called unless `works()`.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import duckdb
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from cqest.backends.duckdb.public_api import Connection, Signature, Values, scratch_connection
from cqest.backends.duckdb.scope import Scope
from cqest.runtime import internals

with suppress(ImportError):
    from duckdb import _seam

_TESTED_VERSIONS = ("2.0.1",)


def works() -> bool:
    return internals.ALLOWED and (duckdb.__version__ in _TESTED_VERSIONS or passes_trial())


def bind(conn: Connection, scope: Scope, statement: duckdb.Statement, values: Values) -> Signature:
    bound = scope.call(_seam.bind, conn, statement, values=values)
    return Signature(bound.names, bound.types, bound.writes)


def table(conn: Connection, scope: Scope, sql: str, values: Values, batch_rows: int) -> pa.Table:
    return scope.call(_seam.submit, conn, sql, values, "arrow", batch_rows).arrow_table()


def stream(conn: Connection, scope: Scope, sql: str, values: Values, batch_rows: int) -> pa.RecordBatchReader:
    return scope.call(_seam.submit, conn, sql, values, "stream", batch_rows).arrow_reader()


def from_item(conn: Connection, rows: pa.Table) -> tuple[str, object]:
    handle = _seam.register_source(conn, rows)
    return f'"{handle.name}"', handle


def arrow_schema(conn: Connection, types: Sequence[DuckDBPyType]) -> pa.Schema:
    return _seam.arrow_schema(conn, [f"c{i}" for i in range(len(types))], types)


def collation(type_: DuckDBPyType) -> str | None:
    return _seam.collation(type_)


def passes_trial() -> bool:
    """Whether each function above does what cqest relies on, in a database of its own."""
    try:
        with scratch_connection() as conn:
            return _binds_safely(conn) and _reads(conn)
    except Exception:
        return False


def _binds_safely(conn: Connection) -> bool:
    def writes(sql: str) -> bool:
        return bind(conn, Scope(), conn.extract_statements(sql)[0], None).writes

    conn.execute("CREATE SEQUENCE s; CREATE TABLE t AS SELECT 1 AS x; BEGIN")
    with suppress(duckdb.CatalogException):
        writes("FROM missing")
    queries = ("FROM t", "SELECT nextval('s')", "WITH d AS (DELETE FROM t RETURNING x) FROM d")
    told = [writes(sql) for sql in queries]
    return told == [False, True, True] and conn.execute("SELECT nextval('s') FROM t").fetchall() == [(1,)]


def _reads(conn: Connection) -> bool:
    rows = pa.table({"x": [7]})
    lent, _alive = from_item(conn, rows)
    scope, values = Scope(local={"variable": rows}), {"p": "a"}
    sql = f"SELECT x, $p AS p, 'b' COLLATE nocase AS s, [s] AS l FROM variable JOIN {lent} USING (x)"
    names, types, _ = bind(conn, scope, conn.extract_statements(sql)[0], values)
    whole = table(conn, scope, sql, values, 1)
    with stream(conn, scope, sql, values, 1) as reader:
        streamed = reader.read_all()
    return (
        names == whole.column_names
        and [collation(type_) for type_ in types] == ["", "", "nocase", None]
        and arrow_schema(conn, types).types == whole.schema.types
        and whole.to_pylist() == streamed.to_pylist() == [{"x": 7, "p": "a", "s": "b", "l": ["b"]}]
    )
