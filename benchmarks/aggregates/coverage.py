"""How often intervals miss, and values are further than epsilon, on small inputs that are built to hurt."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

import duckdb
import numpy as np
from scipy.stats import binomtest

import cqest
from benchmarks import tables, workloads
from tests.aggregates.generator import estimating, rows_of

_SETUP = """
CREATE TABLE edge AS
SELECT DISTINCT floor((hash(i) % 1000 / 1000) ** 2 * 80)::INT AS src, (hash(-i) % 80)::INT AS dst
FROM range(900) r(i);
CREATE TABLE vertex AS SELECT i::INT AS id, (i % 2)::INT AS side, (81 / (1 + hash(i + 7) % 80)) ** 3 AS heavy,
    if(hash(i) % 2 = 0, heavy, -heavy) AS signed, if(i = 61, 1e4, 1) AS spike
FROM range(80) r(i);
CREATE VIEW pairs AS SELECT DISTINCT a.src, v.id, v.side, v.heavy, v.signed, v.spike
FROM edge a JOIN edge b ON b.src = a.dst JOIN vertex v ON v.id = b.dst;
"""
_CYCLES = (
    f"{workloads.path(3)} AND e3.dst = e1.src JOIN vertex u ON u.id = e1.src JOIN vertex v ON v.id = e2.src"
)
_WIDE = """
CREATE TABLE likes AS
SELECT DISTINCT (hash(i) % 500)::INT AS person, (hash(-i) % 200)::INT AS topic FROM range(1500) r(i);
CREATE TABLE posts AS
SELECT (hash(i) % 200)::INT AS topic, (hash(-i) % 3000)::INT AS post FROM range(12000) r(i);
"""

# A name, the keys, the aggregate, its argument, and the rest of the query.
CASES = [
    ("counts of cycles by group", "u.side", "count", "1", _CYCLES),
    ("sum, heavy tail", "", "sum", "heavy", "FROM pairs"),
    ("sum, one huge value", "side", "sum", "spike", "FROM pairs"),
    ("sum, mixed signs", "side", "sum", "signed", "FROM pairs"),
    ("product across tables, mixed signs", "", "sum", "u.signed * v.heavy", _CYCLES),
    ("average, heavy tail", "", "avg", "v.heavy", _CYCLES),
    ("average, mixed signs", "", "avg", "signed", "FROM pairs"),
    ("median, heavy tail", "u.side", "median", "v.heavy", _CYCLES),
    ("distinct counts by group", "person", "count", "DISTINCT post", "FROM likes JOIN posts USING (topic)"),
]


def create_tables(conn: duckdb.DuckDBPyConnection) -> None:
    conn.execute(_SETUP + _WIDE)


def outcomes(
    conn: duckdb.DuckDBPyConnection, case: tuple, seeds: range, epsilon: float, delta: float
) -> Iterator:
    """For each seed, (3, cells): whether each cell was estimated, missed its interval, and missed epsilon."""
    _, key, name, argument, rest = case

    def query(call: str) -> str:
        return f"SELECT {call} {rest}" + (f" GROUP BY {key} ORDER BY {key}" if key else "")

    def truth(call: str) -> np.ndarray:
        return np.array([float(value) for (value,) in conn.execute(query(call)).fetchall()])

    true = truth(sql := f"{name}({argument})")
    if name == "median":
        least, most = (truth(f"quantile_disc({argument}, {0.5 + side * epsilon})") for side in (-1, 1))
    else:
        error = epsilon * (true if name == "count" else truth(f"{name}(abs({argument}))"))
        least, most = true - error, true + error
    with estimating():
        for seed in seeds:
            found = cqest.estimate_aggregates(
                query(sql), conn, epsilon=epsilon, delta=delta, seed=seed, timeout=None
            )
            value, low, high = (
                np.array(rows_of(t), float)[:, 0] for t in (found.value, found.low, found.high)
            )
            slack = 1e-9 * np.abs(true)
            yield np.array(
                [low < high, (true < low - slack) | (true > high + slack), (value < least) | (value > most)]
            )


def run(options: Namespace) -> int:
    """Returns the number of cases that miss significantly more often than delta."""
    conn, faults = workloads.connect(threads=1), 0
    create_tables(conn)
    print(tables.table(["Case", "Estimated cells", "Interval misses", "Worst cell", "Beyond ε"], []))
    for case in (case for case in CASES if not options.only or any(part in case[0] for part in options.only)):
        found = np.sum(
            list(outcomes(conn, case, range(options.seeds), options.epsilon, options.delta)), axis=0
        )
        estimated, missed, beyond = found.sum(axis=1)
        worst = int(found[1:].max())
        chance = binomtest(worst, options.seeds, options.delta, alternative="greater").pvalue
        faults += chance * found.shape[1] < 0.001 or not estimated
        shares = (
            f"{share:.2%}"
            for share in (missed / max(1, estimated), worst / options.seeds, beyond / max(1, estimated))
        )
        print(f"| {case[0]} | {estimated:,} | {' | '.join(shares)} |", flush=True)
    return faults
