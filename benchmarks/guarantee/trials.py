"""The work of one process: counts and samples for a range of seeds, from a query that is prepared once."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
from sqlglot import exp

import cqest
from benchmarks.guarantee.cases import Subject
from benchmarks.speed.joins import is_count, parse, text
from benchmarks.speed.staged import staged_sql

CONTROL = "rows of the join (control)"
GROUPS = 20
SAMPLES_A_SEED = 100
_opened: dict[str, tuple[duckdb.DuckDBPyConnection, cqest.PreparedQuery]] = {}


@dataclass(frozen=True)
class Tally:
    """How many samples fell in each group of answers, beside each group's share of all the answers."""

    observed: np.ndarray
    shares: np.ndarray
    strays: int
    """Samples that are no answer at all."""


def _open(subject: Subject) -> tuple[duckdb.DuckDBPyConnection, cqest.PreparedQuery]:
    warnings.simplefilter("ignore", cqest.CqestWarning)
    if subject.label not in _opened:
        conn = subject.load()
        _opened[subject.label] = conn, cqest.prepare(subject.sql, conn)
    return _opened[subject.label]


def true_count(subject: Subject) -> int:
    if subject.known is not None:
        return subject.known
    conn, _ = _open(subject)
    plain = subject.sql if is_count(parse(subject.sql)) else f"SELECT count(*) FROM ({subject.sql})"
    return conn.sql(staged_sql(conn, subject.sql) or plain).fetchall()[0][0]


def estimates(subject: Subject, seeds: range, options: dict[str, Any]) -> list[cqest.Estimate]:
    if subject.language is not None:
        warnings.simplefilter("ignore", cqest.CqestWarning)
        model, size = subject.language()
        return [model.count(size, seed=seed, progress=False, **options) for seed in seeds]
    _, prepared = _open(subject)
    return [prepared.estimate(seed=seed, progress=False, **options) for seed in seeds]


def tallies(subject: Subject, seeds: int, methods: tuple[str, ...]) -> dict[str, Tally]:
    """Samples of each method, in equal groups of answers ordered by their number of witnesses.

    That is the direction in which a sampler of joins errs, as the control shows: it draws rows of the join.
    """
    conn, prepared = _open(subject)
    join = parse(subject.sql)
    names = [f"c{place}" for place in range(len(join.selects))]
    for part in join.find_all(exp.Select, exp.Union):
        part.set("distinct", None)
    columns = ", ".join(names)
    conn.execute(
        f"CREATE OR REPLACE TEMP TABLE answers AS SELECT *, "
        f"ntile({GROUPS}) OVER (ORDER BY witnesses, {columns}) - 1 AS place "
        f"FROM (SELECT *, count(*) AS witnesses FROM ({text(join)}) joined({columns}) GROUP BY ALL)"
    )
    totals = conn.sql("SELECT count(*), sum(witnesses) FROM answers GROUP BY place ORDER BY place").fetchall()
    shares, row_shares = (np.array(column, float) / sum(column) for column in zip(*totals, strict=True))

    found = {}
    matches = " AND ".join(f"drawn.{name} IS NOT DISTINCT FROM answers.{name}" for name in names)
    for method in methods:
        samples = (
            prepared.sample(SAMPLES_A_SEED, seed=seed, method=method, progress=False) for seed in range(seeds)
        )
        conn.register("drawn", pa.concat_tables(table.rename_columns(names) for table in samples))
        hits = dict(
            conn.sql(
                f"SELECT place, count(*) FROM drawn LEFT JOIN answers ON {matches} GROUP BY place"
            ).fetchall()
        )
        found[method] = Tally(
            np.array([hits.get(place, 0) for place in range(len(shares))]), shares, hits.get(None, 0)
        )
    found[CONTROL] = Tally(
        np.random.default_rng(0).multinomial(seeds * SAMPLES_A_SEED, row_shares), shares, 0
    )
    return found
