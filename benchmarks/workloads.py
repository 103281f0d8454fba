"""Data sets and their queries.

A data folder has one subfolder for each data set. That holds either one Parquet file for each table, or the
NAME.duckdb that a script in `datasets/` built, and workloads: JSON lines with `name`, `sql`, and the count,
where it is known, as `truth` (published) or `computed`.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb


@dataclass(frozen=True)
class Case:
    folder: Path
    name: str
    sql: str
    known: int | None = None

    @property
    def label(self) -> str:
        return f"{self.folder.name}/{self.name}"


def connect(folder: Path | None = None, **config: Any) -> duckdb.DuckDBPyConnection:
    """A database in memory that holds the tables of the data set in `folder`."""
    conn = duckdb.connect(config={"autoinstall_known_extensions": False, **config})
    conn.execute("SET enable_progress_bar = false")
    if folder is None:
        return conn
    for file in sorted(folder.glob("*.parquet")):
        conn.read_parquet(str(file)).create(file.stem)
    for file in sorted(folder.glob("*.duckdb")):
        path = str(file).replace("'", "''")
        conn.execute(
            f"ATTACH '{path}' AS built (READ_ONLY); COPY FROM DATABASE built TO memory; DETACH built"
        )
    return conn


def read_cases(folder: Path, workload: str = "queries") -> list[Case]:
    """The queries in `folder`/`workload`.jsonl; none if there is no such file."""
    path = folder / f"{workload}.jsonl"
    lines = path.read_text(encoding="utf-8-sig").split("\n") if path.is_file() else []
    cases = []
    for entry in map(json.loads, filter(str.strip, lines)):
        known = entry.get("computed") if entry.get("truth") is None else entry["truth"]
        cases.append(Case(folder, entry["name"], entry["sql"].strip().rstrip(";"), known))
    return cases


def data_sets(data: Path) -> list[Path]:
    """The subfolders of `data` that hold tables."""
    return sorted({file.parent for pattern in ("*/*.parquet", "*/*.duckdb") for file in data.glob(pattern)})


def all_cases(data: Path, workload: str) -> list[Case]:
    return [case for folder in data_sets(data) for case in read_cases(folder, workload)]
