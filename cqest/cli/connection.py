"""The connection that `--db` and `--table` describe."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cqest.cli.arguments import table_paths

if TYPE_CHECKING:
    import duckdb


@contextmanager
def connect(
    database: Path | None = None,
    tables: list[str] | None = None,
    queries: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> Iterator[duckdb.DuckDBPyConnection]:
    """`queries` are what will be asked: doubts about a file's other columns go unmentioned."""
    import duckdb

    if database is not None and not database.is_file():
        raise ValueError(f"there is no database file {database}")
    paths = table_paths(tables)
    # DuckDB would spill beside the database, where the user may not be able to write.
    with tempfile.TemporaryDirectory(prefix="cqest-") as scratch:
        try:
            conn = duckdb.connect(
                ":memory:" if database is None else f"duckdb:{database.absolute()}",
                read_only=database is not None,
                config={"autoinstall_known_extensions": False, "temp_directory": scratch},
            )
        except duckdb.Error as error:
            raise ValueError(f"cannot open {database}: {error}") from None
        with conn:
            conn.execute("SET enable_progress_bar = false")  # DuckDB draws its own on standard output.
            if paths:
                from cqest.cli.tables import add_tables

                add_tables(conn, paths, queries, encoding, decimal)
            yield conn
