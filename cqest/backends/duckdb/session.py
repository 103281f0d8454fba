"""The few operations that the rest of cqest needs from a database."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import duckdb
from sqlglot import exp

from cqest.backends.duckdb import engine
from cqest.backends.duckdb.catalog import DuckDBCatalog
from cqest.backends.duckdb.dialect import printed
from cqest.backends.duckdb.direct_count import count_directly
from cqest.backends.duckdb.engine import Engine, Parameters
from cqest.backends.duckdb.guest import Guest
from cqest.backends.duckdb.loading import Loaded, load
from cqest.backends.duckdb.validation import by_name, validate
from cqest.model.query import Query
from cqest.runtime.control import Control
from cqest.sql.catalog import Catalog
from cqest.sql.top_level_join import translate_joins
from cqest.sql.translation import translate, translate_whole

Sql = str | duckdb.DuckDBPyRelation | exp.Expr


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
    def __init__(self, conn: duckdb.DuckDBPyConnection | None, control: Control) -> None:
        self.control = control
        self.guest = Guest(Engine(conn or duckdb.default_connection(), engine.callers_scope()), control)
        self._conn_given = conn is not None
        self._relation: duckdb.DuckDBPyRelation | None = None

    def translate(self, sql: Sql, params: Parameters, *, rows: bool) -> Query:
        return self._translated(sql, params, partial(translate, rows=rows))

    def translate_whole(self, sql: Sql, params: Parameters, reason: str, *, rows: bool) -> Query:
        return self._translated(sql, params, partial(translate_whole, reason=reason, rows=rows))

    def translate_joins(self, sql: Sql, params: Parameters) -> Query:
        return self._translated(sql, params, translate_joins)

    def count_directly(self, query: Query) -> int | None:
        return count_directly(self.guest, query)

    def load(self, query: Query, *, ranked: bool = True) -> Loaded:
        return load(self.guest, query, ranked=ranked)

    def _translated(self, sql: Sql, params: Parameters, translate: Callable[[str, Catalog], Query]) -> Query:
        if isinstance(sql, duckdb.DuckDBPyRelation):
            if params is not None:
                raise ValueError("params must be None with a relation, which carries its own parameters")
            sql, params = self._adopt(sql)
        elif isinstance(sql, exp.Expr):
            sql = printed(sql)
        elif not isinstance(sql, str):
            kind = type(sql).__name__
            raise TypeError(f"sql must be a string or a DuckDB relation, or a sqlglot tree, not {kind}")
        signature = validate(self.guest, sql, params)
        parameters = by_name(params)
        query = translate(sql, DuckDBCatalog(self.guest, parameters, {sql: signature}))
        return replace(query, parameters=parameters) if parameters else query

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
