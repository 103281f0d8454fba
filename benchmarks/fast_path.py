"""Checks that standard workloads need no fallback and get the right counts, and times translation.

python -m benchmarks.fast_path DATA [--tpch TABLES QUERIES]

DATA holds `job`, `job_light` and `stats_all` (a schema.sql and queries.jsonl each) and `lsqb_*`. TABLES is a
folder of TPC-H tables, from `tpchgen-cli parquet`, and QUERIES a folder with the queries as .sql files.
"""

from __future__ import annotations

import argparse
import re
import statistics
import sys
import time
from pathlib import Path

import duckdb

import cqest
from benchmarks.workloads import connect, read_cases
from tests.sql.oracle import fallbacks, translated

SCHEMA_ONLY = ("job", "job_light", "stats_all")
# TPC-H queries of ungrouped aggregates start so, and for them cqest counts the rows that feed these.
_LONE_AGGREGATE = re.compile(r"\s*SELECT\b(?:(?!\bFROM\b).)*\bsum\(.*?\bFROM\b", re.IGNORECASE | re.DOTALL)


def check_schema_only(folder: Path) -> int:
    """Returns the number of failures, as do the other checks."""
    cases, failures = read_cases(folder), 0
    with connect() as conn:
        conn.execute((folder / "schema.sql").read_text(encoding="utf-8"))
        for case in cases:
            if reasons := fallbacks(translated(conn, case.sql)):
                failures += 1
                print(f"{case.label}: {reasons}")
    print(f"{folder.name}: {len(cases) - failures:,} of {len(cases):,} queries need no fallback")
    return failures if cases else 1


def check_counts(folder: Path) -> int:
    cases = read_cases(folder)
    with connect(folder) as conn:
        right = sum(_report(conn, case.label, case.sql, case.known) for case in cases)
    print(f"{folder.name}: {right} of {len(cases)} counts are right")
    return len(cases) - right


def check_tpch(tables: Path, queries: Path) -> int:
    files, right = sorted(queries.glob("*.sql")), 0
    with connect(tables) as conn:
        for file in files:
            sql = listing = file.read_text(encoding="utf-8")
            if not re.search(r"GROUP\s+BY", sql, re.IGNORECASE) and (start := _LONE_AGGREGATE.match(sql)):
                listing = "SELECT 1 FROM" + sql[start.end() :]
            right += _report(conn, f"tpch/{file.stem}", sql, len(conn.sql(listing).fetchall()))
    print(f"TPC-H: {right} of {len(files)} counts are right")
    return len(files) - right if files else 1


def _report(conn: duckdb.DuckDBPyConnection, label: str, sql: str, truth: int | None) -> bool:
    count = cqest.estimate_cardinality(sql, conn, epsilon=0, timeout=None).value
    reasons = fallbacks(translated(conn, sql))
    if count != truth or reasons:
        print(f"{label}: counted {count}, truth {truth}; DuckDB runs in full: {reasons or 'nothing'}")
    return count == truth


def time_planning(tables: int, repeats: int = 7) -> None:
    """CPU time on a chain of distinct tables. Each repeat changes the text, so that nothing is remembered."""
    with connect(threads=1) as conn:
        for table in range(tables):
            conn.execute(f"CREATE TABLE t{table} AS SELECT range AS x, range AS y FROM range(3)")
        joins = "".join(f" JOIN t{t} ON t{t}.x = t{t - 1}.y" for t in range(1, tables))
        for name, plan in (
            ("translation", lambda sql: translated(conn, sql)),
            ("explain", lambda sql: cqest.explain(sql, conn)),
        ):
            seconds = []
            for repeat in range(repeats):
                started = time.process_time()
                plan(f"SELECT count(*) AS {name}_{repeat} FROM t0{joins}")
                seconds.append(time.process_time() - started)
            print(f"{tables} tables, {name}: {statistics.median(seconds) * 1000:.1f} ms")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--tpch", type=Path, nargs=2, metavar=("TABLES", "QUERIES"))
    arguments = parser.parse_args()
    if missing := [name for name in SCHEMA_ONLY if not (arguments.data / name / "schema.sql").is_file()]:
        parser.error(f"{arguments.data} has no {missing[0]}/schema.sql")
    failures = sum(check_schema_only(arguments.data / name) for name in SCHEMA_ONLY)
    failures += sum(check_counts(folder) for folder in sorted(arguments.data.glob("lsqb_*")))
    failures += check_tpch(*arguments.tpch) if arguments.tpch else 0
    for tables in (20, 200):
        time_planning(tables)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
