"""Single statements on a connection. This is the one file that uses the internals of DuckDB's client.

The public `conn.sql` will not do: it runs at once any SELECT that writes, a syntax error in it aborts
the open transaction, and it would find cqest's own local variables as tables.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa
from duckdb import _seam
from duckdb.sqltypes import DuckDBPyType

from cqest.backends.duckdb.watchdog import HeldCtrlC

Parameters = Mapping[str, object] | Sequence[object] | None
Signature = _seam.Signature

BATCH_ROWS = 1 << 17

_CALL = compile("__cqest_call__()", "<cqest>", "eval")
_OWN_PACKAGES = ("cqest", "contextlib")


class Scope(NamedTuple):
    """The Python variables that a statement may read as tables."""

    module: dict[str, Any]
    local: dict[str, Any]


def callers_scope() -> Scope:
    """The variables of the code that called into cqest."""
    frame = sys._getframe(1)
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _OWN_PACKAGES:
        frame = frame.f_back
    local = frame.f_locals
    return Scope(frame.f_globals, {} if local is frame.f_globals else dict(local))


class Engine:
    """Binds and runs statements as if `scope` had called `conn.sql`."""

    def __init__(self, conn: duckdb.DuckDBPyConnection, scope: Scope | None = None) -> None:
        self.conn = conn
        self.scope = scope or Scope({}, {})

    def bind(
        self, sql: str, parameters: Parameters = None, *, parsed: duckdb.Statement | None = None
    ) -> Signature:
        """Runs nothing, and leaves the transaction alive whatever the error. `parsed` saves parsing `sql`."""
        return self._call(partial(_seam.bind, self.conn, parsed or sql, values=self._used(sql, parameters)))

    def rows(self, sql: str, parameters: Parameters = None) -> list[tuple[Any, ...]]:
        return self._submit(sql, parameters, "rows").fetchall()

    def table(self, sql: str, parameters: Parameters = None) -> pa.Table:
        return self._submit(sql, parameters, "arrow").arrow_table()

    def stream(self, sql: str, parameters: Parameters = None) -> pa.RecordBatchReader:
        """The reader holds the connection until it is closed."""
        return self._submit(sql, parameters, "stream").arrow_reader()

    def arrow_schema(self, names: list[str], types: Sequence[DuckDBPyType]) -> pa.Schema:
        schema = _seam.arrow_schema(self.conn, names, types)  # Unlike a result, this renames repeated names.
        return pa.schema([field.with_name(name) for field, name in zip(schema, names, strict=True)])

    @contextmanager
    def lend(self, table: pa.Table) -> Iterator[str]:
        """A name for reading `table`, which never enters the catalog."""
        with HeldCtrlC():
            handle = _seam.register_source(self.conn, table)
        yield f'"{handle.name}"'

    def _submit(self, sql: str, parameters: Parameters, form: str) -> _seam.Result:
        submit = partial(_seam.submit, self.conn, sql, self._used(sql, parameters), form, BATCH_ROWS)
        try:
            return self._call(submit)
        except duckdb.ResourceInUseException:
            # Drop an unread result as the user's next statement would; `abort` may fail the transaction.
            self.conn.execute("SELECT 1").fetchall()
            return self._call(submit)

    def _call(self, call: Callable[[], Any]) -> Any:
        # DuckDB looks for Python tables in the nearest frame, so make one that has the caller's variables.
        self.scope.local["__cqest_call__"] = call
        try:
            return eval(_CALL, self.scope.module, self.scope.local)
        finally:
            del self.scope.local["__cqest_call__"]

    def _used(self, sql: str, parameters: Parameters) -> _seam.Values:
        """DuckDB refuses a named parameter that the text does not use."""
        if not parameters:
            return None
        if not isinstance(parameters, Mapping):
            return list(parameters)
        if "$" not in sql and "?" not in sql:
            return None
        used = {name.lower() for part in self.conn.extract_statements(sql) for name in part.named_parameters}
        return {str(name): value for name, value in parameters.items() if str(name).lower() in used} or None


def collation(type_: DuckDBPyType) -> str | None:
    """The collation of a bound type: empty for none, and None if it lies inside a nested type."""
    return _seam.collation(type_)


def relation_parts(relation: duckdb.DuckDBPyRelation) -> tuple[duckdb.DuckDBPyConnection, str, Parameters]:
    """A relation's connection, text and parameter values. The text is valid while the relation lives."""
    inner: Any = relation
    return inner._con, *inner._statement()
