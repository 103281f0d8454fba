"""Measure the queries of a workload, and sum up their q-errors."""

from __future__ import annotations

import json
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import duckdb
import numpy as np

import cqest
from cqest.commands.console import tell
from cqest.commands.workload_files import Item

PERCENTILES = {"median": 50, "p90": 90, "p95": 95, "p99": 99, "max": 100}


@dataclass(frozen=True, kw_only=True)
class Result:
    """One row of the report."""

    name: str
    truth: int | None
    estimate: int | None = None
    low: int | None = None
    high: int | None = None
    exact: bool | None = None
    converged: bool | None = None
    method: str | None = None
    seconds: float | None = None
    q_error: float | None = None
    duckdb_estimate: int | None = None
    duckdb_q_error: float | None = None
    error: str | None = None
    sql: str


def measure(item: Item, conn: duckdb.DuckDBPyConnection, options: Mapping[str, Any]) -> Result:
    if item.error:
        return Result(name=item.name, truth=item.truth, error=item.error, sql=item.sql)
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            found = cqest.estimate_cardinality(item.sql, conn, **options)
    except Exception as error:  # One query must not end the run, whatever went wrong.
        _raise_interruption(error)
        message = str(error) if isinstance(error, cqest.CqestError) else f"{type(error).__name__}: {error}"
        seconds = time.perf_counter() - started
        return Result(name=item.name, truth=item.truth, seconds=seconds, error=message, sql=item.sql)
    for warning in caught:
        tell(f"warning: {item.name}: {warning.message}")
    planned = planner_estimate(item.sql, conn)
    return Result(
        name=item.name,
        truth=item.truth,
        estimate=found.value,
        low=found.low,
        high=found.high,
        exact=found.exact,
        converged=found.converged,
        method=found.method,
        seconds=found.seconds,
        q_error=q_error(found.value, item.truth),
        duckdb_estimate=planned,
        duckdb_q_error=q_error(planned, item.truth),
        sql=item.sql,
    )


def _raise_interruption(error: Exception) -> None:
    """DuckDB reports Ctrl-C as an ordinary error."""
    if isinstance(error, RuntimeError) and "Query interrupted" in str(error):
        raise KeyboardInterrupt from None


def q_error(estimate: int | None, truth: int | None) -> float | None:
    """The factor between the two, with each raised to at least 1."""
    if estimate is None or truth is None:
        return None
    small, large = sorted((max(estimate, 1), max(truth, 1)))
    try:
        return large / small
    except OverflowError:
        return sys.float_info.max


def planner_estimate(sql: str, conn: duckdb.DuckDBPyConnection) -> int | None:
    """What DuckDB's optimizer expects of the rows that cqest counts. `sql` is one read-only query."""
    try:
        [(_, plan)] = conn.execute(f"EXPLAIN (FORMAT json) {_counted_rows(sql)}").fetchall()
    except (duckdb.Error, RuntimeError) as error:
        _raise_interruption(error)
        return None
    operator = json.loads(plan)[0]
    while True:
        estimate = str(operator["extra_info"].get("Estimated Cardinality", ""))
        if estimate.isdigit() and int(estimate) > 0:
            return int(estimate)
        if operator["name"] == "EMPTY_RESULT" or (estimate == "0" and not operator["children"]):
            return 0
        if len(operator["children"]) != 1:
            return 0 if estimate == "0" else None
        operator = operator["children"][0]


def _counted_rows(sql: str) -> str:
    """`sql`, with an ungrouped aggregate replaced by the rows that it counts or reads."""
    import sqlglot
    from sqlglot import exp

    try:
        select = next(filter(None, sqlglot.parse(sql, dialect="duckdb")))
    except sqlglot.errors.SqlglotError:
        return sql
    if not isinstance(select, exp.Select) or select.args.get("group"):
        return sql
    calls = (call for output in select.expressions for call in output.find_all(exp.AggFunc))
    if all(call.find_ancestor(exp.Window, exp.Select) is not select for call in calls):
        return sql
    only = select.expressions[0].unalias() if len(select.expressions) == 1 else None
    argument = only.this if isinstance(only, exp.Count) else None
    distinct = isinstance(argument, exp.Distinct)
    counted = argument.expressions[0] if isinstance(argument, exp.Distinct) else argument
    for clause in ("having", "order", "limit", "offset", "distinct"):
        select.set(clause, None)
    if counted is None or counted.is_star:
        return select.select("1", append=False).sql("duckdb")
    rows = select.select(counted.copy(), append=False).where(exp.paren(counted).is_(exp.null()).not_())
    return rows.distinct(distinct=distinct).sql("duckdb")


def q_errors(results: Sequence[Result]) -> dict[str, list[float]]:
    """Each estimator's q-errors in order, if it has any."""
    errors = {
        "cqest": sorted(result.q_error for result in results if result.q_error),
        "duckdb": sorted(result.duckdb_q_error for result in results if result.duckdb_q_error),
    }
    return {name: values for name, values in errors.items() if values}


def summarise(results: Sequence[Result]) -> dict[str, Any]:
    times = [result.seconds for result in results if result.seconds is not None and not result.error]
    intervals = [(result.low, result.truth, result.high) for result in results]
    return {
        "queries": len(results),
        "exact": sum(result.exact is True for result in results),
        "failed": sum(result.error is not None for result in results),
        "not_converged": sum(result.converged is False for result in results),
        "covered": sum(
            low <= truth <= high
            for low, truth, high in intervals
            if low is not None and truth is not None and high is not None
        ),
        "seconds": {"median": float(np.median(times)), "max": max(times), "total": sum(times)}
        if times
        else {},
        "q_error": {
            name: {
                "n": len(values),
                **{key: float(np.percentile(values, at)) for key, at in PERCENTILES.items()},
            }
            for name, values in q_errors(results).items()
        },
    }
