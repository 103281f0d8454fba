"""Times the usual spellings of a join: beside a statement that counts each well, and at ten times the rows.

python -m benchmarks.spellings
"""

from __future__ import annotations

import argparse
import json
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import duckdb

import cqest
from benchmarks.speed.timing import median_run
from benchmarks.workloads import connect

SLACK_SECONDS = 0.3
CHECKED_ROWS = 1_000
PATIENCE = 0.6
SAMPLING_SECONDS = 8

# `k` has 100 values, of which a tenth have no partner. `x` and `y` are spread over as many values as rows.
TABLE = """
CREATE OR REPLACE TABLE {name} AS
SELECT i AS id, {shift} + (hash(i, '{name}k') % 100)::INT AS k,
       (hash(i, '{name}x') % {rows})::INT AS x, (hash(i, '{name}y') % {rows})::INT AS y,
       list_transform(range(1 + i % 4), lambda j: 'P' || hash(i, j, '{name}') % {rows}) AS tags,
       'P' || i AS tag
FROM range({rows}) rows(i)
"""
SHIFTS = {"r": 0, "s": 10, "t": 20}
CONDITIONS = {
    "=": "r.k = s.k",
    "<": "r.k = s.k AND r.x < s.x",
    "BETWEEN": "r.x BETWEEN s.x AND s.x + 2",
    "a band": "abs(r.x - s.x) < 2",
    "a band of floats": "r.x / 3 - s.x / 3 BETWEEN 0 AND 0.5",
    "an overlap": "r.x <= s.x + s.y % 3 AND s.x <= r.x + r.y % 3",
    "<>": "r.k = s.k AND r.x <> s.x",
    "OR": "r.k = s.k OR r.x = s.x",
    "an OR of ranges": "r.x BETWEEN s.x AND s.x + 2 OR abs(r.y - s.y) < 2",
}
PAIRS = "SELECT r.id, s.id FROM r JOIN s"
KINDS = {
    f"{join} JOIN on {name}": f"FROM r {join} JOIN s ON {condition}"
    for name, condition in CONDITIONS.items()
    for join in ("INNER", "LEFT", "FULL", "SEMI", "ANTI")
} | {
    "LEFT JOIN of a join": "FROM r LEFT JOIN (s JOIN t USING (k)) ON r.x = s.x",
    "FULL JOIN of a join": "FROM r FULL JOIN (s JOIN t USING (k)) ON r.x = s.x",
    "NOT EXISTS over a join": "FROM r WHERE NOT EXISTS (FROM s JOIN t USING (k) WHERE s.x = r.x)",
    "NOT IN a join": "FROM r WHERE x NOT IN (SELECT s.x FROM s JOIN t USING (k))",
    "FULL JOINs on coalesce": "FROM r FULL JOIN s ON r.k = s.k FULL JOIN t ON t.k = coalesce(r.k, s.k)",
    "a negated overlap": "FROM r JOIN s ON NOT (r.x > s.x + s.y % 3 OR s.x > r.x + r.y % 3)",
    "greatest and least": "FROM r JOIN s ON greatest(r.x, s.x) <= least(r.x + r.y % 3, s.x + s.y % 3)",
    "an equal difference": "FROM r JOIN s ON r.x - s.x = 1",
    "a wide band": "FROM r JOIN s ON r.x - s.x <= 500",
    "a circle": "FROM r JOIN s ON pow(r.x - s.x, 2) + pow(r.y - s.y, 2) <= 90000",
    "DISTINCT over a band": "SELECT DISTINCT r.y, s.k FROM r JOIN s ON abs(r.x - s.x) < 2",
    "IN (a, b)": "FROM r JOIN s ON s.x IN (r.x, r.y)",
    "a row NOT IN": "FROM r, s WHERE (r.id, s.id) NOT IN (SELECT x, y FROM t)",
    "a row NOT IN, with NULLs": "FROM r WHERE (nullif(k, 7), x) NOT IN (SELECT nullif(k, 17), x FROM s)",
    "EXCEPT a table": "SELECT r.id, s.id FROM r, s EXCEPT SELECT x, y FROM t",
    "EXCEPT a join": f"{PAIRS} USING (k) EXCEPT {PAIRS} ON r.x % 3 = s.x % 3",
    "EXCEPT that leaves little": f"{PAIRS} USING (k) EXCEPT {PAIRS} USING (k) WHERE r.id > 0 OR s.id > 700",
    "INTERSECT of joins": f"{PAIRS} USING (k) INTERSECT {PAIRS} ON r.x % 3 = s.x % 3",
    "EXCEPT ALL a table": f"{PAIRS} USING (k) EXCEPT ALL SELECT x, y FROM t",
    "EXCEPT ALL a join": "SELECT r.x FROM r JOIN s USING (k) EXCEPT ALL SELECT s.x FROM s JOIN t USING (k)",
    "INTERSECT ALL of joins": f"{PAIRS} USING (k) INTERSECT ALL {PAIRS} USING (x)",
    "list_has_any": "FROM r JOIN s ON list_has_any(r.tags, s.tags)",
    "&& beside a key": "FROM r JOIN s ON r.tags && s.tags AND r.k % 3 = s.k % 3",
    "list_intersect": "FROM r JOIN s ON len(list_intersect(r.tags, s.tags)) > 0",
    "list_contains": "FROM r JOIN s ON list_contains(r.tags, s.tag)",
    "LEFT JOIN on = ANY": "FROM s LEFT JOIN r ON s.tag = ANY (r.tags)",
    "EXISTS over unnests": f"{PAIRS} ON EXISTS (FROM unnest(r.tags) a(e), unnest(s.tags) b(f) WHERE e = f)",
}
# DuckDB is far too slow on the form as written, even on the small tables.
CHECKED_AS = dict.fromkeys(("EXISTS over unnests", "list_intersect"), KINDS["list_has_any"])
# DuckDB has a range join for these, and cqest should be no slower.
NARROW = [
    f"{join} JOIN on {name}" for join in ("INNER", "LEFT", "FULL") for name in ("BETWEEN", "an overlap")
]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the names")
    parser.add_argument("--rows", type=int, default=50_000, help="of each table, at the smaller size")
    arguments = parser.parse_args()
    lines = (Path(__file__).parent / "speed" / "awkward.jsonl").read_text(encoding="utf-8").splitlines()
    cases = [case for case in map(json.loads, lines) if "sample" not in case]
    faults = beside_references([case for case in cases if re.search(arguments.only, case["name"])])
    faults += growth({n: sql for n, sql in KINDS.items() if re.search(arguments.only, n)}, arguments.rows)
    print("\n".join(["", *faults]))
    return 1 if faults else 0


def beside_references(cases: list[dict[str, Any]]) -> list[str]:
    faults = []
    print("| Case | Count | cqest | Reference |\n|---|--:|--:|--:|")
    for case in cases:
        with connect() as conn:
            conn.execute(";".join(case["setup"]))
            truth, reference = timed(lambda _: conn.sql(case["reference"]).fetchall()[0][0])  # noqa: B023
            estimate, seconds = timed_count(conn, case["sql"])
        print(f"| {case['name']} | {truth:,} | {seconds:.2f} s | {reference:.2f} s |", flush=True)
        if not (estimate.converged and estimate.low <= truth <= estimate.high):
            faults.append(f"{case['name']}: {estimate}, but the count is {truth:,}")
        if seconds > 2 * reference + SLACK_SECONDS:
            faults.append(f"{case['name']}: slower than twice its reference plus {SLACK_SECONDS} s")
    return faults


def growth(kinds: dict[str, str], rows: int) -> list[str]:
    """Each kind is first counted exactly on small tables, against DuckDB."""
    faults, expected = [], 10 * math.log(10 * rows) / math.log(rows)
    print(f"\n| Kind | {rows:,} rows | {10 * rows:,} rows | Growth | 1,000 samples | DuckDB |")
    print("|---|--:|--:|--:|--:|--:|")
    with tables(CHECKED_ROWS) as checked, tables(rows) as small, tables(10 * rows) as large:
        for name, sql in kinds.items():
            ((truth,),) = checked.sql(f"SELECT count(*) FROM ({CHECKED_AS.get(name, sql)})").fetchall()
            if (exact := cqest.estimate_cardinality(sql, checked, epsilon=0).value) != truth:
                faults.append(f"{name}: counted {exact:,}, but there are {truth:,}")
            (_, before), (estimate, after) = timed_count(small, sql), timed_count(large, sql)
            cells = f"{before:.2f} s | {after:.2f} s | {after / before:.1f} | {sampling_time(large, sql)}"
            in_duckdb = duckdb_time(large, sql) if name in NARROW else math.inf
            print(f"| {name} | {cells} | {f'{in_duckdb:.2f} s' if name in NARROW else ''} |", flush=True)
            if after > in_duckdb:
                faults.append(f"{name}: slower than DuckDB")
            if not estimate.converged or after > 2 * expected * before:
                faults.append(f"{name}: grew more than twice as fast as n log n, which gives {expected:.1f}")
    return faults


def tables(rows: int) -> duckdb.DuckDBPyConnection:
    conn = connect()
    for name, shift in SHIFTS.items():
        conn.execute(TABLE.format(name=name, shift=shift, rows=rows))
    return conn


def timed_count(conn: duckdb.DuckDBPyConnection, sql: str) -> tuple[cqest.Estimate, float]:
    return timed(lambda seed: cqest.estimate_cardinality(sql, conn, seed=seed, timeout=20))


def duckdb_time(conn: duckdb.DuckDBPyConnection, sql: str) -> float:
    return timed(lambda _: conn.sql(f"SELECT count(*) FROM ({sql})").fetchall())[1]


def sampling_time(conn: duckdb.DuckDBPyConnection, sql: str) -> str:
    try:
        _, seconds = timed(lambda seed: cqest.sample_answers(sql, conn, seed=seed, timeout=SAMPLING_SECONDS))
    except cqest.LimitError:
        return f"over {SAMPLING_SECONDS} s"
    return f"{seconds:.2f} s"


def timed(call: Callable[[int], Any]) -> tuple[Any, float]:
    record = median_run(lambda run: {"result": call(run)}, PATIENCE)
    return record["result"], record["seconds"]


if __name__ == "__main__":
    sys.exit(main())
