"""`Index`: a copy of some tables, which every function takes in place of a connection."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack

import duckdb

from cqest.backends.duckdb.index.copying import copy
from cqest.backends.duckdb.index.listing import Wanted
from cqest.backends.duckdb.index.session import IndexSession
from cqest.backends.duckdb.index.state import State
from cqest.backends.duckdb.session import Session, SessionSource, open_session
from cqest.model.errors import CqestError
from cqest.model.options import Options
from cqest.runtime.control import Control, controlled


class Index(SessionSource):
    """A copy in memory of what `conn` sees, on which counts and samples take milliseconds.

    Pass it as `conn`. It builds and keeps what a query needs, apart from the query's constants, so the first
    query on some columns is the slow one. Later changes to the tables never show. Threads may share it.

    Args:
        conn: A DuckDB connection, or None for the default one. Its settings are copied too.
        tables: None for all tables and views; or a list of their names; or a dict of lists of columns.

    Raises:
        QueryError: A table or a column does not exist, or DuckDB fails on a view.
        LimitError: The copy does not fit in DuckDB's `memory_limit`.

    Examples:
        >>> import cqest, duckdb
        >>> conn = duckdb.connect()
        >>> _ = conn.execute("CREATE TABLE t AS SELECT i % 10 AS k, i FROM range(100) r(i)")
        >>> with cqest.Index(conn) as index:
        ...     _ = conn.execute("DELETE FROM t")
        ...     cqest.estimate_cardinality("FROM t a JOIN t b USING (k) WHERE a.i < 20", index).value
        200
    """

    def __init__(
        self,
        conn: duckdb.DuckDBPyConnection | None = None,
        tables: Iterable[str] | Mapping[str, Sequence[str] | None] | None = None,
    ) -> None:
        if conn is not None and not isinstance(conn, duckdb.DuckDBPyConnection):
            raise TypeError(f"conn must be a DuckDB connection or None, not {type(conn).__name__}")
        self._conn, self._wanted = conn, _wanted(tables)
        self._changing = threading.Lock()
        self._state: State | None = self._copied()

    def refresh(self) -> None:
        """Copy the tables again. Until that has succeeded, queries see the old copy."""
        with self._changing:
            self._current()
            self._state = self._copied()

    @property
    def nbytes(self) -> int:
        """The memory of the copy and of all that has been built from it; 0 once it is closed."""
        if (state := self._state) is None:
            return 0
        state.settle()
        return state.copy.nbytes + state.kept_bytes

    def close(self) -> None:
        """Free the memory, once running and prepared queries have let go of it."""
        with self._changing:
            self._state = self._conn = None

    def __enter__(self) -> Index:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<cqest.Index: {'closed' if self._state is None else f'{self.nbytes / 2**20:,.1f} MiB'}>"

    def _session(self, control: Control, opened: ExitStack) -> Session:
        return IndexSession(self._current(), control, opened)

    def _current(self) -> State:
        if (state := self._state) is None:
            raise CqestError("the index is closed")
        return state

    def _copied(self) -> State:
        with controlled(Options(timeout=None)) as control, open_session(self._conn, control) as session:
            return State(copy(session.snapshot, self._wanted), control)


def _wanted(tables: object) -> Wanted:
    def names(given: object, what: str) -> list[str]:
        listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else None
        if listed is None or not all(isinstance(name, str) and name for name in listed):
            raise TypeError(f"{what}, not {given!r}")
        return listed

    if tables is None:
        return None
    wanted = dict.fromkeys(
        names(tables, "tables must be None, a list of names, or a dict of lists of columns")
    )
    if not wanted:
        raise ValueError("tables must name at least one table, or be None for all")
    for name, columns in tables.items() if isinstance(tables, Mapping) else ():
        if columns is not None:
            wanted[name] = names(columns, f"the columns of {name!r} must be a list of names")
    return wanted
