"""Copies the rows of a table or a view, through Arrow and without loss."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import duckdb
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType
from sqlglot import exp

from cqest.backends.duckdb import export
from cqest.backends.duckdb.client import Client, collation
from cqest.backends.duckdb.dialect import data_type, write
from cqest.backends.duckdb.index.database import OWN, Copy, identifier, literal
from cqest.backends.duckdb.index.listing import BY_NAME, Listed
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.encoding.columns import MAX_ROWS
from cqest.model.errors import CqestError, LimitError, QueryError
from cqest.sql import trees
from cqest.sql.catalog import Path

_LOOSE_SHARE = 1 / 8
"""Of the memory: how much may wait to be compressed."""


class RowCopier:
    def __init__(self, snapshot: Snapshot, copy: Copy) -> None:
        self.snapshot, self.copy = snapshot, copy
        self._stored = 0
        self._loose = Counter[str]()
        """By database, the bytes that are not yet compressed."""

    def compress(self) -> None:
        for database in self._loose:
            self.copy.conn.execute(f"CHECKPOINT {identifier(database)}")
        self._loose.clear()

    def relation(self, relation: Listed) -> None:
        path, definition, columns = relation
        source = identifier(*path) if definition != BY_NAME else identifier(path[-1])
        # Where the copy would have other row ids, it must have none.
        keeps_row_ids = definition is not None or self._is_numbered_in_order(source)
        may_be_table = keeps_row_ids and path[0] != "temp"
        is_table = self._rows(source, path, columns, path[-1], may_be_table=may_be_table)
        if is_table != (definition is None):
            self.copy.renumbered.add(trees.fold(path[-1]))

    def variable(self, name: str) -> None:
        path = (OWN, "main", f"variable {name}")
        if not self._rows(f"(SELECT system.main.getvariable({literal(name)}) AS value)", path, None, name):
            raise CqestError(f"the index cannot copy the variable {name}, for its type; RESET VARIABLE first")
        self.copy.set_up(f"SET VARIABLE {identifier(name)} = (FROM {identifier(*path)})")

    def _is_numbered_in_order(self, table: str) -> bool:
        if "rowid" in map(trees.fold, self.snapshot.bind(f"FROM {table}").names):
            return True
        in_order = "system.main.current_setting('preserve_insertion_order')"
        with suppress(QueryError):
            statement = f"SELECT {in_order} AND coalesce(max(rowid), -1) + 1 = count(*) FROM {table}"
            self.snapshot.bind(statement)
            return self.snapshot.rows(statement)[0][0]
        return False

    def _rows(
        self, source: str, path: Path, columns: Sequence[str] | None, name: str, *, may_be_table: bool = True
    ) -> bool:
        """Whether `path` is now a table. Else it is a view in which the columns that are left out fail.

        So `*` and names mean the same.
        """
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
        table = path if may_be_table and len(kept) == len(names) else (OWN, "main", f"rows {self._stored}")
        declared = [f"{identifier(n)} {t}{_collate(t)}" for n, t in kept.items()] or ["cq_row BOOLEAN"]
        values = [export.lossless(trees.column(n), t) for n, t in kept.items()] or [exp.true()]
        outputs = [trees.aliased(value, f"cq_c{place}") for place, value in enumerate(values)]
        client = Client(self.copy.conn)

        copied = 0

        def insert(batch: pa.RecordBatch) -> None:
            nonlocal copied
            if (copied := copied + batch.num_rows) > MAX_ROWS:
                raise LimitError(f"{name} has more than {MAX_ROWS:,} rows, which an index cannot hold")
            try:
                with client.lend(pa.Table.from_batches([batch])) as rows:
                    client.rows(f"INSERT INTO {identifier(*table)} FROM {rows}")
                self._loose[table[0]] += batch.nbytes
                if self._loose.total() > _LOOSE_SHARE * self.snapshot.control.memory:
                    self.compress()
            except duckdb.Error as error:
                raise failure(error, name) from None

        self.copy.conn.execute(f"CREATE TABLE {identifier(*table)} ({', '.join(declared)})")
        self.snapshot.scan(
            write(trees.select(outputs, [trees.verbatim(source)])), None, part, MAX_ROWS, insert
        )
        if table != path:
            shown = (
                identifier(n) if n in kept else _missing(name, n, t)
                for n, t in zip(names, types, strict=True)
            )
            self.copy.create("VIEW", path, f"AS SELECT {', '.join(shown)} FROM {identifier(*table)}")
        return table == path


def _travels(type_: DuckDBPyType) -> bool:
    """Whether its values come back from Arrow as they were."""
    return export.has_one_equality(data_type(type_)) and collation(type_) is not None


def _collate(type_: DuckDBPyType) -> str:
    return f" COLLATE {own}" if (own := collation(type_)) else ""


def _missing(table: str, column: str, type_: DuckDBPyType) -> str:
    why = "" if _travels(type_) else f", which cannot copy values of type {type_}"
    message = literal(f"the column {table}.{column} is not in the index{why}")
    return f"CAST(system.main.error({message}) AS {type_}) AS {identifier(column)}"


def failure(error: duckdb.Error, name: str) -> CqestError:
    if isinstance(error, duckdb.OutOfMemoryException) or re.search(
        "Out of Memory|(not|failed to) allocate", str(error)
    ):
        return LimitError(
            f"the index does not fit in memory, at {name}; name fewer tables or columns, "
            "or raise DuckDB's memory_limit"
        )
    return CqestError(f"the index cannot copy {name}: {error}")
