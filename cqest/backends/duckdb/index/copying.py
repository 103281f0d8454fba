"""Rebuilds what a connection sees in a database of cqest's own, which can read nothing else."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import duckdb
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType
from sqlglot import exp
from sqlglot.errors import SqlglotError

from cqest.backends.duckdb import export
from cqest.backends.duckdb.client import Client, collation
from cqest.backends.duckdb.dialect import data_type, write
from cqest.backends.duckdb.schemas import SCHEMAS, schema_paths
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.encoding.columns import MAX_ROWS
from cqest.model.errors import CqestError, LimitError, QueryError
from cqest.sql import trees
from cqest.sql.catalog import Path

Wanted = Mapping[str, Sequence[str] | None] | None
"""The names of tables, each with its columns or None for all. None stands for every table and view."""

_OWN, _TEMP = "cqest_index", ("temp", "main")
_BY_NAME = "a Python variable or a file"
_DATABASES = """
SELECT database_name, CASE WHEN readonly AND type = 'duckdb' AND NOT encrypted THEN path END
FROM system.main.duckdb_databases() WHERE NOT internal ORDER BY database_oid"""
_RELATIONS = """
SELECT schema_oid, table_name, NULL, table_oid FROM system.main.duckdb_tables() WHERE NOT internal
UNION ALL SELECT schema_oid, view_name, coalesce(sql, ''), view_oid FROM system.main.duckdb_views()
WHERE NOT internal ORDER BY 4"""
_CONTENTS = "SELECT sql, estimated_size FROM system.main.duckdb_tables() WHERE database_name = ? ORDER BY ALL"
_TYPES = "SELECT schema_oid, type_name FROM system.main.duckdb_types() WHERE NOT internal ORDER BY type_oid"
_MACROS = """
SELECT database_name, schema_name, function_name, function_type, parameters, parameter_types, macro_definition
FROM system.main.duckdb_functions() WHERE NOT internal AND macro_definition IS NOT NULL
ORDER BY function_oid"""
_SETTINGS = "SELECT name, value FROM system.main.duckdb_settings() WHERE value IS NOT NULL"
_EXTENSIONS = "SELECT extension_name FROM system.main.duckdb_extensions() WHERE loaded"
_PLACE = "SELECT system.main.current_database(), system.main.current_setting('search_path')"
_UNCOPIED_SETTING = re.compile(
    r"memory|thread|director|access|allow|auto|lock_|profil|progress|metrics|log(_|ging)|http|s3_|secret|password"
    r"|user|path|^schema$|python|checkpoint|wal_|block|filesystems|insertion_order|execution_time|_api$"
)
"""Those about resources, files and display. Any other may bear on what a query means."""


class _Relation(NamedTuple):
    """`definition` is a view's."""

    path: Path
    definition: str | None
    columns: Sequence[str] | None = None


@dataclass(frozen=True, eq=False)
class Copy:
    """`setup` gives a new cursor the user's search path, settings, variables and TEMP objects.

    `files` are the read-only databases that are read in place, each with its `stamp`.
    """

    conn: duckdb.DuckDBPyConnection
    setup: list[str] = field(default_factory=list)
    files: dict[str, object] = field(default_factory=dict)

    def cursor(self) -> duckdb.DuckDBPyConnection:
        cursor = self.conn.cursor()
        for statement in self.setup:
            cursor.execute(statement)
        return cursor

    def check_files(self) -> None:
        for path, known in self.files.items():
            if _stamp(path) != known:
                raise CqestError(f"{path} has changed since the index was made; call refresh()")

    @property
    def nbytes(self) -> int:
        with self.conn.cursor() as cursor:
            used = "SELECT sum(memory_usage_bytes) FROM system.main.duckdb_memory()"
            return cursor.execute(used).fetchall()[0][0]


def shows_copied_rows(view_query: str) -> bool:
    """Whether the view stands for a table that is TEMP, or lacks some columns or its row ids."""
    return re.search(rf'FROM {_OWN}\.main\."rows \d+";?\s*$', view_query) is not None


def copy(snapshot: Snapshot, wanted: Wanted) -> Copy:
    control = snapshot.control
    config: dict[str, str | bool | int | float | list[str]] = {
        "autoinstall_known_extensions": False,
        "temp_directory": "",
        "threads": control.threads,
        "memory_limit": f"{control.memory}B",
    }
    copier = _Copier(snapshot, Copy(duckdb.connect(config=config)))
    try:
        copier.run(wanted)
    except BaseException as error:
        copier.own.close()
        if isinstance(error, RuntimeError) and "interrupted" in str(error):
            raise KeyboardInterrupt from None
        if isinstance(error, duckdb.Error):
            raise _failure(error, "the catalog") from None
        raise
    return copier.copy


class _Copier:
    def __init__(self, snapshot: Snapshot, made: Copy) -> None:
        self.snapshot, self.copy, self.own = snapshot, made, made.conn
        self.schemas = schema_paths(snapshot.rows(SCHEMAS))
        self.in_place = {"system"}
        self._stored = 0

    def run(self, wanted: Wanted) -> None:
        rows = self.snapshot.rows
        databases = dict(rows(_DATABASES))
        listed = [_Relation((*self.schemas[schema], name), sql) for schema, name, sql, _ in rows(_RELATIONS)]
        relations = listed if wanted is None else _chosen(listed, wanted)
        files = {name: os.path.abspath(path) for name, path in databases.items() if path and wanted is None}
        self._isolate(list(files.values()))
        for name in databases:
            if name not in files or not self._read_in_place(name, files[name], listed):
                self.own.execute(f"ATTACH ':memory:' AS {_name(name)} (COMPRESS)")
        for path in sorted(self.schemas.values(), key=len):
            if path[0] not in (*self.in_place, "temp"):
                self.own.execute(f"CREATE SCHEMA IF NOT EXISTS {_name(*path)}")
        ((database, search_path),) = rows(_PLACE)
        self._set_up(f"USE {_name(database)}")
        if search_path:
            self._set_up(f"SET search_path = {_text(search_path)}")
        self._copy_types_and_variables()
        relations = [relation for relation in relations if relation.path[0] not in self.in_place]
        self._hide_namesakes(listed, relations)
        self._copy_relations(relations, skip_broken=wanted is None)
        self._copy_settings()
        for name in (_OWN, *(name for name in databases if name not in self.in_place)):
            self.own.execute(f"CHECKPOINT {_name(name)}")  # This compresses the rows.

    def _isolate(self, files: list[str]) -> None:
        """Takes the user's extensions, and gives up all files but these."""
        own = self.own
        own.execute(f"ATTACH ':memory:' AS {_OWN} (COMPRESS); USE {_OWN}; DETACH memory")
        self._set_up("SET enable_progress_bar = false")
        for (extension,) in set(self.snapshot.rows(_EXTENSIONS)) - set(own.execute(_EXTENSIONS).fetchall()):
            with suppress(duckdb.Error):
                own.execute(f"LOAD {_text(extension)}")
        own.execute("SET allowed_paths = ?", [[*files, *(f"{file}.wal" for file in files)]])
        own.execute("SET enable_external_access = false")

    def _copy_settings(self) -> None:
        """These come last, since some would change how the definitions of views and macros are read."""
        own = set(self.own.execute(_SETTINGS).fetchall())
        for name, value in sorted(set(self.snapshot.rows(_SETTINGS)) - own):
            if not _UNCOPIED_SETTING.search(name):
                with suppress(duckdb.Error):
                    self._set_up(f"SET {_name(name)} = {_text(value)}")

    def _read_in_place(self, name: str, file: str, listed: list[_Relation]) -> bool:
        """Not if its views read other things, or the file is no longer the one that the user has open."""
        stamp = _stamp(file)
        with suppress(duckdb.Error):
            self.own.execute(f"ATTACH {_text(file)} AS {_name(name)} (READ_ONLY)")
            for path, definition, _ in listed:
                if path[0] == name and definition is not None:
                    self.own.sql(f"FROM {_name(*path)}")
            if self.own.execute(_CONTENTS, [name]).fetchall() == self.snapshot.rows(_CONTENTS, [name]):
                self.copy.files[file] = stamp
                self.in_place.add(name)
                return True
        self.own.execute(f"DETACH DATABASE IF EXISTS {_name(name)}")
        return False

    def _copy_types_and_variables(self) -> None:
        for schema, name in self.snapshot.rows(_TYPES):
            path = (*self.schemas[schema], name)
            if path[0] not in self.in_place:
                with suppress(duckdb.Error, QueryError):
                    (type_,) = self.snapshot.bind(f"SELECT NULL::{_name(*path)}").types
                    self._create("TYPE", path, f"AS {type_}")
        for (name,) in self.snapshot.rows("SELECT name FROM system.main.duckdb_variables()"):
            path = (_OWN, "main", f"variable {name}")
            self._copy_rows(f"(SELECT system.main.getvariable({_text(name)}) AS value)", path, None, name)
            self._set_up(f"SET VARIABLE {_name(name)} = (FROM {_name(*path)})")

    def _hide_namesakes(self, listed: list[_Relation], chosen: list[_Relation]) -> None:
        """A table that is left out must not let its name fall to one further along the search path."""
        paths, names = {one.path for one in chosen}, {trees.fold(one.path[-1]) for one in chosen}
        for path, _, _ in listed:
            if path not in paths and path[0] not in self.in_place and trees.fold(path[-1]) in names:
                self._refuse(path)

    def _refuse(self, path: Path) -> None:
        """A view that does not bind, and says why."""
        marker = f"temp.{_name(f'{_name(*path)}, which is not in the index,')}"
        run = self._set_up if path[0] == "temp" else self.own.execute
        run(
            f"CREATE TEMP VIEW {marker} AS SELECT 1; "
            f"CREATE OR REPLACE {'TEMP ' * (path[0] == 'temp')}VIEW {_name(*path)} AS FROM {marker}; "
            f"DROP VIEW {marker}"
        )

    def _copy_relations(self, relations: list[_Relation], *, skip_broken: bool) -> None:
        """A view stays a view if all that it reads is there. Otherwise its rows are copied."""
        views, macros = [], self._macros()
        for relation in relations:
            lacks_columns = any(one.columns is not None and _may_read(relation, one) for one in relations)
            if relation.definition is None or lacks_columns:
                self._copy_relation(relation)
            else:
                views.append(relation)
        while views or macros:
            waiting = len(views) + len(macros)
            macros = [macro for macro in macros if not self._defines(*macro)]
            views = [view for view in views if not self._defines_view(view)]
            if len(views) + len(macros) < waiting:
                continue
            if not views:
                break
            view = min(views, key=lambda view: sum(_may_read(view, other) for other in views))
            views.remove(view)
            if skip_broken and not self._binds(view.path):
                self._refuse(view.path)
            else:
                self._copy_relation(view)
        for path, _ in macros:  # Its name must not fall to a built-in function.
            self._defines(path, f"() AS error({_text(f'the macro {path[-1]} is not in the index')})")

    def _binds(self, path: Path) -> bool:
        with suppress(QueryError):
            return bool(self.snapshot.bind(f"FROM {_name(*path)}"))
        return False

    def _macros(self) -> list[tuple[Path, str]]:
        overloads = defaultdict(list)
        for database, schema, name, kind, parameters, types, body in self.snapshot.rows(_MACROS):
            if database not in self.in_place:
                typed = ", ".join(f"{_name(p)} {t or ''}" for p, t in zip(parameters, types, strict=True))
                overloads[database, schema, name].append(
                    f"({typed}) AS {'TABLE ' * (kind == 'table_macro')}{body}"
                )
        return [(path, ", ".join(bodies)) for path, bodies in overloads.items()]

    def _defines(self, path: Path, macro: str) -> bool:
        with suppress(duckdb.Error):
            self._create("MACRO", path, macro)
            return True
        return False

    def _defines_view(self, view: _Relation) -> bool:
        if not view.definition or view.definition == _BY_NAME or view.columns is not None:
            return False
        with suppress(duckdb.Error):
            if view.path[0] == "temp":
                self._set_up(view.definition)
            else:
                with self.copy.cursor() as cursor:  # The definition names no database.
                    cursor.execute(f"USE {_name(view.path[0])}").execute(view.definition)
            return True
        return False

    def _copy_relation(self, relation: _Relation) -> None:
        path, definition, columns = relation
        source = _name(*path) if definition != _BY_NAME else _name(path[-1])
        # Where the copy would have other row ids, it must have none.
        keeps_row_ids = definition is not None or self._is_numbered_in_order(source)
        self._copy_rows(source, path, columns, path[-1], may_be_table=keeps_row_ids and path[0] != "temp")

    def _is_numbered_in_order(self, table: str) -> bool:
        if "rowid" in map(trees.fold, self.snapshot.bind(f"FROM {table}").names):
            return True
        in_order = "system.main.current_setting('preserve_insertion_order')"
        with suppress(QueryError):
            statement = f"SELECT {in_order} AND coalesce(max(rowid), -1) + 1 = count(*) FROM {table}"
            self.snapshot.bind(statement)
            return self.snapshot.rows(statement)[0][0]
        return False

    def _copy_rows(
        self, source: str, path: Path, columns: Sequence[str] | None, name: str, *, may_be_table: bool = True
    ) -> None:
        """If columns are left out, `path` is a view in which they fail. So `*` and names mean the same."""
        part = f"the copy of {name}"
        self.snapshot.control.report(f"copying {name}")
        names, types, _ = self.snapshot.bind(f"FROM {source}")
        asked = set(map(trees.fold, names if columns is None else columns))
        if unknown := [
            column for column in columns or () if trees.fold(column) not in map(trees.fold, names)
        ]:
            raise QueryError(f"{name} has no column {unknown[0]!r}; it has {', '.join(names)}")
        kept = {n: t for n, t in zip(names, types, strict=True) if trees.fold(n) in asked and _travels(t)}
        self._stored += 1
        table = path if may_be_table and len(kept) == len(names) else (_OWN, "main", f"rows {self._stored}")
        declared = [f"{_name(n)} {t}{_collate(t)}" for n, t in kept.items()] or ["cq_row BOOLEAN"]
        values = [export.lossless(trees.column(n), t) for n, t in kept.items()] or [exp.true()]
        outputs = [trees.aliased(value, f"cq_c{place}") for place, value in enumerate(values)]
        client = Client(self.own)

        def insert(batch: pa.RecordBatch) -> None:
            try:
                with client.lend(pa.Table.from_batches([batch])) as rows:
                    client.rows(f"INSERT INTO {_name(*table)} FROM {rows}")
            except duckdb.Error as error:
                raise _failure(error, name) from None

        self.own.execute(f"CREATE TABLE {_name(*table)} ({', '.join(declared)})")
        self.snapshot.scan(
            write(trees.select(outputs, [trees.verbatim(source)])), None, part, MAX_ROWS, insert
        )
        if table != path:
            shown = (
                _name(n) if n in kept else _missing(name, n, t) for n, t in zip(names, types, strict=True)
            )
            self._create("VIEW", path, f"AS SELECT {', '.join(shown)} FROM {_name(*table)}")

    def _create(self, kind: str, path: Path, rest: str) -> None:
        if path[0] == "temp":
            self._set_up(f"CREATE TEMP {kind} {_name(path[-1])} {rest}")
        else:
            self.own.execute(f"CREATE {kind} {_name(*path)} {rest}")

    def _set_up(self, statement: str) -> None:
        self.own.execute(statement)
        self.copy.setup.append(statement)


def _may_read(view: _Relation, other: _Relation) -> bool:
    """A guess. If it is wrong, a view is copied that could have stayed one."""
    words = re.findall(r"\w+", trees.fold(view.definition or ""))
    return other is not view and trees.fold(other.path[-1]) in words


def _chosen(listed: list[_Relation], wanted: Mapping[str, Sequence[str] | None]) -> list[_Relation]:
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
        for relation in found or [_Relation((*_TEMP, name), _BY_NAME)]:
            chosen[relation.path] = relation._replace(columns=columns)
    return list(chosen.values())


def _travels(type_: DuckDBPyType) -> bool:
    """Whether its values come back from Arrow as they were."""
    return export.has_one_equality(data_type(type_)) and collation(type_) is not None


def _collate(type_: DuckDBPyType) -> str:
    return f" COLLATE {own}" if (own := collation(type_)) else ""


def _missing(table: str, column: str, type_: DuckDBPyType) -> str:
    why = "" if _travels(type_) else f", which cannot copy values of type {type_}"
    message = _text(f"the column {table}.{column} is not in the index{why}")
    return f"CAST(error({message}) AS {type_}) AS {_name(column)}"


def _failure(error: duckdb.Error, name: str) -> CqestError:
    if isinstance(error, duckdb.OutOfMemoryException) or "Out of Memory" in str(error):
        return LimitError(
            f"the index does not fit in memory, at {name}; name fewer tables or columns, "
            "or raise DuckDB's memory_limit"
        )
    return CqestError(f"the index cannot copy {name}: {error}")


def _stamp(path: str) -> object:
    with suppress(OSError):
        status = os.stat(path)
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def _name(*parts: str) -> str:
    return ".".join(write(trees.quoted(part)) for part in parts)


def _text(value: str) -> str:
    return write(exp.Literal.string(value))
