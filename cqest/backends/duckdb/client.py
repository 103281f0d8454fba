"""Single statements on a connection, given as text."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import duckdb
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from cqest.backends.duckdb import private_api, public_api
from cqest.backends.duckdb.public_api import Signature, Values
from cqest.backends.duckdb.scope import Scope
from cqest.backends.duckdb.watchdog import HeldCtrlC
from cqest.runtime.control import OutOfTime

Parameters = Mapping[str, object] | Sequence[object] | None
Result = TypeVar("Result")

BATCH_ROWS = 1 << 17
TRANSACTION_ID = "SELECT system.main.txid_current()"

_constant_statements: dict[str, duckdb.Statement] = {}


@cache
def _api() -> ModuleType:
    return private_api if private_api.works() else public_api


class Client:
    """Binds and runs statements as if `scope` had called `conn.sql`.

    Of named `parameters`, each statement gets those that it uses.
    """

    def __init__(self, conn: duckdb.DuckDBPyConnection, scope: Scope | None = None) -> None:
        self.conn = conn
        self.scope = scope or Scope()
        self._last_parsed: tuple[str, duckdb.Statement] | None = None

    def bind(
        self, sql: str, parameters: Parameters = None, *, parsed: duckdb.Statement | None = None
    ) -> Signature:
        """Runs nothing, and leaves the transaction alive whatever the error. `parsed` saves parsing `sql`."""
        if parsed is not None:
            self._last_parsed = sql, parsed
        return self._when_free(_api().bind, self.scope, self._parse(sql), self._used(sql, parameters))

    def rows(self, sql: str, parameters: Parameters = None) -> list[tuple[Any, ...]]:
        try:
            result = self.scope.call(self.conn.execute, self._parse(sql), self._used(sql, parameters))
            return result.fetchall()
        except (KeyboardInterrupt, OutOfTime):
            with suppress(duckdb.Error):
                self._drop_unread_result()  # It would make the user's next `conn.sql` fail.
            raise

    def constant_rows(self, sql: str, values: Values = None) -> list[tuple[Any, ...]]:
        """`rows` for a constant of cqest's that names no table. It is parsed once for all connections."""
        if sql not in _constant_statements:
            _constant_statements[sql] = self._parse(sql)
        return self.conn.execute(_constant_statements[sql], values).fetchall()

    def takes_parameters(self, sql: str) -> bool:
        return ("$" in sql or "?" in sql) and bool(self._parse(sql).named_parameters)

    def in_transaction(self) -> bool:
        """Outside one, each statement has a new id."""
        return self.constant_rows(TRANSACTION_ID) == self.constant_rows(TRANSACTION_ID)

    def table(self, sql: str, parameters: Parameters = None) -> pa.Table:
        return self._when_free(_api().table, self.scope, sql, self._used(sql, parameters), BATCH_ROWS)

    def stream(self, sql: str, parameters: Parameters = None) -> pa.RecordBatchReader:
        """The reader holds the connection until it is closed."""
        return self._when_free(_api().stream, self.scope, sql, self._used(sql, parameters), BATCH_ROWS)

    def arrow_schema(self, names: list[str], types: Sequence[DuckDBPyType]) -> pa.Schema:
        with HeldCtrlC():
            schema = self._when_free(_api().arrow_schema, types)
        return pa.schema([field.with_name(name) for field, name in zip(schema, names, strict=True)])

    @contextmanager
    def lend(self, table: pa.Table) -> Iterator[str]:
        """A FROM item that reads `table`, which never enters the catalog."""
        with HeldCtrlC():
            item, _alive = self._when_free(_api().from_item, table)
        yield item

    def _when_free(self, function: Callable[..., Result], *arguments: object) -> Result:
        try:
            return function(self.conn, *arguments)
        except duckdb.ResourceInUseException:
            self._drop_unread_result()
            return function(self.conn, *arguments)

    def _drop_unread_result(self) -> None:
        """As any new statement does; `conn.abort` may fail the transaction."""
        self.constant_rows("SELECT 1")

    def _parse(self, sql: str) -> duckdb.Statement:
        """Unlike in `execute` and `sql`, a syntax error here aborts no transaction."""
        if self._last_parsed is None or self._last_parsed[0] != sql:
            statements = self.conn.extract_statements(sql)
            if len(statements) != 1:
                raise duckdb.ParserException(f"expected one statement, not {len(statements)}")
            self._last_parsed = sql, statements[0]
        return self._last_parsed[1]

    def _used(self, sql: str, parameters: Parameters) -> Values:
        """DuckDB refuses a named parameter that the text does not use."""
        if not parameters:
            return None
        if not isinstance(parameters, Mapping):
            return list(parameters)
        if not self.takes_parameters(sql):
            return None
        used = {name.lower() for name in self._parse(sql).named_parameters}
        return {str(name): value for name, value in parameters.items() if str(name).lower() in used} or None


def collation(type_: DuckDBPyType) -> str | None:
    """The collation of a bound type: empty for none, and None if it lies inside a nested type."""
    return _api().collation(type_)
