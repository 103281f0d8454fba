"""Times `estimate_aggregates` beside DuckDB, and compares their results wherever DuckDB finishes."""

from __future__ import annotations

import json
import statistics
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

import cqest
from benchmarks import tables, workloads
from benchmarks.speed.baselines import capped
from benchmarks.speed.suites import TPCH_TABLES
from benchmarks.speed.timing import median_run
from benchmarks.workloads import Case
from cqest import Aggregates

_REACH = f"SELECT e1.src, count(DISTINCT e3.dst) AS reach {workloads.path(3)} GROUP BY e1.src"
_STAGED_REACH = """
WITH two AS (SELECT DISTINCT a.src, b.dst FROM edge a JOIN edge b ON b.src = a.dst),
     three AS (SELECT DISTINCT a.src, b.dst FROM edge a JOIN two b ON b.src = a.dst)
SELECT src, count(*) AS reach FROM three GROUP BY src
"""


class Race(NamedTuple):
    """DuckDB runs `rival`, or else the case's own query."""

    case: Case
    rival: str = ""
    epsilon: float = 0.05


def workload(options: Namespace) -> Iterator[Race]:
    for line in Path(__file__).with_name("workload.jsonl").read_text(encoding="utf-8").splitlines():
        entry = json.loads(line)
        yield Race(Case(options.data / entry["data"], entry["name"], entry["sql"]))


def reach(options: Namespace) -> Iterator[Race]:
    for name in ("enron", "dblp"):
        yield Race(Case(options.data / name, "reach", _REACH), _STAGED_REACH, 0.1)


def tpch(options: Namespace) -> Iterator[Race]:
    """The standard queries whose outputs are aggregates or groups, from a database file and from Parquet."""
    folder = options.generated / "tpch_sf1"
    for kind, files in (("tables", ()), ("parquet", TPCH_TABLES)):
        for case in workloads.read_cases(options.data / "tpch", "standard"):
            if int(case.name.lstrip("q")) not in (2, 15, 20):
                yield Race(
                    Case(folder, f"{kind}/{case.name}", case.sql, setup=workloads.in_place(folder, files))
                )


def run(races: Iterable[Race], options: Namespace) -> int:
    """Prints a row for each race. Returns the number of wrong results."""
    print(tables.table(["Query", "Rows", "Result", "cqest", "DuckDB", "Speed-up", "Cells missed"], []))
    ratios, wrong, opened = [], 0, None
    for case, rival, epsilon in races:
        if not case.folder.is_dir() or (
            options.only and not any(part in case.label for part in options.only)
        ):
            continue
        if opened != (case.folder, case.setup):
            opened, conn = (case.folder, case.setup), workloads.connect(None if case.setup else case.folder)
            for statement in case.setup:
                conn.execute(statement)
        ours, theirs = _time(conn, case.sql, rival or case.sql, epsilon, options)
        found, bound = ours["value"], ">" * ("stopped" in theirs)
        missed = None if bound else _missed(found, theirs["value"])
        wrong += bool(missed and (found.exact or missed > 2 * found.delta))
        ratios.append(theirs["seconds"] / ours["seconds"])
        kind = "exact" if found.exact else "estimated" if found.converged else "not converged"
        times = tables.duration(ours["seconds"]), bound + tables.duration(theirs["seconds"])
        cells = [case.label, f"{found.value.num_rows:,}", kind, *times, f"{bound}{ratios[-1]:.2f}×"]
        print(f"| {' | '.join(cells)} | {'' if missed is None else f'{missed:.2%}'} |", flush=True)
    if ratios:
        print(
            f"\nGeometric mean {tables.factor(statistics.geometric_mean(ratios))}, least {min(ratios):.2f}×"
        )
    return wrong


def _time(conn: duckdb.DuckDBPyConnection, sql: str, rival: str, epsilon: float, options: Namespace) -> tuple:
    calls = iter(range(10**9))

    def call(seed: int) -> dict:
        text = f"{sql}\n-- {next(calls)}" if options.unseen else sql
        return {"value": cqest.estimate_aggregates(text, conn, epsilon=epsilon, seed=seed, progress=False)}

    call(0)  # Both sides then find the files in memory.
    ours = median_run(call, options.patience)
    return ours, capped(conn, lambda: conn.sql(rival).to_arrow_table(), options.cap, options.patience)


def _missed(found: Aggregates, truth: pa.Table) -> float:
    """The share of the cells whose interval does not hold DuckDB's value."""
    if found.value.num_rows != truth.num_rows:
        return 1.0
    names = [f"c{at}" for at in range(truth.num_columns)]
    keys = [(name, "ascending") for at, name in enumerate(names) if at not in found._aggregated]
    low, high, truth = (table.rename_columns(names) for table in (found.low, found.high, truth))
    low, high, truth = (table.sort_by(keys) if keys else table for table in (low, high, truth))
    misses = []
    for name in names:
        if pa.types.is_floating(low[name].type):
            least, most, true = (
                t[name].cast(pa.float64(), safe=False).to_numpy() for t in (low, high, truth)
            )
            slack = 1e-9 * np.abs(true)
            misses.append(np.mean((true < least - slack) | (true > most + slack)))
        elif not low[name].equals(truth[name]):
            return 1.0
    return float(np.mean(misses or [0]))
