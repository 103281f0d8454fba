"""`cqest demo`."""

from __future__ import annotations

import threading
import time
from textwrap import indent
from typing import TYPE_CHECKING, Annotated

import typer

import cqest
from cqest.cli.connection import connect
from cqest.cli.console import print_table
from cqest.display.text import estimate_text, format_seconds

if TYPE_CHECKING:
    import duckdb

# A few people have most of the followers: powers of a uniform number crowd towards 0.
_GRAPH = """
CREATE OR REPLACE TABLE follows AS
SELECT DISTINCT floor($people * pow(hash(i || ' follower') / 2 ** 64, 2))::INTEGER AS follower,
                floor($people * pow(hash(i || ' followed') / 2 ** 64, 3))::INTEGER AS followed
FROM range($people * $each) edges(i)"""

_QUERY = """\
SELECT DISTINCT a.follower AS person, c.followed AS reached
FROM follows a
JOIN follows b ON b.follower = a.followed
JOIN follows c ON c.follower = b.followed"""


def demo(
    people: Annotated[int, typer.Option(min=100, max=10**7, help="The size of the large graph.")] = 20_000,
    patience: Annotated[
        float, typer.Option(min=0.01, max=86_400, help="Seconds before DuckDB is stopped.")
    ] = 5.0,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the results repeatable.")] = None,
) -> None:
    """Race DuckDB on a generated graph. Needs no files and no network."""
    print("Who reaches whom in three steps, in a skewed graph of followers?\n")
    print(indent(_QUERY, "    "))
    with connect() as conn:
        _make_graph(conn, "A small graph, where DuckDB can check the estimate", min(2000, people), 5)
        print("  (Timed after one run to warm up, which loads or compiles the kernels.)", flush=True)
        cqest.estimate_cardinality(_QUERY, conn, seed=seed, timeout=None)
        _race(conn, seed, patience)

        _make_graph(conn, "A large graph", people, 20)
        prepared = cqest.prepare(_QUERY, conn)
        print(f"\n{indent(str(prepared.plan), '  ')}\n", flush=True)
        _race(conn, seed, patience)

        print("\nFive of its answers, drawn uniformly:\n", flush=True)
        answers = prepared.sample(5, seed=seed)
        print_table(answers.column_names, [list(row.values()) for row in answers.to_pylist()], text_columns=0)
    print('\nOn your own data: cqest count --db FILE "SELECT ...", or cqest.estimate_cardinality(sql, conn)')


def _make_graph(conn: duckdb.DuckDBPyConnection, title: str, people: int, each: int) -> None:
    [(edges,)] = conn.execute(_GRAPH, {"people": people, "each": each}).fetchall()
    print(f"\n{title}: {people:,} people, {edges:,} edges", flush=True)


def _race(conn: duckdb.DuckDBPyConnection, seed: int | None, patience: float) -> None:
    estimate = cqest.estimate_cardinality(_QUERY, conn, seed=seed)
    print(f"  cqest:   {estimate_text(estimate)}", flush=True)
    started = time.perf_counter()
    truth = _count_in_full(conn, patience)
    seconds = format_seconds(time.perf_counter() - started)
    if truth is None:
        paths = cqest.estimate_cardinality(_QUERY.replace("DISTINCT ", ""), conn).value
        print(f"  DuckDB:  stopped after {seconds} with no answer; the join has {paths:,} rows")
    else:
        error = abs(estimate.value / truth - 1)
        print(f"  DuckDB:  {truth:,} (exact; {seconds}), so cqest is off by {error:.1%}")


def _count_in_full(conn: duckdb.DuckDBPyConnection, patience: float) -> int | None:
    import duckdb

    alarm = threading.Timer(patience, conn.interrupt)
    alarm.start()
    try:
        return conn.execute(f"SELECT count(*) FROM ({_QUERY})").fetchall()[0][0]
    except (duckdb.InterruptException, duckdb.OutOfMemoryException):
        return None
    finally:
        alarm.cancel()
        alarm.join()
