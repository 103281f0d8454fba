"""The queries whose guarantee is measured: small databases built to hurt, and real ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from benchmarks.automata import Multiples, trees_with_a_pair_of_leaves
from benchmarks.polynomial import build_hopeless_chain
from benchmarks.workloads import all_cases, connect, data_sets, label_words, path, read_cases
from cqest.automata import Range, SuccinctNFA

Connection = duckdb.DuckDBPyConnection

# Large enough that an exact count is dearer than sampling, and small enough for thousands of seeds.
STATES, LABELS, STEPS, LENGTH = 200, 30, 1200, 4
CHAIN, TREE = 16, 17
REAL = ("wiki_vote/hops2", "stats/same_day_badges", "wiki_vote/triangles")


@dataclass(frozen=True)
class Subject:
    label: str
    sql: str
    load: Callable[[], Connection]
    known: int | None = None
    stride: int = 1
    """A slow query takes only every `stride`th seed."""
    methods: tuple[str, ...] = ("walk", "fpras", "auto")
    language: Callable[[], tuple[Any, int]] | None = None
    """In place of a query: an automaton, and the size of its items."""


def _steps(seed: int, rows: int = STEPS) -> np.ndarray:
    return np.random.default_rng(seed).integers(0, [STATES, LABELS, STATES], (rows, 3))


def _database(**tables: np.ndarray) -> Connection:
    conn = connect(threads=1)
    for name, rows in tables.items():
        sources, labels, targets = np.unique(rows, axis=0).T
        conn.from_arrow(pa.table({"src": sources, "label": labels, "dst": targets})).create(name)
    return conn


def _huge_hub() -> Connection:
    """Most paths go through one vertex."""
    spokes = _steps(2, STEPS // 2)
    spokes[::2, 0] = spokes[1::2, 2] = 0
    return _database(step=np.concatenate([_steps(1, STEPS // 2), spokes]))


def _rare_heavy_answers() -> Connection:
    """One word, spelled inside a clique, has most of the paths."""
    clique = [(STATES + a, 0, STATES + b) for a in range(20) for b in range(20)]
    return _database(step=np.concatenate([_steps(3, 3 * STEPS // 2), clique]))


def _twin_branches() -> Connection:
    """The second branch of the union adds few answers to the first."""
    steps = _steps(4, STEPS // 2)
    return _database(step=steps[3:], twin=steps)


def _almost_empty() -> Connection:
    """A dense bipartite graph has no triangle; ten edges inside one side make a few."""
    random = np.random.default_rng(5)
    across = random.integers([0, 0, STATES], [STATES, 1, 2 * STATES], (6000, 3))
    edges = np.concatenate([across, random.integers(0, [STATES, 1, STATES], (10, 3))])
    return _database(step=np.concatenate([edges, edges[:, ::-1]]))


def _hopeless_chain() -> Connection:
    conn = connect(threads=1)
    build_hopeless_chain(conn, CHAIN)
    return conn


def _long_words() -> tuple[Any, int]:
    """The walk's bound is the count, so any rounding downwards is a miss."""
    return SuccinctNFA([(0, Range(0, 3**600), 0)], [0], [0]), 30


def _tight_bound() -> tuple[Any, int]:
    """The bound is just above the count, where a value that only fits the interval leans low."""
    return SuccinctNFA([(0, Multiples(1, 10**12), 0), (0, Multiples(1000, 10**12), 0)], [0], [0]), 2


def _branching_trees() -> tuple[Any, int]:
    return trees_with_a_pair_of_leaves(TREE, gap=4)[0], TREE


def _words(table: str) -> str:
    return f"SELECT DISTINCT {', '.join(f'e{i + 1}.label' for i in range(LENGTH))} {path(LENGTH, table)}"


def adversaries() -> list[Subject]:
    triangles = f"SELECT DISTINCT e1.src, e2.src {path(3, 'step')} WHERE e3.dst = e1.src"
    chain, words = build_hopeless_chain(connect(), CHAIN)
    trees = trees_with_a_pair_of_leaves(TREE, gap=4)[1]
    return [
        Subject("one huge hub", _words("step"), _huge_hub),
        Subject("rare heavy answers", _words("step"), _rare_heavy_answers),
        Subject("nearly identical branches", f"{_words('step')} UNION {_words('twin')}", _twin_branches),
        Subject("almost empty", triangles, _almost_empty),
        Subject("hopeless chain", chain, _hopeless_chain, words, methods=("fpras",)),
        Subject("long words", "", connect, 3 ** (600 * 30), methods=("walk",), language=_long_words),
        Subject("tight bound", "", connect, 10**24, methods=("walk", "fpras"), language=_tight_bound),
        Subject("branching trees", "", connect, trees, methods=("walk", "fpras"), language=_branching_trees),
    ]


def real_queries(data: Path) -> list[Subject]:
    """Queries that take milliseconds once prepared; in a folder without them, each set's first projection."""
    cases = [
        case for case in all_cases(data, "projections") + all_cases(data, "queries") if case.label in REAL
    ]
    cases = cases or [case for folder in data_sets(data) for case in read_cases(folder, "projections")[:1]]
    subjects = [Subject(c.label, c.sql, partial(connect, c.folder, threads=1), c.known) for c in cases]
    if data / "yeast" in data_sets(data):
        load = partial(connect, data / "yeast", threads=1)
        part = label_words(4).replace("id = src)", "id = src WHERE greatest(src, dst) < 1000)")
        subjects.append(Subject("yeast/label_words4, 1,000 vertices", part, load))
        subjects.append(Subject("yeast/label_words4", label_words(4), load, stride=5))
    return subjects
