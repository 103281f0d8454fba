"""What DuckDB offers in place of cqest. Each function runs in a worker, and stops at `cap` seconds."""

from __future__ import annotations

import json
import os
import threading
from collections.abc import Callable
from typing import Any

import duckdb
from sqlglot import exp

from benchmarks.speed.joins import is_count, needed_columns, parse, text
from benchmarks.speed.staged import staged_sql
from benchmarks.speed.timing import Record, median_run

Connection = duckdb.DuckDBPyConnection

JOIN_ROWS_PER_CORE_SECOND = 250_000_000
"""More than DuckDB joins and hashes. A join that is too large even at this rate is not started."""


def capped(conn: Connection, work: Callable[[], Any], cap: float, patience: float) -> Record:
    """If `stopped` is in the result, its time is only a lower bound."""
    finished = threading.Event()

    def interrupt_after_cap() -> None:
        wait = cap
        while not finished.wait(wait):
            conn.interrupt()
            wait = 0.1  # An interrupt is lost if it falls between two statements.

    def call(_: int) -> Record:
        try:
            return {"value": work()}
        except duckdb.InterruptException:
            return {"stopped": "cap"}
        except duckdb.OutOfMemoryException:
            return {"stopped": "memory"}

    watchdog = threading.Thread(target=interrupt_after_cap)
    watchdog.start()
    try:
        record = median_run(call, min(patience, cap / 2), retries=0)
    finally:
        finished.set()
        watchdog.join()
    # The time that DuckDB takes to wind down is not time that it spent counting.
    return {**record, "seconds": min(record["seconds"], cap)} if "stopped" in record else record


def scalar(conn: Connection, sql: str, cap: float, patience: float) -> Record:
    return capped(conn, lambda: conn.execute(sql).fetchall()[0][0], cap, patience)


def duckdb_count(conn: Connection, sql: str, cap: float, patience: float) -> Record:
    query = parse(sql)
    if is_count(query):
        return scalar(conn, sql, cap, patience)
    if _is_ungrouped_aggregate(query):  # cqest counts the rows that feed it.
        query.set("order", None)
        return scalar(conn, text(query.select("count(*)", append=False)), cap, patience)
    return scalar(conn, f"SELECT count(*) FROM ({sql})", cap, patience)


def _is_ungrouped_aggregate(query: Any) -> bool:
    if not isinstance(query, exp.Select) or query.args.get("group") or query.args.get("having"):
        return False
    calls = (call for output in query.selects for call in output.find_all(exp.AggFunc))
    return any(call.find_ancestor(exp.Select, exp.Window) is query for call in calls)


def duckdb_rows(conn: Connection, sql: str, cap: float, patience: float) -> Record:
    record = capped(conn, lambda: len(conn.sql(sql).to_arrow_table()), cap, patience)
    record["rows"] = record.pop("value", None)
    return record


def expert_count(conn: Connection, sql: str, cap: float, patience: float) -> Record:
    staged = staged_sql(conn, sql)
    return {**scalar(conn, staged, cap, patience), "sql": staged} if staged else {"skipped": "no staged form"}


def approximate_count(conn: Connection, sql: str, cap: float, patience: float) -> Record:
    query = parse(sql)
    if not query.args.get("distinct"):
        return {"skipped": "no DISTINCT"}
    query.set("distinct", False if isinstance(query, exp.Union) else None)
    if isinstance(query, exp.Select) and (
        sizing := staged_sql(conn, text(query.select("count(*)", append=False)))
    ):
        rows = scalar(conn, sizing, min(cap, 1), 0).get("value", 0)
        if rows > cap * JOIN_ROWS_PER_CORE_SECOND * (os.cpu_count() or 1):
            return {"skipped": f"the join has {rows:.1e} rows", "join_rows": rows}
    return scalar(conn, f"SELECT approx_count_distinct(answer) FROM ({text(query)}) answer", cap, patience)


def planner_estimate(conn: Connection, sql: str, cap: float, patience: float) -> Record:
    query = parse(sql)
    explain = f"EXPLAIN (FORMAT json) {text(query.select('1', append=False) if is_count(query) else query)}"

    def topmost_estimate() -> int | None:
        operators = json.loads(conn.execute(explain).fetchall()[0][1])
        while operators and not int(operators[0]["extra_info"].get("Estimated Cardinality", 0)):
            operators = operators[0]["children"]
        return int(operators[0]["extra_info"]["Estimated Cardinality"]) if operators else 0

    return capped(conn, topmost_estimate, cap, patience)


def floor(conn: Connection, sql: str, cap: float, patience: float) -> Record:
    """Read the needed columns into Arrow, once for each table however often the query names it."""
    scans = [
        text(
            exp.select(*(exp.column(name, quoted=True) for name in sorted(columns))).from_(
                f'"{table}"', dialect="duckdb"
            )
        )
        for table, columns in needed_columns(conn, sql).items()
    ]
    record = capped(conn, lambda: sum(len(conn.sql(scan).to_arrow_table()) for scan in scans), cap, patience)
    record["rows"] = record.pop("value", None)
    return record


BASELINES = {
    "duckdb": duckdb_count,
    "expert": expert_count,
    "approx": approximate_count,
    "planner": planner_estimate,
    "floor": floor,
}
