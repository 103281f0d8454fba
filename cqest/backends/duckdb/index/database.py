"""The database of cqest's own in which an index holds its copy."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field

import duckdb
from sqlglot import exp

from cqest.backends.duckdb.dialect import write
from cqest.model.errors import CqestError
from cqest.sql import trees
from cqest.sql.catalog import Path

OWN = "cqest index"
"""The catalog for rows that have no place under the user's names."""

_BARE_ROW_ID = re.compile(r'(?<![\w.])(?<!\.")rowid\b')


@dataclass(frozen=True, eq=False)
class Copy:
    """`setup` gives a new cursor the user's search path, settings, variables and TEMP objects.

    `files` are the read-only databases that are read in place, each with its `stamp`. `renumbered` has the
    folded names of the tables and views whose `rowid` is not what it was.
    """

    conn: duckdb.DuckDBPyConnection
    setup: list[str] = field(default_factory=list)
    files: dict[str, object] = field(default_factory=dict)
    renumbered: set[str] = field(default_factory=set)

    def cursor(self) -> duckdb.DuckDBPyConnection:
        cursor = self.conn.cursor()
        for statement in self.setup:
            cursor.execute(statement)
        return cursor

    def create(self, kind: str, path: Path, rest: str) -> None:
        if path[0] == "temp":
            self.set_up(f"CREATE TEMP {kind} {identifier(path[-1])} {rest}")
        else:
            self.conn.execute(f"CREATE {kind} {identifier(*path)} {rest}")

    def set_up(self, statement: str) -> None:
        self.conn.execute(statement)
        self.setup.append(statement)

    def check_files(self) -> None:
        for path, known in self.files.items():
            if stamp(path) != known:
                raise CqestError(f"{path} has changed since the index was made; call refresh()")

    def with_other_row_ids(self, sql: str) -> str | None:
        """One of `renumbered` whose `rowid` the text may read. A bare one could fall to an outer table."""
        folded = trees.fold(sql)
        if not _BARE_ROW_ID.search(folded):
            return None
        named = (name for name in self.renumbered if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", folded))
        return min(named, default=None)

    @property
    def nbytes(self) -> int:
        with self.conn.cursor() as cursor:
            used = "SELECT sum(memory_usage_bytes) FROM system.main.duckdb_memory()"
            return cursor.execute(used).fetchall()[0][0]


def shows_copied_rows(view_query: str) -> bool:
    """Whether the view stands for a table that is TEMP, or lacks some columns or its row ids."""
    return re.search(rf'FROM "{OWN}"\.main\."rows \d+";?\s*$', view_query) is not None


def stamp(path: str) -> object:
    with suppress(OSError):
        status = os.stat(path)
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def identifier(*parts: str) -> str:
    return ".".join(write(trees.quoted(part)) for part in parts)


def literal(value: str) -> str:
    return write(exp.Literal.string(value))
