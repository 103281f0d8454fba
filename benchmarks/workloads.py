"""Data sets and their queries.

A data folder has one subfolder for each data set. That holds either one Parquet file for each table, or the
NAME.duckdb that a script in `datasets/` built, and workloads: JSON lines with `name`, `sql`, and the count,
where it is known, as `truth` (published) or `computed`.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb


@dataclass(frozen=True)
class Case:
    """`setup` makes the case's own tables, or opens those of `folder` where they are."""

    folder: Path
    name: str
    sql: str
    known: int | None = None
    setup: tuple[str, ...] = ()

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
        conn.execute(f"{_attach(file)}; COPY FROM DATABASE built TO memory; DETACH built")
    return conn


def in_place(folder: Path, tables: Iterable[str] = ()) -> tuple[str, ...]:
    """Statements that open a built data set without copying it: its database, or these Parquet files."""
    views = [f"CREATE VIEW {name} AS FROM {_path(folder / 'parquet' / f'{name}.parquet')}" for name in tables]
    return tuple(views) or (_attach(folder / f"{folder.name}.duckdb"), "USE built")


def _attach(file: Path) -> str:
    return f"ATTACH {_path(file)} AS built (READ_ONLY)"


def _path(file: Path) -> str:
    return "'" + str(file.absolute()).replace("'", "''") + "'"


def read_cases(folder: Path, workload: str = "queries") -> list[Case]:
    """The queries in `folder`/`workload`.jsonl; none if there is no such file."""
    file = folder / f"{workload}.jsonl"
    lines = file.read_text(encoding="utf-8-sig").split("\n") if file.is_file() else []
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


def path(hops: int, table: str = "edge") -> str:
    """The FROM clause of a path through `table`, whose steps are e1, e2 ..."""
    joins = (f" JOIN {table} e{i + 1} ON e{i + 1}.src = e{i}.dst" for i in range(1, hops))
    return f"FROM {table} e1{''.join(joins)}"


def label_words(length: int) -> str:
    """The distinct sequences of vertex labels along the paths of a labelled graph."""
    labels = ", ".join(f"e{i + 1}.label" for i in range(length))
    step = "WITH step AS (SELECT src, dst, label FROM edge JOIN vertex ON id = src)"
    return f"{step} SELECT DISTINCT {labels} {path(length, 'step')}"
