"""A session on an index. What held columns cannot serve goes the usual way, on the copy."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import duckdb
from sqlglot import exp

from cqest.backends.coding import Loaded
from cqest.backends.duckdb.client import Client, Parameters
from cqest.backends.duckdb.failures import FailedOnData
from cqest.backends.duckdb.index.columns import Columns, HeldTable
from cqest.backends.duckdb.index.loading import HeldLoader, held_tables, indexed
from cqest.backends.duckdb.index.shapes import Shape, Template, shape_of
from cqest.backends.duckdb.index.state import State
from cqest.backends.duckdb.public_api import Signature
from cqest.backends.duckdb.relation_query import connection_of, query_of
from cqest.backends.duckdb.session import Session, Sql
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.backends.duckdb.validation import by_name, validate
from cqest.model import costs
from cqest.model.errors import CqestError, QueryError
from cqest.model.hints import Hints
from cqest.model.indexed import IndexedQuery
from cqest.model.query import Query
from cqest.runtime.control import Control, OutOfTime
from cqest.sql import trees
from cqest.sql.catalog import Band, Catalog, ColumnInfo, Edge

Translate = Callable[[str, Catalog], Query]

_NOTES = {
    (
        "Catalog Error",
        "Permission Error",
        "IO Error",
    ): "A query on an index can read only what is in the index",
    ("Binder Error: Macro",): "The default arguments of a macro are not in the index",
}


class IndexSession(Session):
    """It runs no statement unless it has to."""

    def __init__(self, state: State, control: Control, opened: ExitStack) -> None:
        self.control, self._opened, self._state = control, opened, state
        self._columns = Columns(state, control)
        self._held: tuple[Query, list[list[HeldTable]] | None] | None = None
        control.threads, control.memory = state.threads, state.room
        state.settle()
        state.copy.check_files()
        opened.callback(state.copy.check_files)

    @cached_property
    def snapshot(self) -> Snapshot:  # type: ignore[override]
        return self._opened.enter_context(self._state.reading(self.control, in_transaction=True))

    @property
    def in_users_transaction(self) -> bool:
        return False

    def hints(self, query: Query) -> Hints:
        return cast(Hints, _AsWritten) if self._is_best_held(query) else super().hints(query)

    def is_direct(self, query: Query) -> bool:
        return not self._is_best_held(query) and super().is_direct(query)

    def load(self, query: Query, *, ranked: bool = True, late: bool = False) -> Loaded:
        if tables := self._tables(query):
            # A key may fail on a row that its filter drops.
            with self._state.reading(self.control) as snapshot, suppress(FailedOnData):
                return HeldLoader(snapshot, query, self._columns, tables).load()
        return super().load(query, ranked=ranked, late=late)

    def indexed(self, query: Query) -> IndexedQuery | None:
        if (tables := self._tables(query)) and _rows(tables) > costs.PROBED_ROWS:
            with self._state.reading(self.control) as snapshot, suppress(FailedOnData):
                return indexed(snapshot, query, self._columns, tables)
        return None

    def _tables(self, query: Query) -> list[list[HeldTable]] | None:
        if self._held is None or self._held[0] is not query:
            self._held = query, held_tables(self._columns, query)
        return self._held[1]

    def _is_best_held(self, query: Query) -> bool:
        """DuckDB is better at filtering large tables by each other, and at a predicate that few rows pass."""
        if not (tables := self._tables(query)) or any(b.predicates for b in query.branches):
            return False
        is_filtered = any(atom.filter is not None for b in query.branches for atom in b.atoms)
        return not is_filtered or _rows(tables) <= costs.HELD_ROWS

    def _translated(self, sql: Sql, params: Parameters, translate: Translate) -> Query:
        try:
            if isinstance(sql, str) and (query := self._by_shape(sql, params, translate)):
                return query
            return super()._translated(sql, params, translate)
        except QueryError as error:
            for start, note in _NOTES.items():
                if str(error).startswith(start):
                    raise QueryError(f"{error}\n{note}") from None
            raise

    def _by_shape(self, sql: str, params: Parameters, translate: Translate) -> Query | None:
        if not (params is None or type(params) in (list, tuple, dict)):
            return None
        parameters, shapes = by_name(params), self._state.shapes
        if (shape := shape_of(sql, parameters)) is None:
            return None
        key = (shape.key, type(params) is dict, len(params or ()), _kind(translate))
        if (known := shapes.get(key)) is None:
            template = self._template(sql, params, shape, translate)
            known = template, held_tables(self._columns, template.query) if template else None
            shapes[key] = known
        if known[0] is None:
            return None
        query: Query = known[0].filled(shape.constants)
        query = replace(query, parameters=parameters) if parameters else query
        self._held = query, known[1]
        return query

    def _template(self, sql: str, params: Parameters, shape: Shape, translate: Translate) -> Template | None:
        with self._state.reading(self.control) as snapshot:
            bound, parameters = (
                {shape.text: validate(snapshot, sql, params)},
                by_name(params) or shape.parameters,
            )
            catalog = _WithoutValues(self._state.catalog(snapshot, parameters, bound))
            try:
                query = translate(shape.text, cast(Catalog, catalog))
            except OutOfTime:
                raise
            except (CqestError, _ReadsValues):  # The user's own text gives the error.
                return None
        if type(query) is not Query:
            return None
        if query.written and self._is_best_held(query):  # Its text has the parameters, and would not be run.
            query = replace(query, written=None)
        return Template.of(query, set(parameters))

    def _catalog(self, parameters: dict[str, object], text: str, signature: Signature) -> Catalog:
        return self._state.catalog(self.snapshot, parameters, {text: signature})

    def _adopt(self, relation: duckdb.DuckDBPyRelation) -> tuple[str, Parameters]:
        conn = connection_of(relation)
        return query_of(relation, Client(conn)) if conn else (relation.sql_query(), None)


class _AsWritten:
    """The `Hints` that leave DuckDB no share of the work."""

    may_read_twice = False
    most_rows = recent_rows = 0


class _ReadsValues(Exception):
    """The translation would depend on the value of a constant, and not only on the shape."""


class _WithoutValues:
    """A catalog for translating a shape."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def __getattr__(self, method: str) -> Any:
        return getattr(self._catalog, method)

    def columns(self, sql: str) -> tuple[ColumnInfo, ...] | None:
        if sql.startswith("SELECT $"):  # The type of a constant is not that of its parameter.
            raise _ReadsValues
        return self._catalog.columns(sql)

    def estimated_rows(self, sql: str) -> int:
        if "$" in sql:
            raise _ReadsValues
        return self._catalog.estimated_rows(sql)

    def integer(self, sql: str) -> int | None:
        raise _ReadsValues

    def band_edge(self, band: Band) -> Edge | None:
        if any(type(n) is exp.Anonymous or "$" in n.name for n in trees.nodes(band.limit.tree)):
            raise _ReadsValues
        return self._catalog.band_edge(band)


def _kind(translate: Translate) -> Hashable:
    return (translate.func, *translate.keywords.items()) if isinstance(translate, partial) else translate


def _rows(tables: list[list[HeldTable]]) -> int:
    return sum(table.rows for table in {table for own in tables for table in own})
