"""A `cqest.backends.session.Session` on one snapshot of DuckDB."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import duckdb
from sqlglot import exp

from cqest.backends.coding import Loaded
from cqest.backends.duckdb.catalog import DuckDBCatalog
from cqest.backends.duckdb.client import Client, Parameters
from cqest.backends.duckdb.dialect import printed
from cqest.backends.duckdb.direct_count import count_directly, is_direct
from cqest.backends.duckdb.hints import DuckDBHints
from cqest.backends.duckdb.in_engine import DuckDBEngine
from cqest.backends.duckdb.loading import load
from cqest.backends.duckdb.public_api import Signature
from cqest.backends.duckdb.relation_query import connection_of, query_of
from cqest.backends.duckdb.scope import callers_scope
from cqest.backends.duckdb.snapshot import open_snapshot
from cqest.backends.duckdb.validation import by_name, validate
from cqest.model.hints import Hints
from cqest.model.indexed import IndexedQuery
from cqest.model.query import Query
from cqest.runtime.control import Control
from cqest.sql.catalog import Catalog
from cqest.sql.explicit_joins import JoinTree, with_explicit_joins
from cqest.sql.top_level_join import translate_joins
from cqest.sql.translation import translate, translate_whole

Sql = str | duckdb.DuckDBPyRelation | exp.Expr


class SessionSource(ABC):
    """What may stand in for a connection, as an index does."""

    @abstractmethod
    def _session(self, control: Control, opened: ExitStack) -> Session:
        """`opened` is closed when the session ends."""


Connection = duckdb.DuckDBPyConnection | SessionSource | None


@contextmanager
def open_session(conn: Connection, control: Control) -> Iterator[Session]:
    """One snapshot of what `conn` sees. Sets `control.memory` and `control.threads` from its settings."""
    if not isinstance(conn, Connection):
        raise TypeError(
            f"conn must be a DuckDB connection or None, an Index or a SparkSession, not {type(conn).__name__}"
        )
    with ExitStack() as opened:
        yield (
            conn._session(control, opened)
            if isinstance(conn, SessionSource)
            else Session(conn, control, opened)
        )


class Session:
    engine_name = "DuckDB"
    has_snapshot = True

    def __init__(self, conn: duckdb.DuckDBPyConnection | None, control: Control, opened: ExitStack) -> None:
        self.control = control
        self._opened = opened
        client = Client(conn or duckdb.default_connection(), callers_scope())
        self.snapshot = opened.enter_context(open_snapshot(client, control))
        self._conn_given = conn is not None

    @property
    def in_users_transaction(self) -> bool:
        return self.snapshot.in_users_transaction

    def translate(self, sql: Sql, params: Parameters, *, rows: bool) -> Query:
        return self._translated(sql, params, partial(translate, rows=rows))

    def translate_whole(self, sql: Sql, params: Parameters, reason: str, *, rows: bool) -> Query:
        return self._translated(sql, params, partial(translate_whole, reason=reason, rows=rows))

    def translate_joins(self, sql: Sql, params: Parameters) -> Query:
        return self._translated(sql, params, translate_joins)

    def hints(self, query: Query) -> Hints:
        return DuckDBHints(self.snapshot, query)

    def is_direct(self, query: Query) -> bool:
        return is_direct(self.snapshot, query)

    def count_directly(self, query: Query) -> int:
        return count_directly(self.snapshot, query)

    def load(self, query: Query, *, ranked: bool = True, late: bool = False) -> Loaded:
        return load(self.snapshot, query, ranked=ranked, late=late)

    def engine(self, query: Query) -> DuckDBEngine:
        return DuckDBEngine(self.snapshot, query)

    def indexed(self, query: Query) -> IndexedQuery | None:
        """The query over orders that are kept, if there are any and its tables are too large to just read."""
        return None

    def with_explicit_joins(self, sql: Sql, params: Parameters, names: Sequence[str], order: JoinTree) -> str:
        text, _, catalog = self._validated(sql, params)
        return with_explicit_joins(text, catalog, names, order)

    def _translated(self, sql: Sql, params: Parameters, translate: Callable[[str, Catalog], Query]) -> Query:
        text, parameters, catalog = self._validated(sql, params)
        query = translate(text, catalog)
        return replace(query, parameters=parameters) if parameters else query

    def _catalog(self, parameters: dict[str, object], text: str, signature: Signature) -> Catalog:
        return DuckDBCatalog(self.snapshot, parameters, {text: signature})

    def _validated(self, sql: Sql, params: Parameters) -> tuple[str, dict[str, object], Catalog]:
        if isinstance(sql, duckdb.DuckDBPyRelation):
            if params is not None:
                raise ValueError("params must be None with a relation, which carries its own parameters")
            sql, params = self._adopt(sql)
        elif isinstance(sql, exp.Expr):
            sql = printed(sql)
        elif not isinstance(sql, str):
            kind = type(sql).__name__
            raise TypeError(f"sql must be a string or a DuckDB relation, or a sqlglot tree, not {kind}")
        signature = validate(self.snapshot, sql, params)
        parameters = by_name(params)
        return sql, parameters, self._catalog(parameters, sql, signature)

    def _adopt(self, relation: duckdb.DuckDBPyRelation) -> tuple[str, Parameters]:
        conn = connection_of(relation)
        if conn is not None and conn is not self.snapshot.client.conn:
            if self._conn_given:
                raise ValueError("the relation belongs to another connection than conn; leave conn out")
            self._opened.close()
            client = Client(conn, self.snapshot.client.scope)
            self.snapshot = self._opened.enter_context(open_snapshot(client, self.control))
        return query_of(relation, self.snapshot.client)
