"""The full names of schemas. They nest, so a database and a `schema_name` alone name none."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

SCHEMAS = "SELECT oid, database_name, schema_name, parent_schema_oid FROM system.main.duckdb_schemas()"


def schema_paths(rows: Iterable[tuple[Any, ...]]) -> dict[int, tuple[str, ...]]:
    """Each schema's path from its database on, by its oid, from the result of `SCHEMAS`."""
    schemas = {oid: rest for oid, *rest in rows}

    def path(oid: int) -> tuple[str, ...]:
        database, name, parent = schemas[oid]
        return (database, name) if parent is None else (*path(parent), name)

    return {oid: path(oid) for oid in schemas}
