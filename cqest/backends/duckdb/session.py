"""The few operations that the rest of cqest needs from a database."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import duckdb

from cqest.backends.duckdb import engine
from cqest.backends.duckdb.catalog import DuckDBCatalog
from cqest.backends.duckdb.counting import count_directly
from cqest.backends.duckdb.engine import Engine, Parameters, Signature
from cqest.backends.duckdb.guest import Guest
from cqest.backends.duckdb.loading import Loaded, load
from cqest.backends.duckdb.validation import validate
from cqest.model.query import Query
from cqest.runtime.control import Control
from cqest.sql import translate, translate_joins


@contextmanager
def open_session(conn: duckdb.DuckDBPyConnection | None, control: Control) -> Iterator[Session]:
    """One snapshot of what `conn` sees. Sets `control.memory` and `control.threads` from its settings."""
    if conn is not None and not isinstance(conn, duckdb.DuckDBPyConnection):
        raise TypeError(f"conn must be a DuckDB connection or None, not {type(conn).__name__}")
    session = Session(conn, control)
    try:
        session.guest.arrive()
        yield session
    finally:
        try:
            session.guest.leave()
        finally:
            session.guest.leave()  # Ctrl-C may have come just before the first could hold it off.


class Session:
    """`bind` and `fetch` pass on only those named parameters that their text uses."""

    def __init__(self, conn: duckdb.DuckDBPyConnection | None, control: Control) -> None:
        self.control = control
        self.guest = Guest(Engine(conn or duckdb.default_connection(), engine.callers_scope()), control)
        self._conn_given = conn is not None
        self._signatures: dict[str, Signature] = {}
        self._relation: duckdb.DuckDBPyRelation | None = None

    @property
    def default_collation(self) -> str:
        return self.guest.default_collation

    def translate(
        self, sql: str | duckdb.DuckDBPyRelation, params: Parameters, *, rows: bool, whole_because: str = ""
    ) -> Query:
        text, params = self.validate(sql, params)
        return translate(text, DuckDBCatalog(self), params, rows=rows, whole_because=whole_because)

    def translate_joins(self, sql: str | duckdb.DuckDBPyRelation, params: Parameters) -> Query:
        text, params = self.validate(sql, params)
        return translate_joins(text, DuckDBCatalog(self), params)

    def validate(self, sql: str | duckdb.DuckDBPyRelation, params: Parameters) -> tuple[str, Parameters]:
        """The text and the parameters of `sql`, if it is one valid, read-only query."""
        if isinstance(sql, duckdb.DuckDBPyRelation):
            if params is not None:
                raise ValueError("params must be None with a relation, which carries its own parameters")
            sql, params = self._adopt(sql)
        if not isinstance(sql, str):
            raise TypeError(f"sql must be a string or a DuckDB relation, not {type(sql).__name__}")
        signature = validate(self.guest, sql, params)
        if not params:
            self._signatures[sql] = signature
        return sql, params

    def bind(self, sql: str, parameters: Parameters = None) -> list[tuple[str, str]]:
        """The name and type of each column. Runs nothing, and never aborts a transaction."""
        signature = self._signature(sql, parameters)
        return [(name, str(type_)) for name, type_ in zip(signature.names, signature.types, strict=True)]

    def collations(self, sql: str, parameters: Parameters = None) -> list[str | None]:
        """Each column's own collation: empty for none, and None if one lies inside a nested type."""
        return [engine.collation(type_) for type_ in self._signature(sql, parameters).types]

    def fetch(self, sql: str, parameters: Parameters = None) -> list[tuple[Any, ...]]:
        return self.guest.rows(sql, parameters)

    def count_directly(self, query: Query) -> int | None:
        return count_directly(self.guest, query)

    def load(self, query: Query, *, ranked: bool = True) -> Loaded:
        return load(self.guest, query, ranked=ranked)

    def _signature(self, sql: str, parameters: Parameters) -> Signature:
        if parameters and ("$" in sql or "?" in sql):
            return self.guest.bind(sql, parameters)
        if sql not in self._signatures:
            self._signatures[sql] = self.guest.bind(sql)
        return self._signatures[sql]

    def _adopt(self, relation: duckdb.DuckDBPyRelation) -> tuple[str, Parameters]:
        conn, text, params = engine.relation_parts(relation)
        if conn is not self.guest.engine.conn:
            if self._conn_given:
                raise ValueError("the relation belongs to another connection than conn; leave conn out")
            self.guest.leave()
            self.guest = Guest(Engine(conn, self.guest.engine.scope), self.control)
            self.guest.arrive()
        self._relation = relation  # Its text names frames that only it keeps alive.
        return text, params
