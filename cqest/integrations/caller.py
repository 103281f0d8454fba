"""Make a cursor read what the caller of a SQL function would read, or refuse.

A function cannot use the connection that is running it, and a cursor has its own TEMP objects, settings,
variables and transaction. So each call carries a description of the caller's, which DuckDB evaluates on the
caller's connection (`state_query`), and `like_caller` applies it to the cursor.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import duckdb

from cqest.backends.duckdb.dialect import members
from cqest.integrations.quoting import identifier, literal, mentions
from cqest.integrations.uncommitted import is_uncommitted, suspects_query
from cqest.model.errors import UnsupportedError

USE_PYTHON = "call cqest.estimate_cardinality or cqest.sample_answers in Python on this connection"

_MARKER = "cqest_unseen_"
_DISPLAY_SETTING = re.compile(r"profil|progress_bar|tracked_metrics|streaming_buffer|^schema$")
# A list's text does not give these back, since it does not escape them.
_UNESCAPED = frozenset({"varchar", "blob", "variant", "geometry", "enum"})

_RELATIONS = """
    SELECT table_name AS name, table_oid AS id, temporary, NULL AS definition FROM duckdb_tables()
    UNION ALL SELECT view_name, view_oid, temporary, sql FROM duckdb_views() WHERE NOT internal"""
# ALTER keeps a table's id.
_SHAPES = "SELECT table_name AS name, hash(table_oid, sql)::VARCHAR AS shape FROM duckdb_tables()"
_ROUTINES = """
    SELECT function_name AS name, function_oid AS id, database_name = 'temp' AS temporary,
           macro_definition AS definition
    FROM duckdb_functions() WHERE NOT internal AND macro_definition IS NOT NULL
    UNION ALL SELECT type_name, type_oid, database_name = 'temp', NULL
    FROM duckdb_types() WHERE NOT internal"""


def state_query(cursor: duckdb.DuckDBPyConnection) -> str:
    """A query whose one value, in JSON, describes the connection that runs it."""
    parts = {
        "settings": "SELECT name, value FROM duckdb_settings()",
        "variables": "SELECT name, value, type FROM duckdb_variables()",
        "relations": _RELATIONS,
        "routines": _ROUTINES,
        "shapes": _SHAPES,
        "suspects": suspects_query(cursor),
    }
    fields = [
        f"'{key}': (SELECT coalesce(list(part), []) FROM ({query}) part)" for key, query in parts.items()
    ]
    return f"SELECT to_json({{{', '.join(fields)}}})::VARCHAR"


@contextmanager
def like_caller(cursor: duckdb.DuckDBPyConnection, sql: str, state: Mapping[str, Any]) -> Iterator[None]:
    """Inside, `sql` on `cursor` reads what it would for the caller, or raises `UnsupportedError`."""
    text = _reachable_text(sql, state)
    copy_settings(cursor, {setting["name"]: setting["value"] for setting in state["settings"]})
    _copy_variables(cursor, text, state)
    committed = {oid: name for name, oid, _, _ in cursor.execute(_RELATIONS).fetchall()}
    _refuse_unseen(cursor, text, state, committed)
    unseen = [relation for relation in state["relations"] if relation["id"] not in committed]
    _stand_in_for(cursor, unseen, text)
    try:
        yield
    except Exception as error:
        if not (marked := re.search(rf"{_MARKER}(\d+)", str(error))):
            raise
        relation = unseen[int(marked[1])]
        kind = "TEMP or registered" if relation["temporary"] else "not committed"
        raise _refusal(f"{identifier(relation['name'])} is {kind}") from None


def copy_settings(cursor: duckdb.DuckDBPyConnection, settings: Mapping[str, str | None]) -> None:
    for name, value in cursor.execute("SELECT name, value FROM duckdb_settings()").fetchall():
        wanted = settings.get(name)
        if wanted is not None and wanted != value and not _DISPLAY_SETTING.search(name):
            try:
                cursor.execute(f"SET SESSION {identifier(name)} = {literal(wanted)}")
            except duckdb.Error:
                raise _refusal(f"the setting {name} = {literal(wanted)} is local") from None


def _refusal(cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"{cause}, so a SQL function, which runs on another cursor, cannot see it; {USE_PYTHON}"
    )


def _reachable_text(sql: str, state: Mapping[str, Any]) -> str:
    """The query and every view and macro that it may use, in lower case."""
    text = sql.lower()
    waiting = [entry for entry in (*state["relations"], *state["routines"]) if entry["definition"]]
    while used := [entry for entry in waiting if mentions(text, entry["name"])]:
        text = "\n".join([text, *(entry["definition"].lower() for entry in used)])
        waiting = [entry for entry in waiting if entry not in used]
    return text


def _copy_variables(cursor: duckdb.DuckDBPyConnection, text: str, state: Mapping[str, Any]) -> None:
    for variable in state["variables"]:
        name, value, kind = variable["name"], variable["value"], variable["type"]
        if kind == '"NULL"':
            continue
        if _survives_text(cursor, kind) and (value, kind) != ("NULL", "VARCHAR"):
            cursor.execute(
                f"SET VARIABLE {identifier(name)} = ?::{kind}", [None if value == "NULL" else value]
            )
        elif "getvariable" in text and mentions(text, name):
            raise _refusal(f"the variable {identifier(name)} of type {kind} cannot be copied")


def _survives_text(cursor: duckdb.DuckDBPyConnection, kind: str) -> bool:
    try:
        type_ = cursor.sqltype(kind)
    except duckdb.Error:  # A TEMP type.
        return False
    while type_.id == "list":
        ((_, type_),) = members(type_)
    return kind == "VARCHAR" or not (members(type_) or type_.id in _UNESCAPED)


def _refuse_unseen(
    cursor: duckdb.DuckDBPyConnection, text: str, state: Mapping[str, Any], committed: Mapping[int, str]
) -> None:
    visible = {relation["id"] for relation in state["relations"]}
    shapes = {table["shape"] for table in state["shapes"]}
    changed = [name for oid, name in committed.items() if oid not in visible]
    changed += [name for name, shape in cursor.execute(_SHAPES).fetchall() if shape not in shapes]
    suspects = [table for table in state["suspects"] if mentions(text, table["name"])]
    changed += [table["name"] for table in suspects if is_uncommitted(cursor, table)]
    if routines := [routine for routine in state["routines"] if mentions(text, routine["name"])]:
        shared = {oid for _, oid, _, _ in cursor.execute(_ROUTINES).fetchall()}
        for routine in routines:
            if routine["temporary"]:
                raise _refusal(f"the macro or type {identifier(routine['name'])} is TEMP")
        changed += [routine["name"] for routine in routines if routine["id"] not in shared]
    for name in changed:
        if mentions(text, name):
            raise _refusal(f"your transaction has its own version of {identifier(name)}")


def _stand_in_for(cursor: duckdb.DuckDBPyConnection, unseen: list[dict[str, Any]], text: str) -> None:
    """Give each unseen name a view that fails to bind, so that DuckDB's own name resolution finds its uses.

    A TEMP view that reads only what the cursor sees is then copied over its stand-in.
    """
    for number, relation in enumerate(unseen):
        marker = f"{_MARKER}{number}"
        cursor.execute(
            f"CREATE TEMP VIEW {marker} AS SELECT 1; "
            f"CREATE OR REPLACE TEMP VIEW {identifier(relation['name'])} AS FROM {marker}; DROP VIEW {marker}"
        )
    for relation in sorted(unseen, key=lambda relation: relation["id"]):
        definition = relation["definition"] or ""
        is_frame = "__duckdb_source_" in definition
        if definition.startswith("CREATE TEMP VIEW") and not is_frame and mentions(text, relation["name"]):
            with suppress(duckdb.Error):
                cursor.execute(definition.replace("CREATE", "CREATE OR REPLACE", 1))
