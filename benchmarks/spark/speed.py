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
_LONG_SECONDS = 10


class Timed(NamedTuple):
    """`result` is None if the time ran out."""

    seconds: float
    result: Any


def open_tables(spark: Any, folder: Path) -> None:
    for file in folder.glob("*.parquet"):
        spark.read.parquet(str(file.absolute())).createOrReplaceTempView(file.stem)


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


def best(spark: Any, contender: str, sql: str, limit: float) -> Timed:
    """The better of two runs, since the first one compiles. A rival's long run is not repeated."""
    first = run(spark, contender, sql, limit)
    if contender != "cqest" and (first.result is None or first.seconds > _LONG_SECONDS):
        return first
    return min(first, run(spark, contender, sql, limit), key=lambda timed: timed.seconds)


def compare(spark: Any, case: Case, limits: Mapping[str, float]) -> dict[str, Timed]:
    """Prints a line. An interval that misses the true count is marked."""
    times = {contender: best(spark, contender, case.sql, limit) for contender, limit in limits.items()}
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
        opened = None
        for case in cases:
            if opened != (folder := tables or case.folder):
                open_tables(spark, opened := folder)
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
    parser.add_argument(
        "--only", nargs="+", default=[""], help="queries whose DATASET/NAME holds one of these"
    )
    arguments = parser.parse_args()
    cases = [case for folder in arguments.folders for case in read_cases(folder, arguments.workload)]
    if not (cases := [case for case in cases if any(part in case.label for part in arguments.only)]):
        parser.error(f"no query of {arguments.workload}.jsonl in these folders is left to run")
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
