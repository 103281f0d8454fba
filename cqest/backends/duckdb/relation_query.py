"""The query behind a DuckDB relation. The public API gives its text, but no connection or parameters."""

from __future__ import annotations

import gc
from contextlib import suppress

import duckdb

from cqest.backends.duckdb.client import Client, Parameters
from cqest.runtime import internals

_VARIABLE = "cqest_relation"


def connection_of(relation: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyConnection | None:
    """The connection that `relation` holds, under whatever name."""
    held = [value for value in gc.get_referents(relation) if isinstance(value, duckdb.DuckDBPyConnection)]
    return held[0] if len(held) == 1 else None


def query_of(relation: duckdb.DuckDBPyRelation, client: Client) -> tuple[str, Parameters]:
    """A text and its parameters, which are valid on `client` as long as it lives."""
    if connection_of(relation) is not client.conn:
        try:
            client.conn.sql("SELECT 1").cross(relation)  # DuckDB joins no relations of two connections.
        except duckdb.InvalidInputException:
            raise ValueError("the relation belongs to another connection; pass that one as conn") from None
    client.scope.local[_VARIABLE] = relation  # Its text names frames that only it keeps alive.
    text = relation.sql_query()
    if not client.takes_parameters(text):
        return text, None
    if internals.ALLOWED:
        with suppress(AttributeError, TypeError, ValueError):
            statement, values = relation._statement()
            if statement == text and isinstance(values, list | dict):
                return text, values
    return f"FROM {_VARIABLE}", None  # As a variable it brings its values, but DuckDB runs its joins.
