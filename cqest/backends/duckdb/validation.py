"""Refuses anything but one read-only query, before any of it runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import duckdb

from cqest.backends.duckdb.client import Parameters
from cqest.backends.duckdb.public_api import Signature
from cqest.backends.duckdb.reading.tokens import check_limits, with_parameters_set_apart
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model.errors import QueryError, UnsupportedError


def validate(snapshot: Snapshot, text: str, params: Parameters) -> Signature:
    """The columns of `text`, if it is one query that only reads and `params` fits it."""
    statement = _only_statement(snapshot.client.conn, text)
    if statement.type == duckdb.StatementType.MULTI and "pivot" in text.lower():
        raise UnsupportedError(
            "a PIVOT that finds its own columns creates a type while it runs; list them with ON ... IN (...)"
        )
    if statement.type != duckdb.StatementType.SELECT:
        raise QueryError(f"expected a read-only query, not a statement of type {statement.type.name}")
    _check_parameters(statement.named_parameters, params)
    spaced = with_parameters_set_apart(text) if params and "$" in text else text
    signature = snapshot.bind(spaced, params, parsed=statement if spaced == text else None)
    if signature.writes:
        raise QueryError("expected a read-only query, but this one changes a table or a sequence")
    return signature


def by_name(params: Parameters) -> dict[str, object]:
    """A part of the query may use only some of its parameters, so positional ones go by their numbers."""
    pairs = params.items() if isinstance(params, Mapping) else enumerate(params or (), 1)
    return {str(name).lower(): value for name, value in pairs}


def _only_statement(conn: duckdb.DuckDBPyConnection, text: str) -> duckdb.Statement:
    if "\0" in text:
        raise QueryError("the query holds a NUL character; write it as chr(0), or pass it as a parameter")
    try:
        text.encode()
        check_limits(text)
        statements = conn.extract_statements(text)
    except (duckdb.Error, UnicodeError) as error:
        raise QueryError(str(error)) from None
    if len(statements) != 1:
        raise QueryError(f"expected one query, but the text holds {len(statements)} statements")
    return statements[0]


def _check_parameters(markers: set[str], params: Parameters) -> None:
    if params is None:
        given = []
    elif isinstance(params, Mapping):
        given = [str(name).lower() for name in params]
    elif isinstance(params, Sequence) and not isinstance(params, str | bytes):
        given = [str(number + 1) for number in range(len(params))]
    else:
        raise TypeError(f"params must be a list, a dict or None, not {type(params).__name__}")
    wanted = sorted({name.lower() for name in markers})
    if sorted(given) != wanted:
        raise QueryError(f"the query takes {_listed(wanted)}, but params gives {_listed(given)}")


def _listed(names: list[str]) -> str:
    return ", ".join(f"${name}" for name in names) or "no parameters"
