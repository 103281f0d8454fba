"""Time cqest beside DuckDB on the data sets in DATA, save each result as it comes, and print the tables."""

from __future__ import annotations

import argparse
import sys
import time
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks.report import markdown
from benchmarks.speed import results as stored
from benchmarks.speed.baselines import BASELINES
from benchmarks.speed.results import OTHER
from benchmarks.speed.suites import SUITES, Task
from benchmarks.speed.timing import Record
from benchmarks.speed.worker import Worker

BASELINE_GRACE = 5
COMPILING_GRACE = 90
SAVE_INTERVAL = 1.0


def seconds(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise ValueError
    return float(text)


def millions(text: str) -> float:
    if not 0.01 <= float(text) <= 10_000:
        raise argparse.ArgumentTypeError(f"must be between 0.01 and 10000 (millions), not {text}")
    return float(text)


def parse_options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA")
    add("--suite", nargs="+", choices=SUITES, default=list(SUITES), metavar="NAME", help=", ".join(SUITES))
    add(
        "--only",
        nargs="+",
        default=["*"],
        metavar="TEXT",
        help="queries whose DATASET/NAME has this (* is a wildcard)",
    )
    add(
        "--baselines",
        nargs="*",
        choices=BASELINES,
        default=list(BASELINES),
        help="default: all; give none for none",
    )
    add("--against", type=Path, metavar="CHECKOUT", help="time the cqest in that folder too")
    add("--no-cqest", action="store_true", help="measure the baselines alone")
    add(
        "--cap",
        type=seconds,
        default=10.0,
        metavar="SECONDS",
        help="stop a baseline after this (default: 10)",
    )
    for name in ("duckdb", "expert", "approx"):
        add(f"--{name}-cap", type=seconds, metavar="SECONDS", help="in place of --cap")
    add(
        "--timeout",
        type=seconds,
        metavar="SECONDS",
        help="cqest's timeout for a count (default: the suite's)",
    )
    add(
        "--patience",
        type=float,
        default=1.0,
        metavar="SECONDS",
        help="repeat a call within this (default: 1)",
    )
    add("--memory", default="12GB", help="DuckDB's memory_limit, which cqest follows too (default: 12GB)")
    add(
        "--edges",
        type=millions,
        nargs="+",
        default=[1, 10, 100],
        help="for scale, in millions (default: 1 10 100)",
    )
    add("--scales", type=float, nargs="+", default=[1, 10], help="of TPC-H, for tpch_joins (default: 1 10)")
    add("--rows", type=millions, default=10, help="for acyclic, in millions (default: 10)")
    add(
        "--generated",
        type=Path,
        default=Path("build/data"),
        help="keeps generated data (default: build/data)",
    )
    add(
        "--out",
        type=Path,
        default=Path("build/results.json"),
        help="added to if it exists (default: %(default)s)",
    )
    add("--resume", action="store_true", help="skip what --out already holds")
    options = parser.parse_args(arguments)
    options.caps = {name: cap for name in BASELINES if (cap := getattr(options, f"{name}_cap", None))}
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")
    if options.against and not (options.against / "cqest").is_dir():
        parser.error(f"{options.against} is no checkout of cqest")
    return options


def is_wanted(task: Task, options: argparse.Namespace) -> bool:
    chosen = task.column in options.baselines if task.column in BASELINES else not options.no_cqest
    return chosen and any(fnmatchcase(task.case.label, f"*{pattern}*") for pattern in options.only)


def measure(task: Task, worker: Worker) -> Record:
    if task.column not in BASELINES:
        return worker.measure(task.measure, 2 * task.limit + COMPILING_GRACE)
    record = worker.measure(task.measure, task.limit + BASELINE_GRACE)
    return {"stopped": "cap", "seconds": task.limit} if record.get("overran") else record


def run_suite(name: str, options: argparse.Namespace, results: stored.Results, run: str) -> set[str]:
    """Measure one suite into `results`, and return the queries that it has in this data folder."""
    tasks = [task for task in SUITES[name](options) if is_wanted(task, options)]
    if options.against:
        tasks += [replace(task, column=OTHER) for task in tasks if task.column == "cqest" and task.case.sql]
    rows = results["suites"].setdefault(name, {})
    # cqest and the baselines get a process each, so that neither inherits the other's memory.
    batches: dict[tuple[Path, tuple[str, ...], str], list[Task]] = {}
    for task in tasks:
        if not (options.resume and task.column in rows.get(task.case.label, {})):
            side = "duckdb" if task.column in BASELINES else OTHER if task.column == OTHER else "cqest"
            batches.setdefault((task.case.folder, task.case.setup, side), []).append(task)
    saved = time.monotonic()
    for (folder, setup, side), batch in sorted(batches.items()):
        if batch[0].build and not any(folder.glob("*.duckdb")):
            batch[0].build()
        copied = folder if batch[0].case.sql and not setup else None
        checkout = options.against if side == OTHER else None
        with closing(Worker(copied, {"memory_limit": options.memory}, setup, checkout)) as worker:
            for task in batch:
                row = rows.setdefault(task.case.label, {"known": task.case.known})
                record = row[task.column] = {**measure(task, worker), "run": run}
                outcome = record.get("error") or record.get("skipped") or f"{record['seconds']:.3f} s"
                remark = " (stopped)" * ("stopped" in record) + " (not converged)" * (
                    record.get("converged") is False
                )
                print(f"{name} {task.case.label} {task.column}: {outcome}{remark}", file=sys.stderr)
                if time.monotonic() - saved > SAVE_INTERVAL:
                    stored.save(results, options.out)
                    saved = time.monotonic()
    return {task.case.label for task in tasks}


def main(arguments: list[str] | None = None) -> int:
    options = parse_options(arguments)
    try:
        results = stored.load(options.out) if options.out.exists() else {"suites": {}}
    except ValueError as error:
        sys.exit(str(error))
    machine = stored.describe_machine()
    if results.setdefault("machine", machine) != machine:
        sys.exit(f"{options.out} was measured on {results['machine']}; choose another --out")
    run = datetime.now().isoformat(timespec="seconds")
    shown: dict[str, dict[str, stored.Row]] = {}
    try:
        for name in options.suite:
            labels = run_suite(name, options, results, run)
            shown[name] = {label: row for label, row in results["suites"][name].items() if label in labels}
            if not labels:
                print(f"{name}: no query in {options.data} is chosen", file=sys.stderr)
    except KeyboardInterrupt:
        print(f"Interrupted. {options.out} holds the results so far; --resume goes on.", file=sys.stderr)
        return 130
    finally:
        stored.save(results, options.out)
    print(markdown({**results, "suites": shown}))
    rows = [row for suite in shown.values() for row in suite.values()]
    return 1 if not rows or any(map(stored.faults, rows)) else 0


if __name__ == "__main__":
    raise SystemExit(main())
