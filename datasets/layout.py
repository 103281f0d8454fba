"""Where a data set goes: DATA/NAME/NAME.duckdb, with its workloads beside it, as the benchmarks read them."""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import duckdb


def argument_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m datasets.{name}", description=description)
    parser.add_argument("data", type=Path, metavar="DATA", help="the folder to build in")
    parser.add_argument("--name", default=name, help="builds DATA/NAME/NAME.duckdb (default: %(default)s)")
    parser.add_argument("--force", action="store_true", help="replace a data set that is already there")
    return parser


def build(
    options: argparse.Namespace,
    fill: Callable[[duckdb.DuckDBPyConnection, Path], None],
    workloads: Mapping[str, Mapping[str, str]],
) -> None:
    """Run `fill(connection, scratch_folder)`. A build that fails or is interrupted replaces nothing."""
    if Path(options.name).name != options.name or options.name in ("", ".."):
        sys.exit(f"--name must be a plain name, not {options.name!r}")
    folder = options.data / options.name
    database = folder / f"{options.name}.duckdb"
    for path in (database, *(folder / f"{workload}.jsonl" for workload in workloads)):
        if path.exists() and not options.force:
            sys.exit(f"{path} already exists; pass --force to replace it")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            unfinished = Path(scratch, "unfinished.duckdb")
            with duckdb.connect(unfinished, config={"autoinstall_known_extensions": False}) as conn:
                fill(conn, Path(scratch))
                tables = conn.sql("SELECT table_name, estimated_size FROM duckdb_tables()").fetchall()
            # DuckDB would replay the old database's log into the new one.
            Path(f"{database}.wal").unlink(missing_ok=True)
            unfinished.replace(database)
        for workload, queries in workloads.items():
            lines = [json.dumps({"name": name, "sql": sql, "truth": None}) for name, sql in queries.items()]
            (folder / f"{workload}.jsonl").write_text("\n".join(lines) + "\n", encoding="utf-8")
    except (OSError, duckdb.IOException) as error:
        sys.exit(f"cannot build {database}: {error}")
    print(f"{database}: {sum(rows for _, rows in tables):,} rows in {len(tables)} table(s)")


def import_parquet(conn: duckdb.DuckDBPyConnection, file: Path) -> None:
    conn.read_parquet(str(file)).create(file.stem)
