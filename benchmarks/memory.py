"""How far a call's own memory rises under a `memory_limit`, on work that presses against it.

Linux only. The rise is the peak of a new process during the call, less what it held before.
"""

from __future__ import annotations

import argparse
import ctypes
import tempfile
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import duckdb

import cqest
from benchmarks.speed.timing import Record, peak_memory, reset_peak_memory
from benchmarks.speed.worker import Worker
from benchmarks.tables import table
from benchmarks.workloads import connect, path

TOLERANCE = 1.25
SECONDS = 8

TRIANGLES = f"{path(3)} WHERE e3.dst = e1.src"
ENDS = f"SELECT DISTINCT e1.src, e3.dst {path(3)}"
BAND = "FROM edge a, edge b WHERE a.src < b.src AND a.dst + 5 > b.dst AND a.dst < b.dst"


@dataclass(frozen=True)
class Case:
    """`edges` and `samples` are for each MiB of the limit."""

    sql: str
    edges: int
    degree: int
    options: dict[str, Any] = field(default_factory=dict)
    samples: int = 0


CASES = {
    "exact sum, large table": Case(f"SELECT count(*) {path(6)}", 30_000, 10),
    "walk, large table": Case(ENDS, 15_000, 10),
    "walk, table that is too large": Case(ENDS, 45_000, 10),
    "sample, large table": Case(f"SELECT * {path(3)}", 8_000, 10, samples=1),
    "large sample": Case(ENDS, 200, 10, samples=6_000),
    "exact triangles": Case(f"SELECT count(*) {TRIANGLES}", 1_000, 300, {"epsilon": 0}),
    "exact 6-cycles": Case(f"SELECT count(*) {path(6)} WHERE e6.dst = e1.src", 300, 8, {"epsilon": 0}),
    "6-cycles": Case(f"SELECT count(*) {path(6)} WHERE e6.dst = e1.src", 1_000, 3, {"epsilon": 0.002}),
    "exact projection": Case(ENDS, 1_000, 20, {"epsilon": 0}),
    "FPRAS": Case(ENDS, 1_000, 20, {"method": "fpras"}),
    "union": Case(f"{ENDS} UNION SELECT e2.dst, e1.src {path(2)}", 3_000, 10, {"epsilon": 0.005}),
    "inequalities": Case(f"SELECT count(*) {BAND}", 500, 10, {"epsilon": 0}),
}


def write_edges(file: Path, edges: int, degree: int) -> None:
    """In Parquet, so that the table itself takes none of the process's memory."""
    vertices = max(2 * degree, edges // degree)
    ends = ", ".join(f"(hash(i, {at}) % {vertices})::INT AS {end}" for at, end in enumerate(("src", "dst")))
    with connect() as conn:
        conn.sql(f"SELECT {ends} FROM range({edges}) t(i)").write_parquet(str(file))


def call(conn: duckdb.DuckDBPyConnection, case: Case, file: Path, mebibytes: int) -> str:
    conn.read_parquet(str(file)).create_view("edge")
    try:
        if case.samples:
            return f"{len(cqest.sample_answers(case.sql, conn, case.samples * mebibytes, seed=0)):,} rows"
        found = cqest.estimate_cardinality(case.sql, conn, seed=0, timeout=SECONDS, **case.options)
    except cqest.LimitError as error:
        return "out of time" if "timeout" in str(error) else "refused"
    return found.method if found.converged else f"{found.method}, not converged"


def measure(conn: duckdb.DuckDBPyConnection, case: Case, small: Path, file: Path, mebibytes: int) -> Record:
    call(conn, case, small, 1)  # Imports and kernels are no part of the call's memory.
    ctypes.CDLL(None).malloc_trim(0)
    reset_peak_memory()
    before = peak_memory() or 0
    outcome = call(conn, case, file, mebibytes)
    return {"outcome": outcome, "rise": (peak_memory() or 0) - before}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__)
    parser.add_argument("--limit", type=int, default=400, metavar="MIB", help="default: %(default)s")
    parser.add_argument("--only", nargs="+", default=[""], metavar="TEXT", help="cases whose name has this")
    options = parser.parse_args(arguments)
    if options.limit < 50:
        parser.error(f"--limit must be 50 or more, not {options.limit}")
    rows, faults = [], 0
    for name, case in CASES.items():
        if not any(text in name for text in options.only):
            continue
        worker = Worker(None, {"memory_limit": f"{options.limit}MiB"})
        with tempfile.TemporaryDirectory() as folder, closing(worker):
            small, file = Path(folder, "small.parquet"), Path(folder, "edge.parquet")
            write_edges(small, 3_000, 3)
            write_edges(file, case.edges * options.limit, case.degree)
            record = worker.measure(
                partial(measure, case=case, small=small, file=file, mebibytes=options.limit), 300
            )
        share = record.get("rise", 0) / (options.limit << 20)
        faults += "error" in record or share > TOLERANCE
        rows.append(
            [
                name,
                f"{case.edges * options.limit:,}",
                record.get("error") or record["outcome"],
                f"{share:.2f}",
            ]
        )
    print(table(["Case", "Edges", "Outcome", "Rise / limit"], rows))
    return 1 if faults or not rows else 0


if __name__ == "__main__":
    raise SystemExit(main())
