"""Times `cqest.Index` beside DuckDB in one process. No timed call repeats the constants of an earlier one.

python -m benchmarks.index DATA --suite tpch stats subplans orders projections
"""

from __future__ import annotations

import argparse
import random
import re
import sys
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from itertools import count
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import duckdb

import cqest
from benchmarks.speed.joins import is_count, parse
from benchmarks.tables import duration, factor, table
from benchmarks.workloads import all_cases, connect, in_place, read_cases
from cqest.integrations.optimizers import best_join_order

_CHOICES = {
    "region": ["r_name"],
    "nation": ["n_name"],
    "customer": ["c_mktsegment"],
    "part": ["p_type", "p_brand"],
    "orders": ["o_orderpriority"],
}
_PATTERNS = [
    [f"%{colour}%" for colour in ("green", "blue", "navy", "peru", "plum", "ivory", "olive", "khaki")],
    [f"%{metal}" for metal in ("BRASS", "STEEL", "COPPER", "NICKEL", "TIN")],
]
_CONSTANT = re.compile(r"'[^']*'|(?<=[<>]=)-?\d+|(?<=[<>=+] )-?\d+\b")
_serial_numbers = count()
faults: list[str] = []


def varied(sql: str, number: int, choices: list[list[str]]) -> str:
    """The query with other constants, which pass about as many rows. Equal ones stay equal."""

    def other(found: re.Match[str]) -> str:
        text = found[0].strip("'")
        if found[0] == text:
            operator = sql[: found.start()].rstrip()[-2:].strip()
            return str(
                int(text) + number * (-1 if ">" in operator else 1 if operator != "=" else int(text) > 9)
            )
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return f"'{str(datetime.fromisoformat(text) - timedelta(days=number))[: len(text)]}'"
        if text.startswith("Customer#"):
            return f"'Customer#{int(text[9:]) + 3 * number:09}'"
        own = next((values for values in choices if text in values), [text])
        return f"'{own[(own.index(text) + number) % len(own)]}'"

    return _CONSTANT.sub(other, sql)


def unseen(sql: str) -> str:
    return f"/* {next(_serial_numbers)} */ {sql}"


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = call(*arguments, **options)
    return time.perf_counter() - started, result


def counting(sql: str) -> str:
    return sql if is_count(parse(sql)) else f"SELECT count(*) FROM ({sql})"


def run(conn: duckdb.DuckDBPyConnection, sql: str) -> tuple[float, int]:
    return timed(lambda: conn.execute(sql).fetchall()[0][0])


def checked(sql: str, index: cqest.Index, truth: int, **options: Any) -> float:
    seconds, found = timed(cqest.estimate_cardinality, sql, index, progress=False, **options)
    if not found.converged or abs(found.value - truth) > 2 * found.epsilon * truth * (not found.exact):
        faults.append(f"{found.value} for {truth}: {sql}")
    return seconds


def built(conn: duckdb.DuckDBPyConnection) -> cqest.Index:
    seconds, index = timed(cqest.Index, conn)
    print(f"\n`Index(conn)` took {duration(seconds)}, and {index.nbytes / 2**20:,.0f} MiB.\n")
    return index


def tpch(options: argparse.Namespace) -> None:
    for scale in options.scales:
        conn = connect(memory_limit=options.memory)
        for statement in in_place(options.generated / f"tpch_sf{scale:g}".replace(".", "_")):
            conn.execute(statement)
        listed = [
            f"SELECT DISTINCT {column} FROM {name} ORDER BY 1"
            for name in _CHOICES
            for column in _CHOICES[name]
        ]
        choices = [[value for (value,) in conn.execute(sql).fetchall()] for sql in listed] + _PATTERNS
        print(f"\n## TPC-H at scale factor {scale:g}, read in place\n")
        rows, ratios = [], []
        for case in read_cases(options.data / "tpch", "joins"):
            if options.only and case.name not in options.only:
                continue
            # A new index for each query, so that its build shares nothing with the others'.
            with cqest.Index(conn) as index:
                build, _ = timed(cqest.estimate_cardinality, case.sql, index, timeout=None, progress=False)
                times = []
                for number in range(1, options.runs + 1):
                    sql = varied(case.sql, number, choices)
                    engine, truth = run(conn, counting(sql))
                    usual = checked(sql, index, truth)
                    sql = varied(case.sql, number + options.runs, choices)
                    rough, _ = timed(cqest.estimate_cardinality, sql, index, epsilon=0.25, progress=False)
                    times.append((engine, usual, rough))
                engine, usual, rough = map(median, zip(*times, strict=True))
                ratios.append((engine / usual, engine / rough, build / engine))
                size = f"{index.nbytes / 2**20:,.0f} MiB"
                rows.append(
                    [case.name, *map(duration, (engine, usual, rough, build)), *map(factor, ratios[-1]), size]
                )
        means = [factor(geometric_mean(column)) for column in zip(*ratios, strict=True)]
        headers = [
            "Query",
            "DuckDB",
            "ε = 0.05",
            "ε = 0.25",
            "First call",
            "Gain",
            "At 0.25",
            "First, in runs",
            "Size",
        ]
        print(table(headers, [*rows, ["Geometric mean", "", "", "", "", *means, ""]]))


def stats(options: argparse.Namespace) -> None:
    print("\n## STATS")
    conn, cases = connect(options.data / "stats"), read_cases(options.data / "stats")
    index, times = built(conn), []
    first = sum(checked(case.sql, index, case.known or 0) for case in cases)
    for case in cases:
        texts = [varied(case.sql, number, []) for number in (1, 2)]
        (engine, truth), (_, other) = (run(conn, counting(sql)) for sql in texts)
        plain, _ = timed(cqest.estimate_cardinality, unseen(texts[0]), conn, progress=False)
        times.append(
            (engine, plain, checked(unseen(texts[0]), index, truth), checked(texts[1], index, other))
        )
    names = ["DuckDB", "No index, a new text", "A new text", "A known shape with new constants"]
    columns = list(zip(*times, strict=True))
    gains = [median(a / b for a, b in zip(columns[0], column, strict=True)) for column in columns]
    rows = [
        [n, duration(median(c)), duration(sum(c)), factor(g)]
        for n, c, g in zip(names, columns, gains, strict=True)
    ]
    print(table([f"{len(cases)} queries", "Median", "Total", "Median gain"], rows))
    print(f"\nThe first pass, which builds, took {duration(first)} and left {index.nbytes / 2**20:,.0f} MiB.")


def subplans(options: argparse.Namespace) -> None:
    print("\n## All sub-plans of an ErgastF1 query")
    conn, cases = connect(options.data / "ergastf1"), read_cases(options.data / "ergastf1")
    index, times = built(conn), []
    first = sum(timed(cqest.estimate_subplans, case.sql, index)[0] for case in cases)
    for case in cases:
        sql, row, counts = varied(case.sql, 1, []), [], []
        for text, source in ((sql, conn), (unseen(sql), index), (sql, index)):
            seconds, found = timed(cqest.estimate_subplans, text, source, progress=False)
            row.append(seconds)
            counts.append({key: estimate.value for key, estimate in found.items()})
        faults.extend([f"other sub-plans: {sql}"] * (counts.count(counts[0]) < 3))
        times.append(row)
    names, columns = ["No index", "A new text", "A known shape with new constants"], zip(*times, strict=True)
    rows = [[name, duration(median(c)), duration(sum(c))] for name, c in zip(names, columns, strict=True)]
    print(table([f"{len(cases)} queries", "Median", "Total"], rows))
    print(f"\nThe first pass, which builds, took {duration(first)} and left {index.nbytes / 2**20:,.0f} MiB.")


def orders(options: argparse.Namespace) -> None:
    """Queries of three or more tables and at most `--most-rows` rows, as DuckDB has to run them."""
    print("\n## The best join order, end to end in DuckDB\n")
    rows = []
    for name in ("stats", "ergastf1"):
        conn, keeping = connect(options.data / name), connect(options.data / name)
        keeping.execute("SET disabled_optimizers = 'join_order,build_side_probe_side'")
        index, times = cqest.Index(conn), []
        cases = [c for c in read_cases(options.data / name) if is_count(parse(c.sql))]
        cases = [
            c
            for c in cases
            if len(parse(c.sql).args.get("joins") or ()) > 1 and (c.known or 0) <= options.most_rows
        ]
        for case in cases:
            best_join_order(case.sql, index)
        for case in random.Random(0).sample(cases, min(len(cases), options.most_queries)):
            planning, order = timed(best_join_order, unseen(case.sql), index, progress=False)
            (own, truth), (ordered, found) = run(conn, case.sql), run(keeping, order.sql)
            faults.extend([f"another count: {order.sql}"] * (found != truth))
            times.append((own, ordered, planning))
        gains = [geometric_mean(a / (b + share * c) for a, b, c in times) for share in (0, 1)]
        totals = [duration(sum(column)) for column in zip(*times, strict=True)]
        rows.append([name, len(times), *totals, *(f"{gain:.2f}×" for gain in gains)])
    print(
        table(["Set", "Queries", "DuckDB's order", "Best order", "Planning", "Gain", "With planning"], rows)
    )


def projections(options: argparse.Namespace) -> None:
    """These have no constants, so each call has a new text."""
    print("\n## Projections\n")
    rows, times, folder = [], [], None
    for case in all_cases(options.data, "projections"):
        if options.only and case.label not in options.only:
            continue
        if case.folder != folder:
            folder, conn = case.folder, connect(case.folder)
            index = cqest.Index(conn)
        cqest.estimate_cardinality(case.sql, index, seed=0)
        call = partial(cqest.estimate_cardinality, progress=False)
        runs = [
            (
                timed(call, unseen(case.sql), conn, seed=seed)[0],
                checked(case.sql, index, case.known or 0, seed=seed),
            )
            for seed in range(options.runs)
        ]
        times.append(list(map(median, zip(*runs, strict=True))))
        rows.append([case.label, *map(duration, times[-1])])
    means = (duration(geometric_mean(column)) for column in zip(*times, strict=True))
    print(table(["Query", "No index", "Index"], [*rows, ["Geometric mean", *means]]))


SUITES = {suite.__name__: suite for suite in (tpch, stats, subplans, orders, projections)}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--suite", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--generated", type=Path, default=Path("build/data"), help="holds tpch_sf1 and so on")
    parser.add_argument("--scales", nargs="+", type=float, default=[1, 10])
    parser.add_argument("--only", nargs="+", help="the names of some TPC-H joins or projections")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--memory", default="12GB", help="DuckDB's memory_limit for TPC-H")
    parser.add_argument("--most-rows", type=float, default=1e8)
    parser.add_argument("--most-queries", type=int, default=100)
    options = parser.parse_args(arguments)
    for name in options.suite:
        SUITES[name](options)
    for fault in faults:
        print(f"fault: {fault}", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
