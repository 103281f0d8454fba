"""Rebuilds what a connection sees in a database of cqest's own, which can read nothing else."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from contextlib import suppress

import duckdb

from cqest.backends.duckdb.index.database import OWN, Copy, identifier, literal, stamp
from cqest.backends.duckdb.index.listing import BY_NAME, Listed, Wanted, chosen_from, may_read
from cqest.backends.duckdb.index.rows import RowCopier, failure
from cqest.backends.duckdb.schemas import SCHEMAS, schema_paths
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model.errors import QueryError
from cqest.sql import trees
from cqest.sql.catalog import Path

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
_EXTENSIONS = """
SELECT DISTINCT extension_name FROM system.main.duckdb_functions() WHERE extension_name IS NOT NULL"""
"""Unlike `duckdb_extensions()` this reads no directory, which a connection may forbid."""
_PLACE = "SELECT system.main.current_database(), system.main.current_setting('search_path')"
_ROW_ID = re.compile(r"\browid\b", re.IGNORECASE)
_UNCOPIED_SETTING = re.compile(
    r"memory|thread|director|access|allow|auto|lock_|profil|progress|metrics|log(_|ging)|http|s3_|secret|password"
    r"|user|path|^schema$|python|checkpoint|wal_|block|filesystems|insertion_order|execution_time|_api$"
)
"""Those about resources, files and display. Any other may bear on what a query means."""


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
            raise failure(error, "the tables") from None
        raise
    return copier.copy


class _Copier:
    def __init__(self, snapshot: Snapshot, made: Copy) -> None:
        self.snapshot, self.copy, self.own = snapshot, made, made.conn
        self.schemas = schema_paths(snapshot.rows(SCHEMAS))
        self.in_place = {"system"}
        self.rows = RowCopier(snapshot, made)

    def run(self, wanted: Wanted) -> None:
        rows = self.snapshot.rows
        databases = dict(rows(_DATABASES))
        listed = [Listed((*self.schemas[schema], name), sql) for schema, name, sql, _ in rows(_RELATIONS)]
        relations = listed if wanted is None else chosen_from(listed, wanted)
        files = {name: os.path.abspath(path) for name, path in databases.items() if path and wanted is None}
        self._isolate(list(files.values()))
        for name in databases:
            if name not in files or not self._read_in_place(name, files[name], listed):
                self.own.execute(f"ATTACH ':memory:' AS {identifier(name)} (COMPRESS)")
        for path in sorted(self.schemas.values(), key=len):
            if path[0] not in (*self.in_place, "temp"):
                self.own.execute(f"CREATE SCHEMA IF NOT EXISTS {identifier(*path)}")
        ((database, search_path),) = rows(_PLACE)
        self.copy.set_up(f"USE {identifier(database)}")
        if search_path:
            self.copy.set_up(f"SET search_path = {literal(search_path)}")
        self._copy_types_and_variables()
        relations = [relation for relation in relations if relation.path[0] not in self.in_place]
        self._hide_namesakes(listed, relations)
        self._copy_relations(relations, skip_broken=wanted is None)
        self._copy_settings()
        self.rows.compress()

    def _isolate(self, files: list[str]) -> None:
        """Takes the user's extensions, and gives up all files but these."""
        own = self.own
        own.execute(
            f"ATTACH ':memory:' AS {identifier(OWN)} (COMPRESS); USE {identifier(OWN)}; DETACH memory"
        )
        self.copy.set_up("SET enable_progress_bar = false")
        for (extension,) in self.snapshot.rows(_EXTENSIONS):
            with suppress(duckdb.Error):
                own.execute(f"LOAD {literal(extension)}")
        own.execute("SET allowed_paths = ?", [[*files, *(f"{file}.wal" for file in files)]])
        own.execute("SET enable_external_access = false")

    def _copy_settings(self) -> None:
        """These come last, since some would change how the definitions of views and macros are read."""
        own = set(self.own.execute(_SETTINGS).fetchall())
        for name, value in sorted(set(self.snapshot.rows(_SETTINGS)) - own):
            if not _UNCOPIED_SETTING.search(name):
                with suppress(duckdb.Error):
                    self.copy.set_up(f"SET {identifier(name)} = {literal(value)}")

    def _read_in_place(self, name: str, file: str, listed: list[Listed]) -> bool:
        """Not if its views read other things, or the file is no longer the one that the user has open."""
        known = stamp(file)
        if not _is_open(file):
            return False
        with suppress(duckdb.Error):
            self.own.execute(f"ATTACH {literal(file)} AS {identifier(name)} (READ_ONLY)")
            for path, definition, _ in listed:
                if path[0] == name and definition is not None:
                    self.own.sql(f"FROM {identifier(*path)}")
            if self.own.execute(_CONTENTS, [name]).fetchall() == self.snapshot.rows(_CONTENTS, [name]):
                self.copy.files[file] = known
                self.in_place.add(name)
                return True
        self.own.execute(f"DETACH DATABASE IF EXISTS {identifier(name)}")
        return False

    def _copy_types_and_variables(self) -> None:
        for schema, name in self.snapshot.rows(_TYPES):
            path = (*self.schemas[schema], name)
            if path[0] not in self.in_place:
                with suppress(duckdb.Error, QueryError):
                    (type_,) = self.snapshot.bind(f"SELECT NULL::{identifier(*path)}").types
                    self.copy.create("TYPE", path, f"AS {type_}")
        for (name,) in self.snapshot.rows("SELECT name FROM system.main.duckdb_variables()"):
            self.rows.variable(name)

    def _hide_namesakes(self, listed: list[Listed], chosen: list[Listed]) -> None:
        """A table that is left out must not let its name fall to one further along the search path."""
        paths, names = {one.path for one in chosen}, {trees.fold(one.path[-1]) for one in chosen}
        for path, _, _ in listed:
            if path not in paths and path[0] not in self.in_place and trees.fold(path[-1]) in names:
                self._refuse(path)

    def _refuse(self, path: Path) -> None:
        """A view that does not bind, and says why."""
        marker = f"temp.{identifier(f'{identifier(*path)}, which is not in the index,')}"
        run = self.copy.set_up if path[0] == "temp" else self.own.execute
        run(
            f"CREATE TEMP VIEW {marker} AS SELECT 1; "
            f"CREATE OR REPLACE {'TEMP ' * (path[0] == 'temp')}VIEW {identifier(*path)} AS FROM {marker}; "
            f"DROP VIEW {marker}"
        )

    def _copy_relations(self, relations: list[Listed], *, skip_broken: bool) -> None:
        """A view stays a view if all that it reads is there. Otherwise its rows are copied."""
        views, macros = [], self._macros()
        for relation in relations:
            lacks_columns = any(one.columns is not None and may_read(relation, one) for one in relations)
            if relation.definition is None or lacks_columns or _ROW_ID.search(relation.definition):
                self.rows.relation(relation)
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
            view = min(views, key=lambda view: sum(may_read(view, other) for other in views))
            views.remove(view)
            if skip_broken and not self._binds(f"FROM {identifier(*view.path)}"):
                self._refuse(view.path)
            else:
                self.rows.relation(view)
        for path, _ in macros:  # Its name must not fall to a built-in function.
            self._defines(
                path, f"() AS system.main.error({literal(f'the macro {path[-1]} is not in the index')})"
            )

    def _binds(self, sql: str) -> bool:
        with suppress(QueryError):
            return bool(self.snapshot.bind(sql))
        return False

    def _macros(self) -> list[tuple[Path, str]]:
        overloads = defaultdict(list)
        for database, schema, name, kind, parameters, types, body in self.snapshot.rows(_MACROS):
            if database not in self.in_place:
                typed = ", ".join(
                    f"{identifier(p)} {t or ''}" for p, t in zip(parameters, types, strict=True)
                )
                overloads[database, schema, name].append(
                    f"({typed}) AS {'TABLE ' * (kind == 'table_macro')}{body}"
                )
        return [(path, ", ".join(bodies)) for path, bodies in overloads.items()]

    def _defines(self, path: Path, macro: str) -> bool:
        if self.copy.with_other_row_ids(macro):
            return False
        with suppress(duckdb.Error):
            self.copy.create("MACRO", path, macro)
            return True
        return False

    def _defines_view(self, view: Listed) -> bool:
        if not view.definition or view.definition == BY_NAME or view.columns is not None:
            return False
        with suppress(duckdb.Error):
            if view.path[0] == "temp":
                self.copy.set_up(view.definition)
            else:
                with self.copy.cursor() as cursor:  # The definition names no database.
                    cursor.execute(f"USE {identifier(view.path[0])}").execute(view.definition)
            return True
        return False


def _is_open(file: str) -> bool:
    """Whether this process has that very file open. Windows lets nobody replace one that is."""
    if os.name == "nt":
        return True
    with suppress(OSError):
        status = os.stat(file)
        for descriptor in os.listdir("/dev/fd"):
            with suppress(OSError):
                if os.path.samestat(os.fstat(int(descriptor)), status):
                    return True
    return False
