"""Times cqest beside Spark's own count(), by both routes, on the Parquet files of some workloads.

python -m benchmarks.spark.speed DATA/enron DATA/dblp
python -m benchmarks.spark.speed DATA/tpch --workload joins --tables GENERATED/tpch_sf1/parquet
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import cqest
from benchmarks.workloads import Case, read_cases
from cqest.backends.spark.jobs import Jobs
from cqest.runtime.control import Control
from tests.spark import local

SETTINGS = {"spark.driver.memory": "4g", "spark.sql.shuffle.partitions": "8"}


class Timed(NamedTuple):
    """`result` is None if the time ran out."""

    seconds: float
    result: Any


def open_tables(spark: Any, folder: Path, rows: int | None = None) -> None:
    for file in folder.glob("*.parquet"):
        table = spark.read.parquet(str(file.absolute()))
        (table.sample(min(1.0, rows / table.count()), 0) if rows else table).createOrReplaceTempView(
            file.stem
        )


def run(spark: Any, contender: str, sql: str, limit: float) -> Timed:
    """A count's query is run as it is; any other's rows are counted."""

    def by_spark() -> int:
        frame = spark.sql(sql)
        return frame.first()[0] if frame.columns == ["count(1)"] else frame.count()

    def by_cqest() -> cqest.Estimate | None:
        with local.settings(spark, local.IN_CLUSTER if contender == "in cluster" else {}):
            found = cqest.estimate_cardinality(sql, spark, seed=0, timeout=limit, progress=False)
        return found if found.converged else None

    if contender != "spark":
        return _timed(by_cqest, limit)
    jobs = Jobs(spark)
    try:
        return _timed(lambda: jobs.run(by_spark, Control(limit)), limit)
    finally:
        jobs.close()


def _timed(work: Callable[[], Any], limit: float) -> Timed:
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            result = work()
    except cqest.LimitError:
        result = None
    return Timed(limit if result is None else time.perf_counter() - started, result)


def warm_up(spark: Any, case: Case, tables: Path) -> None:
    """Spark compiles its plan over a thousand rows of each table, and cqest runs once."""
    open_tables(spark, tables, 1000)
    run(spark, "spark", case.sql, 2)
    open_tables(spark, tables)
    run(spark, "cqest", case.sql, 60)


def compare(spark: Any, case: Case, limits: Mapping[str, float]) -> dict[str, Timed]:
    """Prints a line. An interval that misses the true count is marked."""
    times = {contender: run(spark, contender, case.sql, limit) for contender, limit in limits.items()}
    truth, cells = case.known or times.get("spark", Timed(0, None)).result, []
    for contender, (seconds, found) in times.items():
        misses = isinstance(found, cqest.Estimate) and truth and not found.low <= truth <= found.high
        cells.append(f"{contender} {'>' * (found is None)}{seconds:.2f} s{' MISSES' * bool(misses)}")
    print(f"{case.label:28}", *(f"{cell:22}" for cell in cells), flush=True)
    return times


def until_a_timeout(
    cases: list[Case], tables: Path | None, limits: Mapping[str, float]
) -> list[dict[str, Timed]]:
    """A cancelled task may go on for minutes, and would slow what follows. So each call has its own JVM."""
    rows: list[dict[str, Timed]] = []
    with tempfile.TemporaryDirectory() as scratch, local.start(Path(scratch), **SETTINGS) as spark:
        for case in cases:
            warm_up(spark, case, tables or case.folder)
            rows.append(compare(spark, case, limits))
            if any(timed.result is None for timed in rows[-1].values()):
                break
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+", help="each holds a workload, and its tables")
    parser.add_argument("--workload", default="projections")
    parser.add_argument("--tables", type=Path, help="where the Parquet files are, if not in the folder")
    parser.add_argument("--limit", type=float, default=15, help="seconds for a query (default: %(default)s)")
    parser.add_argument("--in-cluster", action="store_true", help="time that route in place of Spark's count")
    arguments = parser.parse_args()
    cases = [case for folder in arguments.folders for case in read_cases(folder, arguments.workload)]
    rival, rows = "in cluster" if arguments.in_cluster else "spark", list[dict[str, Timed]]()
    limits = dict.fromkeys(("cqest", rival), arguments.limit)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        while len(rows) < len(cases):
            rows += pool.submit(until_a_timeout, cases[len(rows) :], arguments.tables, limits).result()
    ratio = statistics.geometric_mean(row[rival].seconds / row["cqest"].seconds for row in rows)
    print(f"{rival} takes {ratio:.2f} times as long as cqest in geometric mean, with the limit for a timeout")
    return 0


if __name__ == "__main__":
    sys.exit(main())
