"""Counts the queries of standard workloads that need no fallback, and times their translation.

python -m benchmarks.fast_path DATA [--generated FOLDER] [--against CHECKOUT]

DATA holds `job`, `job_light` and `stats_all` (a schema.sql and queries.jsonl each), `stats`, `ergastf1` and
`lsqb_*`, and the standard.jsonl of `tpch` and `tpcds`, whose tables `benchmarks.speed` leaves in FOLDER.
"""

from __future__ import annotations

import argparse
import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.workloads import in_place, read_cases

ROOT = Path(__file__).resolve().parent.parent
TIMED_QUERIES, REPEATS = 60, 3

# It runs in either checkout, so it knows both of their layouts. Each text is new to the caches.
WORKER = """
import json, sys, time, duckdb
try:
    from cqest.backends.duckdb import open_session
    from cqest.runtime.control import Control
except ImportError:
    from cqest.control import Control
    from cqest.database import open_session
for number, line in enumerate(sys.stdin):
    kind, sql = json.loads(line)
    if kind == "setup":
        conn = duckdb.connect(config={"autoinstall_known_extensions": False})
        conn.execute(sql)
        continue
    started = time.perf_counter()
    with open_session(conn, Control()) as session:
        query = session.translate(f"{sql} -- {number}", None, rows=False)
    seconds = time.perf_counter() - started
    reasons = [a.fallback for branch in query.branches for a in (*branch.atoms, *branch.absent) if a.fallback]
    print(json.dumps([seconds, reasons]), flush=True)
"""


class Workload(NamedTuple):
    name: str
    setup: str
    queries: dict[str, str]


class Translator:
    """The cqest of one checkout, in a process of its own."""

    def __init__(self, checkout: Path) -> None:
        command = [sys.executable, "-c", WORKER]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, cwd=checkout, stdin=pipe, stdout=pipe, text=True)

    def send(self, kind: str, sql: str) -> None:
        print(json.dumps([kind, sql]), file=self._process.stdin, flush=True)

    def translate(self, sql: str) -> tuple[float, list[str]]:
        self.send("query", sql)
        return json.loads(self._process.stdout.readline())


def workloads(data: Path, generated: Path) -> Iterator[Workload]:
    for folder in sorted(data.iterdir()):
        built, schema = generated / f"{folder.name}_sf1", folder / "schema.sql"
        cases = read_cases(folder, "standard" if built.is_dir() else "queries")
        if built.is_dir():
            setup = list(in_place(built))
        elif folder.name in ("job", "job_light", "stats_all"):
            setup = [schema.read_text(encoding="utf-8")]
        elif folder.name in ("stats", "ergastf1") or folder.name.startswith("lsqb"):
            files = sorted(folder.absolute().glob("*.parquet"))
            setup = [f"CREATE TABLE \"{file.stem}\" AS FROM '{file}' LIMIT 0" for file in files]
        else:
            continue
        yield Workload(folder.name, ";".join(setup), {case.name: case.sql for case in cases})
    for tables in (20, 200):
        setup = [f"CREATE TABLE t{table} (x BIGINT, y BIGINT)" for table in range(tables)]
        joins = "".join(f" JOIN t{t} ON t{t}.x = t{t - 1}.y" for t in range(1, tables))
        yield Workload(f"chain of {tables}", ";".join(setup), {"chain": f"SELECT count(*) FROM t0{joins}"})


def report(workload: Workload, translators: list[Translator]) -> int:
    """Prints a row, and returns how many queries fall back here but not in the other checkout."""
    for translator in translators:
        translator.send("setup", workload.setup)
    slow = [
        {name: reasons for name, sql in workload.queries.items() if (reasons := translator.translate(sql)[1])}
        for translator in translators
    ]
    timed = list(workload.queries.values())[:: 1 + len(workload.queries) // TIMED_QUERIES]
    # The checkouts take turns, so that a change in the machine's speed meets both.
    times = [[[t.translate(sql)[0] for t in translators] for _ in range(REPEATS)] for sql in timed]
    cells = [workload.name, f"{len(workload.queries):,}"]
    for index, fallen in enumerate(slow):
        median = statistics.median(statistics.median(turn[index] for turn in turns) for turns in times)
        cells += [f"{len(workload.queries) - len(fallen):,}", f"{1000 * median:.1f} ms"]
    print("|", " | ".join(cells), "|", flush=True)
    lost = slow[0].keys() - slow[-1].keys()
    for name in sorted(lost):
        print(f"{workload.name}/{name} falls back only here: {slow[0][name]}", file=sys.stderr)
    return len(lost)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--generated", type=Path, default=Path("build/data"))
    parser.add_argument("--against", type=Path, help="another checkout of cqest, such as an earlier commit")
    parser.add_argument("--only", nargs="+", help="the names of the workloads to run")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    translators = [Translator(checkout) for checkout in (ROOT, arguments.against) if checkout]
    print(
        "| Workload | Queries | Fast | Translation |"
        + " Fast there | Translation there |" * (len(translators) - 1)
    )
    print("|---|--:|" + "--:|--:|" * len(translators))
    chosen = [
        w for w in workloads(arguments.data, arguments.generated) if w.name in (arguments.only or [w.name])
    ]
    return 1 if sum(report(workload, translators) for workload in chosen) else 0


if __name__ == "__main__":
    sys.exit(main())
