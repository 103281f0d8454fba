"""The calls of cqest that are timed, through its public functions only. Each runs in a worker."""

from __future__ import annotations

import compileall
import hashlib
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import duckdb

import cqest
from benchmarks.speed.baselines import capped
from benchmarks.speed.joins import qualified, read_join
from benchmarks.speed.timing import Record, median_run

Connection = duckdb.DuckDBPyConnection
_serial_numbers = itertools.count()


def _unseen(sql: str) -> str:
    """The same query in a text that no cache has met."""
    return f"/* {next(_serial_numbers)} */ {sql}"


@contextmanager
def _threads(conn: Connection, threads: int | None) -> Iterator[None]:
    ((before,),) = conn.sql("SELECT current_setting('threads')").fetchall()
    conn.execute(f"SET threads = {threads or before}")
    try:
        yield
    finally:
        conn.execute(f"SET threads = {before}")


def count(conn: Connection, sql: str, patience: float, threads: int | None = None, **options: Any) -> Record:
    def call(seed: int) -> Record:
        return cqest.estimate_cardinality(_unseen(sql), conn, seed=seed, progress=False, **options).to_dict()

    with _threads(conn, threads):
        return median_run(call, patience)


def count_again(conn: Connection, sql: str, patience: float) -> Record:
    def call(seed: int) -> Record:
        return cqest.estimate_cardinality(sql, conn, seed=seed, progress=False).to_dict()

    call(0)
    return median_run(call, patience)


def sample(conn: Connection, sql: str, patience: float, n: int, threads: int | None = None) -> Record:
    def call(seed: int) -> Record:
        return {"table": cqest.sample_answers(_unseen(sql), conn, n, seed=seed, progress=False)}

    with _threads(conn, threads):
        record = median_run(call, patience)
    table = record.pop("table")
    digest = hashlib.sha256(repr([column.to_pylist() for column in table.columns]).encode()).hexdigest()
    return {**record, "rows": len(table), "digest": digest}


def subplans(conn: Connection, sql: str, patience: float) -> Record:
    def call(seed: int) -> Record:
        estimates = cqest.estimate_subplans(_unseen(sql), conn, seed=seed, progress=False)
        return {
            "value": {",".join(sorted(aliases)): estimate.value for aliases, estimate in estimates.items()}
        }

    return median_run(call, patience)


def subplans_one_by_one(conn: Connection, sql: str, patience: float) -> Record:
    queries = _subplan_queries(conn, sql)

    def call(seed: int) -> Record:
        estimates = (cqest.estimate_cardinality(_unseen(q), conn, seed=seed) for q in queries.values())
        return {"value": dict(zip(queries, map(int, estimates), strict=True))}

    return median_run(call, patience)


def subplans_by_duckdb(conn: Connection, sql: str, cap: float, patience: float) -> Record:
    queries = _subplan_queries(conn, sql)
    return capped(
        conn, lambda: {k: conn.execute(q).fetchall()[0][0] for k, q in queries.items()}, cap, patience
    )


def _subplan_queries(conn: Connection, sql: str) -> dict[str, str]:
    join = read_join(qualified(conn, sql))
    return {
        ",".join(sorted(aliases)): join.count_sql(aliases) for aliases in cqest.estimate_subplans(sql, conn)
    }


_FIRST_COUNT = """
import duckdb, cqest
conn = duckdb.connect(config={"autoinstall_known_extensions": False})
conn.execute("CREATE TABLE edge (src INTEGER, dst INTEGER)")
conn.execute("INSERT INTO edge SELECT hash(i) % 4000, hash(i + 100000) % 4000 FROM range(100000) t(i)")
sql = "SELECT DISTINCT a.src, c.dst FROM edge a JOIN edge b ON b.src = a.dst JOIN edge c ON c.src = b.dst"
assert cqest.estimate_cardinality(sql, conn, seed=0).converged
"""


def new_process(conn: Connection, *, counts: bool, cold: bool = False) -> Record:
    """The whole life of a process that imports cqest and, if it `counts`, counts the ends of paths."""
    compileall.compile_dir(cqest.__path__[0], quiet=1)  # As pip does, unless the install is editable.
    with tempfile.TemporaryDirectory() as empty:
        environment = {**os.environ, "NUMBA_CACHE_DIR": empty} if cold else None
        command = [sys.executable, "-c", _FIRST_COUNT if counts else "import cqest"]
        times = []
        for _ in range(1 if cold else 4):
            start = time.perf_counter()
            done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
            times.append(time.perf_counter() - start)
            if done.returncode:
                return {"error": done.stderr.strip().rpartition("\n")[2]}
    return {"seconds": times[0] if cold else sorted(times[1:])[1], "announced": "compiling" in done.stderr}
