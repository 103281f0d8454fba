"""What each suite measures. A suite lists `Task`s, and runs nothing itself."""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import workloads
from benchmarks.speed import contenders
from benchmarks.speed.baselines import BASELINES, duckdb_rows, scalar
from benchmarks.speed.timing import Record
from benchmarks.workloads import Case, all_cases, data_sets, read_cases
from datasets import graph, tpcds, tpch

Options = argparse.Namespace
SAMPLES = 100_000
TPCH_TABLES = ("customer", "lineitem", "nation", "orders", "part", "partsupp", "region", "supplier")


@dataclass(frozen=True)
class Task:
    """One cell of a table: `measure(connection)` is expected to take at most `limit` seconds."""

    case: Case
    column: str
    measure: Callable[..., Record]
    limit: float
    build: Callable[[], None] | None = field(default=None, kw_only=True)
    """Makes the case's data set, if it is not there."""


def _count(case: Case, options: Options, timeout: float, column: str = "cqest", **settings: Any) -> Task:
    timeout = options.timeout or timeout
    settings = {"patience": options.patience, "timeout": timeout, **settings}
    return Task(case, column, partial(contenders.count, sql=case.sql, **settings), timeout)


def _baselines(case: Case, options: Options, *names: str) -> Iterator[Task]:
    for name in names:
        cap = options.caps.get(name, options.cap)
        yield Task(
            case, name, partial(BASELINES[name], sql=case.sql, cap=cap, patience=options.patience), cap
        )


def _named(options: Options, *labels: str) -> list[Case]:
    """These projections; in a folder that has none of them, the second of each data set, which joins more."""
    chosen = [case for case in all_cases(options.data, "projections") if case.label in labels]
    return chosen or [
        case for folder in data_sets(options.data) for case in read_cases(folder, "projections")[1:2]
    ]


def _generated_graph(options: Options, millions: float) -> tuple[Path, Callable[[], None]]:
    name = f"graph_{millions:g}m".replace(".", "_")
    arguments = [str(options.generated), f"--name={name}", f"--edges={round(millions * 1e6)}", "--force"]
    return options.generated / name, partial(graph.main, arguments)


def projections(options: Options) -> Iterator[Task]:
    for case in all_cases(options.data, "projections"):
        yield _count(case, options, 60)
        yield from _baselines(case, options, *BASELINES)


def stats(options: Options) -> Iterator[Task]:
    patience = min(options.patience, 0.03)
    for case in read_cases(options.data / "stats"):
        yield _count(case, options, 60, patience=patience)
        yield Task(case, "repeated", partial(contenders.count_again, sql=case.sql, patience=patience), 60)
        yield from _baselines(case, Options(**{**vars(options), "patience": patience}), "duckdb")


def _tpc(
    options: Options, name: str, workload: str, scale: float, parquet: Sequence[str] = ()
) -> Iterator[Task]:
    """A workload of DATA/name on generated tables, which are read in place."""
    folder = options.generated / f"{name}_sf{scale:g}".replace(".", "_")
    arguments = [str(options.generated), f"--name={folder.name}", f"--scale={scale}", "--parquet", "--force"]
    build = partial(tpch.main if name == "tpch" else tpcds.main, arguments)
    for case in read_cases(options.data / name, workload):
        label = f"{'parquet' if parquet else 'tables'}/{case.name}"
        case = Case(folder, label, case.sql, setup=workloads.in_place(folder, parquet))
        for task in (_count(case, options, 60), *_baselines(case, options, "duckdb")):
            yield replace(task, build=build)


def tpch_joins(options: Options) -> Iterator[Task]:
    for scale in options.scales:
        yield from _tpc(options, "tpch", "joins", scale)
        yield from _tpc(options, "tpch", "joins", scale, TPCH_TABLES)


def tpc_queries(options: Options) -> Iterator[Task]:
    yield from _tpc(options, "tpch", "standard", 1)
    yield from _tpc(options, "tpch", "standard", 1, TPCH_TABLES)
    yield from _tpc(options, "tpcds", "standard", 1)


def awkward(options: Options) -> Iterator[Task]:
    """Each case makes its own tables, and has a statement that does the same job well in DuckDB."""
    for line in Path(__file__).with_name("awkward.jsonl").read_text(encoding="utf-8").splitlines():
        entry, cap = json.loads(line), options.caps.get("duckdb", options.cap)
        limit = [f"SET memory_limit = '{entry['memory_limit']}'"] if "memory_limit" in entry else []
        case = Case(Path("awkward"), entry["name"], entry["sql"], setup=(*entry["setup"], *limit))
        reference = {"sql": entry["reference"], "cap": cap, "patience": options.patience}
        if n := entry.get("sample"):
            yield Task(
                case, "cqest", partial(contenders.sample, sql=case.sql, patience=options.patience, n=n), 60
            )
            yield Task(case, "duckdb", partial(duckdb_rows, **reference), cap)
        else:
            yield _count(case, options, 60)
            yield Task(case, "duckdb", partial(scalar, **reference), cap)


def patterns(options: Options) -> Iterator[Task]:
    """Every other workload. Where a workload has known counts, only the queries that have one."""
    for folder in data_sets(options.data):
        for workload in ("queries", "homomorphisms") if folder.name != "stats" else ():
            cases = read_cases(folder, workload)
            for case in [case for case in cases if case.known is not None] or cases:
                case = case if workload == "queries" else replace(case, name=f"{workload}/{case.name}")
                yield _count(case, options, 10, epsilon=0.1, patience=0)


def acyclic(options: Options) -> Iterator[Task]:
    folder, build = _generated_graph(options, options.rows)
    cases = [
        (Case(folder, f"walks{hops}", f"SELECT count(*) {workloads.path(hops)}"), build) for hops in (2, 3, 8)
    ]

    name = f"tpch_{options.rows:g}m".replace(".", "_")
    arguments = [str(options.generated), f"--name={name}", f"--scale={options.rows / 5.9:.3f}", "--force"]
    queries = {
        "building_purchases": tpch.WORKLOADS["queries"]["building_purchases"],
        "supply_chains": (
            "SELECT count(*) FROM orders JOIN lineitem ON l_orderkey = o_orderkey "
            "JOIN partsupp ON ps_partkey = l_partkey"
        ),
        "same_supplier_items": "SELECT count(*) FROM lineitem a JOIN lineitem b USING (l_suppkey)",
    }
    cases += [
        (Case(options.generated / name, *query), partial(tpch.main, arguments)) for query in queries.items()
    ]
    for case, build in cases:
        for task in (_count(case, options, 60), *_baselines(case, options, "expert", "floor")):
            yield replace(task, build=build)


def sampling(options: Options) -> Iterator[Task]:
    for case in _named(options, "facebook/hops3", "retail/item_pairs"):
        yield Task(
            case, "cqest", partial(contenders.sample, sql=case.sql, patience=options.patience, n=SAMPLES), 60
        )


def threads(options: Options) -> Iterator[Task]:
    """A small epsilon, or many samples, makes sampling outweigh reading the tables."""
    for case in _named(options, "facebook/hops3", "enron/hops3"):
        tight = replace(case, name=f"{case.name}, epsilon=0.003")
        drawn = Case(case.folder, f"{case.name}, {SAMPLES:,} samples", case.sql)
        for number in (1, 2):
            column = f"threads={number}"
            yield _count(tight, options, 60, column, threads=number, epsilon=0.003, method="walk")
            draw = partial(
                contenders.sample, sql=case.sql, patience=options.patience, n=SAMPLES, threads=number
            )
            yield Task(drawn, column, draw, 60)


def startup(options: Options) -> Iterator[Task]:
    for name, counts, cold in (
        ("import cqest", False, False),
        ("warm cache", True, False),
        ("cold cache", True, True),
    ):
        measure = partial(contenders.new_process, counts=counts, cold=cold)
        yield Task(Case(Path("process"), name, ""), "cqest", measure, 120)


def scale(options: Options) -> Iterator[Task]:
    for millions in options.edges:
        folder, build = _generated_graph(options, millions)
        case = Case(folder, "hops3", graph.WORKLOADS["projections"]["hops3"])
        for task in (_count(case, options, 180), *_baselines(case, options, "floor")):
            yield replace(task, build=build)


def label_words(options: Options) -> Iterator[Task]:
    folder = options.data / "yeast"
    known = {case.name: case.known for case in read_cases(folder, "projections")}
    for length in (7, 12) if known else ():
        name = f"label_words{length}"
        case = Case(folder, name, workloads.label_words(length), known.get(name))
        yield _count(case, options, 60, "proven", epsilon=0.1)
        yield _count(case, options, 20, "empirical", epsilon=0.1, bounds="empirical")


def subplans(options: Options) -> Iterator[Task]:
    for case in read_cases(options.data / "stats"):
        if case.name.startswith("ceb_"):
            case, cap = replace(case, known=None), options.caps.get("duckdb", options.cap)
            shared = {"sql": case.sql, "patience": options.patience}
            yield Task(case, "cqest", partial(contenders.subplans, **shared), 60)
            yield Task(case, "one by one", partial(contenders.subplans_one_by_one, **shared), 60)
            yield Task(case, "duckdb", partial(contenders.subplans_by_duckdb, cap=cap, **shared), cap)


SUITES = {
    suite.__name__: suite
    for suite in (
        projections,
        stats,
        tpch_joins,
        tpc_queries,
        awkward,
        patterns,
        acyclic,
        sampling,
        threads,
        startup,
        scale,
        label_words,
        subplans,
    )
}
