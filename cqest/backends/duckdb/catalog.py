"""Answers the questions of `cqest.sql` from a session, without reading a user's table."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cqest.sql.catalog import ColumnInfo, Function, Parameters, View

if TYPE_CHECKING:
    from cqest.backends.duckdb.session import Session

_VIEWS = """
SELECT database_name, schema_name, view_name, sql,
       temporary OR (database_name = system.main.current_database()
                     AND schema_name = system.main.current_schema())
FROM system.main.duckdb_views() WHERE NOT internal ORDER BY temporary DESC, 1, 2, 3
"""
_FUNCTIONS = """
SELECT DISTINCT function_name, function_type = 'aggregate', stability IS NOT DISTINCT FROM 'VOLATILE',
       internal, macro_definition
FROM system.main.duckdb_functions()
WHERE function_type = 'aggregate' OR stability = 'VOLATILE' OR macro_definition IS NOT NULL ORDER BY ALL
"""


class DuckDBCatalog:
    def __init__(self, session: Session) -> None:
        self._session = session

    def columns(self, sql: str, parameters: Parameters) -> tuple[ColumnInfo, ...]:
        columns = self._session.bind(sql, parameters or None)
        if not any(_holds_text(type_) for _, type_ in columns):
            return tuple(ColumnInfo(name, type_, False) for name, type_ in columns)
        default = bool(self._session.default_collation)
        collations = self._session.collations(sql, parameters or None)
        return tuple(
            ColumnInfo(name, type_, _holds_text(type_) and (default or collation != ""))
            for (name, type_), collation in zip(columns, collations, strict=True)
        )

    def integer(self, sql: str, parameters: Parameters) -> int | None:
        return self._session.fetch(f"SELECT CAST(({sql}) AS BIGINT)", parameters or None)[0][0]

    def views(self) -> tuple[View, ...]:
        return tuple(View(*row) for row in self._session.fetch(_VIEWS))

    def functions(self) -> tuple[Function, ...]:
        return tuple(Function(*row) for row in self._session.fetch(_FUNCTIONS))


def _holds_text(type_: str) -> bool:
    return "VARCHAR" in type_ or "JSON" in type_
