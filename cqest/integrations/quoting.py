"""Users' text as SQL names and strings."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import duckdb


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def schema_paths(conn: duckdb.DuckDBPyConnection) -> dict[int, str]:
    """The full, quoted name of each schema by its oid. Schemas nest, so `schema_name` alone names none."""
    listing = "SELECT oid, database_name, schema_name, parent_schema_oid FROM system.main.duckdb_schemas()"
    schemas = {oid: rest for oid, *rest in conn.execute(listing).fetchall()}

    def path(oid: int) -> str:
        database, name, parent = schemas[oid]
        return f"{identifier(database) if parent is None else path(parent)}.{identifier(name)}"

    return {oid: path(oid) for oid in schemas}


def mentions(text: str, name: str) -> bool:
    """Whether `text`, in lower case, has `name` as a whole word.

    No parser will do, since a name may stand in a string, as in `query_table('t')`.
    """
    for word in {name.lower().replace(quote, 2 * quote) for quote in ("", '"', "'")}:
        start = -1
        while (start := text.find(word, start + 1)) >= 0:
            around = text[start - 1 : start] + text[start + len(word) : start + len(word) + 1]
            if not any(character.isalnum() or character == "_" for character in around):
                return True
    return False
