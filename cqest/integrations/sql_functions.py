"""The `cq_` functions of SQL: TEMP macros over Python functions."""

from __future__ import annotations

import json
import secrets
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import duckdb
from duckdb.func import FunctionNullHandling
from duckdb.sqltypes import DuckDBPyType

import cqest
from cqest.backends.duckdb.dialect import members
from cqest.display.text import format_count
from cqest.integrations.caller import USE_PYTHON, copy_settings, like_caller, state_query
from cqest.integrations.flat import flat_names, flat_table
from cqest.integrations.quoting import identifier, literal
from cqest.model.errors import LimitError, QueryError, UnsupportedError
from cqest.runtime.control import Control

if TYPE_CHECKING:
    import pyarrow as pa

LARGEST_HUGEINT = 2**127 - 1

_BOUNDS = "STRUCT(value HUGEINT, low HUGEINT, high HUGEINT, exact BOOLEAN, converged BOOLEAN, method VARCHAR)"
_COUNT_PARAMETERS = (
    "epsilon := 0.05, delta := 0.05, seed := NULL, method := 'auto', bounds := 'proven', timeout := 60"
)
_COUNT_OPTIONS = (
    "to_json({'epsilon': epsilon, 'delta': delta, 'seed': seed, 'method': method, 'bounds': bounds, "
    "'timeout': timeout})"
)
_SAMPLE_PARAMETERS = "n := 1000, replace := true, seed := NULL, method := 'auto', timeout := 60"
_SAMPLE_OPTIONS = "to_json({'n': n, 'replace': replace, 'seed': seed, 'method': method, 'timeout': timeout})"
_AGGREGATE_PARAMETERS = "epsilon := 0.05, delta := 0.05, seed := NULL, timeout := 60"
_AGGREGATE_OPTIONS = "to_json({'epsilon': epsilon, 'delta': delta, 'seed': seed, 'timeout': timeout})"
# A table function's argument cannot hold a subquery, so only these reach the binding of a sample's columns.
_BINDING_SETTINGS = ("search_path", "file_search_path", "integer_division", "TimeZone")
_LOST_IN_ARROW = frozenset(
    {"enum", "uuid", "hugeint", "uhugeint", "json", "bit", "bignum", "time with time zone", "variant"}
)
_LOST_IN_TEXT = frozenset({"union", "variant"})

_prefixes: weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, str] = weakref.WeakKeyDictionary()


def register(conn: duckdb.DuckDBPyConnection | None = None) -> None:
    """Add `cq_estimate`, `cq_bounds`, `cq_sample`, `cq_aggregates` and `cq_explain` to a connection.

    They last until it closes. Nothing is written to the database, which may be read-only, and registering
    again is harmless.

    Args:
        conn: A DuckDB connection, or `None` for the default one. A cursor is a connection of its own.

    Raises:
        TypeError: `conn` is anything else.

    Examples:
        >>> import cqest, duckdb
        >>> conn = duckdb.connect()
        >>> cqest.register(conn)
        >>> conn.sql("SELECT cq_estimate('FROM range(1000) a, range(1000) b')").fetchall()
        [(1000000,)]
    """
    conn = duckdb.default_connection() if conn is None else conn
    if not isinstance(conn, duckdb.DuckDBPyConnection):
        raise TypeError(f"conn must be a DuckDB connection or None, not {type(conn).__name__}")
    prefix = _prefixes.get(conn, "")
    lookup = "SELECT 1 FROM duckdb_functions() WHERE function_name = ?"
    if not conn.execute(lookup, [f"{prefix}cq_state"]).fetchall():
        # Cursors share Python functions, and calling one whose connection has gone crashes the process.
        # So each connection has its own, under names that only its macros know.
        prefix = _prefixes[conn] = f"_{secrets.token_hex(4)}_"
        _Functions(conn, prefix).create(conn)
    state = _state(prefix)
    named = ", ".join(f"'{name}': current_setting('{name}')::VARCHAR" for name in _BINDING_SETTINGS)
    settings = f"to_json({{{named}}})"
    for macro in (
        f"cq_estimate(query, {_COUNT_PARAMETERS}) AS {prefix}cq_value(query, {_COUNT_OPTIONS}, {state})",
        # The subquery keeps DuckDB from calling the function once for each field.
        f"cq_bounds(query, {_COUNT_PARAMETERS}) AS TABLE "
        f"SELECT found.* FROM (SELECT {prefix}cq_interval(query, {_COUNT_OPTIONS}, {state}) AS found)",
        f"cq_explain(query) AS {prefix}cq_plan(query, {state})",
        f"cq_sample(query, {_SAMPLE_PARAMETERS}) AS TABLE "
        f"FROM query({prefix}cq_select('cq_sample', query, {_SAMPLE_OPTIONS}, {settings}))",
        f"cq_aggregates(query, {_AGGREGATE_PARAMETERS}) AS TABLE "
        f"FROM query({prefix}cq_select('cq_aggregates', query, {_AGGREGATE_OPTIONS}, {settings}))",
    ):
        conn.execute(f"CREATE OR REPLACE TEMP MACRO {macro}").fetchall()


def _state(prefix: str) -> str:
    return f"(FROM query({prefix}cq_state()))"


class _Functions:
    """The Python side of one connection's macros. Options and the caller's state arrive as JSON."""

    def __init__(self, conn: duckdb.DuckDBPyConnection, prefix: str) -> None:
        self._conn = weakref.proxy(conn)  # A strong reference would keep the database file locked.
        self._prefix = prefix

    def create(self, conn: duckdb.DuckDBPyConnection) -> None:
        functions: list[tuple[Callable[..., Any], int, str]] = [
            (self.state, 0, "VARCHAR"),
            (self.value, 3, "HUGEINT"),
            (self.interval, 3, _BOUNDS),
            (self.plan, 2, "VARCHAR"),
            (self.select, 4, "VARCHAR"),
            (self.rows, 5, "VARCHAR[][]"),
        ]
        for function, arity, result in functions:
            conn.create_function(
                f"{self._prefix}cq_{function.__name__}",
                function,
                [duckdb.sqltype("VARCHAR")] * arity,
                duckdb.sqltype(result),
                null_handling=FunctionNullHandling.SPECIAL,
                side_effects=True,
            )

    def state(self) -> str:
        with self._conn.cursor() as cursor:
            return state_query(cursor)

    def value(self, sql: str | None, options: str, state: str) -> int | None:
        return None if sql is None else _hugeint("count", self._estimate(sql, options, state).value)

    def interval(self, sql: str | None, options: str, state: str) -> dict[str, object] | None:
        if sql is None:
            return None
        found = self._estimate(sql, options, state)
        return {
            "value": _hugeint("count", found.value),
            "low": found.low,
            "high": _hugeint("upper bound", found.high),
            "exact": found.exact,
            "converged": found.converged,
            "method": found.method,
        }

    def plan(self, sql: str | None, state: str) -> str | None:
        if sql is None:
            return None
        with self._conn.cursor() as cursor, like_caller(cursor, sql, json.loads(state)):
            return str(cqest.explain(sql, cursor))

    def select(self, macro: str, sql: str | None, options: str, settings: str) -> str:
        """Runs when DuckDB binds the table `macro`: a query with its columns, which calls `rows`."""
        if sql is None:
            raise ValueError(f"{macro} needs the text of a query, not NULL")
        with self._conn.cursor() as cursor:
            copy_settings(cursor, json.loads(settings))
            try:
                if macro == "cq_sample":
                    columns = _columns(cursor, sql, cqest.sample_answers(sql, cursor, 0, progress=False))
                else:
                    columns = _aggregate_columns(cursor, sql)
            except QueryError as error:
                if "does not exist" not in str(error):
                    raise
                raise QueryError(
                    f"{error}\nIf it is TEMP, registered or uncommitted, {macro} cannot see it; " + USE_PYTHON
                ) from None
        outputs = ", ".join(
            f"cells[{position}]::{kind} AS {identifier(name)}"
            for position, (name, kind) in enumerate(columns, 1)
        )
        arguments = ", ".join(
            [*map(literal, (macro, sql, options, json.dumps(columns))), _state(self._prefix)]
        )
        return f"SELECT {outputs} FROM (SELECT unnest({self._prefix}cq_rows({arguments})) AS cells)"

    def rows(self, macro: str, sql: str, options: str, bound: str, state: str) -> list[list[str | None]]:
        """Runs at each execution: the rows as text, which DuckDB casts back to each column's type."""
        with self._conn.cursor() as cursor, like_caller(cursor, sql, json.loads(state)):
            if macro == "cq_sample":
                table = cqest.sample_answers(sql, cursor, **json.loads(options))
                columns = _columns(cursor, sql, table)
            else:
                table = flat_table(cqest.estimate_aggregates(sql, cursor, **json.loads(options)))
                columns = _aggregate_columns(cursor, sql)
            if columns != json.loads(bound):
                raise UnsupportedError(
                    "the query's columns depend on a TEMP view, a variable or a table that has changed, "
                    f"which {macro} cannot see when DuckDB binds it; {USE_PYTHON}"
                )
            cells = ", ".join(f"c{position}::{kind}::VARCHAR" for position, (_, kind) in enumerate(columns))
            return _by_position(cursor, table).select(f"[{cells}]").to_arrow_table().column(0).to_pylist()

    def _estimate(self, sql: str, options: str, state: str) -> cqest.Estimate:
        with self._conn.cursor() as cursor, like_caller(cursor, sql, json.loads(state)):
            return cqest.estimate_cardinality(sql, cursor, **json.loads(options))


def _hugeint(what: str, count: int) -> int:
    if count > LARGEST_HUGEINT:
        raise LimitError(
            f"the {what}, {format_count(count)}, does not fit a HUGEINT; "
            "cqest.estimate_cardinality in Python returns integers of any size"
        )
    return count


def _by_position(cursor: duckdb.DuckDBPyConnection, sample: pa.Table) -> duckdb.DuckDBPyRelation:
    return cursor.from_arrow(
        sample.rename_columns([f"c{position}" for position in range(sample.num_columns)])
    )


def _columns(cursor: duckdb.DuckDBPyConnection, sql: str, sample: pa.Table) -> list[list[str]]:
    """The name and DuckDB type of each column. `sql` is known to be read-only, as it was sampled."""
    kinds = _by_position(cursor, sample).types
    query = cursor.sql(sql)
    if query.columns == sample.column_names:  # They differ for an aggregate, whose input is sampled.
        pairs = zip(query.types, kinds, strict=True)
        kinds = [own if _LOST_IN_ARROW & _parts(own) else arrow for own, arrow in pairs]
    return _as_text("cq_sample", sample.column_names, kinds)


def _aggregate_columns(cursor: duckdb.DuckDBPyConnection, sql: str) -> list[list[str]]:
    """They do not depend on the data, so a number is a DOUBLE even where it turns out exact."""
    from cqest.backends.duckdb import open_session  # `register` need not wait for these to load.
    from cqest.backends.duckdb.aggregates import Aggregator
    from cqest.sql.aggregates.columns import is_number

    with open_session(cursor, Control()) as session:
        query = Aggregator(session).translate(sql, None)
    kinds = cursor.sql(sql).types
    for at in query.aggregated:
        kinds[at] = duckdb.sqltype("DOUBLE") if is_number(query.columns[at][1]) else kinds[at]
        kinds += [kinds[at]] * 2
    return _as_text("cq_aggregates", flat_names([name for name, _ in query.columns], query.aggregated), kinds)


def _as_text(macro: str, names: list[str], kinds: list[DuckDBPyType]) -> list[list[str]]:
    for name, kind in zip(names, kinds, strict=True):
        if _LOST_IN_TEXT & _parts(kind):
            raise UnsupportedError(
                f"{macro} cannot return {identifier(name)} as {kind}; cast it, or {USE_PYTHON}"
            )
    return [[name, str(kind)] for name, kind in zip(names, kinds, strict=True)]


def _parts(type_: DuckDBPyType) -> set[str]:
    """The ids of a type and of all that it holds."""
    own = "json" if str(type_) == "JSON" else type_.id
    return {own}.union(*(_parts(member) for _, member in members(type_)))
