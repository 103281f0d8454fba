"""Users' files as TEMP tables, for `--table`."""

from __future__ import annotations

import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import BinaryIO, cast

import duckdb
import pyarrow as pa

from cqest.cli.tables.column_types import typed_columns
from cqest.cli.tables.delimited import Cells, read_cells
from cqest.cli.tables.keys import column_filter, keep_padded_keys_apart
from cqest.integrations.quoting import identifier, literal
from cqest.runtime.textfiles import text_chunks

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"')
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def add_tables(
    conn: duckdb.DuckDBPyConnection,
    paths: Mapping[str, Path],
    queries: Sequence[str],
    encoding: str | None,
    decimal: str | None,
) -> None:
    """Parquet is scanned in place, and text is loaded."""
    from_text = []
    for name, path in paths.items():
        try:
            if path.suffix.lower() in (".parquet", ".pq"):
                _add_parquet(conn, name, path)
                continue
            chunks = _text_of(path, encoding)
            head = next(chunks, "")
            if not head.strip():
                raise ValueError(f"{path} is empty")
            if path.suffix.lower() in _JSON_SUFFIXES or _JSON_START.match(head):
                _add_json(conn, name, path, chain([head], chunks))
            else:
                _add_cells(conn, name, read_cells(head, chunks, path), decimal, column_filter(queries))
            from_text.append(name)
        except (duckdb.Error, pa.ArrowInvalid, EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"cannot read {path}: {str(error).splitlines()[0]}") from None
    if from_text:
        keep_padded_keys_apart(conn, from_text, queries)


def _add_parquet(conn: duckdb.DuckDBPyConnection, name: str, path: Path) -> None:
    if "*" not in str(path):
        path.stat()
    conn.execute(f"CREATE TEMP VIEW {identifier(name)} AS FROM read_parquet({literal(str(path.absolute()))})")


def _add_cells(
    conn: duckdb.DuckDBPyConnection,
    name: str,
    cells: Cells,
    decimal: str | None,
    is_used: Callable[[str], bool],
) -> None:
    conn.register("cqest_arrow", cells.table)
    conn.execute("CREATE TEMP TABLE cqest_cells AS FROM cqest_arrow")
    conn.unregister("cqest_arrow")
    columns = ", ".join(typed_columns(conn, "cqest_cells", cells, decimal, is_used))
    conn.execute(f"CREATE TEMP TABLE {identifier(name)} AS SELECT {columns} FROM cqest_cells")
    conn.execute("DROP TABLE cqest_cells")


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
