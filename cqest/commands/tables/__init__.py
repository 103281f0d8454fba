"""Users' files as TEMP tables, for `--table`."""

from __future__ import annotations

import gzip
import io
import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import BinaryIO, cast

import duckdb
import pyarrow as pa

from cqest.commands.tables.column_types import typed_columns
from cqest.commands.tables.delimited import read_cells
from cqest.commands.tables.keys import column_filter, keep_padded_keys_apart
from cqest.integrations.quoting import identifier, literal
from cqest.textfiles import text_chunks

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def add_tables(
    conn: duckdb.DuckDBPyConnection,
    paths: Mapping[str, Path],
    queries: Sequence[str],
    encoding: str | None,
    decimal: str | None,
) -> None:
    is_used = column_filter(queries)
    from_text = []
    for name, path in paths.items():
        try:
            if path.suffix.lower() in (".parquet", ".pq"):
                if "*" not in str(path):
                    path.stat()
                source = f"read_parquet({literal(str(path.absolute()))})"
                conn.execute(f"CREATE TEMP VIEW {identifier(name)} AS FROM {source}")
                continue
            chunks = _text_of(path, encoding)
            head = next(chunks, "")
            if not head.strip():
                raise ValueError(f"{path} is empty")
            if path.suffix.lower() in _JSON_SUFFIXES or head.lstrip().replace(" ", "").startswith(
                ('{"', "[{", "[\n")
            ):
                _add_json(conn, name, path, chain([head], chunks))
            else:
                cells = read_cells(head, chunks, path)
                conn.register("cqest_cells", cells.table)
                columns = ", ".join(typed_columns(conn, "cqest_cells", cells, decimal, is_used))
                conn.execute(f"CREATE TEMP TABLE {identifier(name)} AS SELECT {columns} FROM cqest_cells")
                conn.unregister("cqest_cells")
            from_text.append(name)
        except (duckdb.Error, pa.ArrowInvalid, EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"cannot read {path}: {str(error).splitlines()[0]}") from None
    keep_padded_keys_apart(conn, from_text, queries)


def _text_of(path: Path, encoding: str | None) -> Iterator[str]:
    piped = None if path.is_file() else path.read_bytes()  # A pipe can be read only once.

    def reopen() -> BinaryIO:
        return path.open("rb") if piped is None else io.BytesIO(piped)

    with reopen() as file:
        mark = file.read(4)
    if mark in _WORKBOOK_MARKS:
        raise ValueError(f"{path} is a workbook or a zip archive; save the table as CSV")
    if mark.startswith(b"\x1f\x8b"):
        source = path if piped is None else None
        return text_chunks(
            lambda: cast(BinaryIO, gzip.open(source or reopen())), str(path), encoding=encoding
        )
    return text_chunks(reopen, str(path), encoding=encoding)


def _add_json(conn: duckdb.DuckDBPyConnection, name: str, path: Path, chunks: Iterator[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "table.json")
        with copy.open("w", encoding="utf-8") as file:
            file.writelines(chunks)
        try:
            source = f"read_json({literal(str(copy))}, sample_size = -1)"
            conn.execute(f"CREATE TEMP TABLE {identifier(name)} AS FROM {source}")
        except duckdb.Error as error:
            raise ValueError(str(error).splitlines()[0].replace(str(copy), str(path))) from None
