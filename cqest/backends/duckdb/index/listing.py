"""Which tables and views an index takes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from sqlglot import exp
from sqlglot.errors import SqlglotError

from cqest.sql import trees
from cqest.sql.catalog import Path

Wanted = Mapping[str, Sequence[str] | None] | None
"""The names of tables, each with its columns or None for all. None stands for every table and view."""

BY_NAME = "a Python variable or a file"


class Listed(NamedTuple):
    """`definition` is a view's."""

    path: Path
    definition: str | None
    columns: Sequence[str] | None = None


def may_read(view: Listed, other: Listed) -> bool:
    """A guess. If it is wrong, a view is copied that could have stayed one."""
    words = re.findall(r"\w+", trees.fold(view.definition or ""))
    return other is not view and trees.fold(other.path[-1]) in words


def chosen_from(listed: list[Listed], wanted: Mapping[str, Sequence[str] | None]) -> list[Listed]:
    """A name takes each table or view that it could mean."""
    chosen = {}
    for name, columns in wanted.items():
        parts = [trees.fold(name)]
        if not any(trees.fold(path[-1]) == parts[0] for path, _, _ in listed):
            with suppress(SqlglotError):
                parts = [trees.fold(part.name) for part in exp.to_table(name, dialect="duckdb").parts]
        found = [
            relation
            for relation in listed
            if (path := list(map(trees.fold, relation.path)))[-len(parts) :] == parts
            or (len(parts) == 2 and path == [parts[0], "main", parts[1]])
        ]
        for relation in found or [Listed(("temp", "main", name), BY_NAME)]:
            chosen[relation.path] = relation._replace(columns=columns)
    return list(chosen.values())
