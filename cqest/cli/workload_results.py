"""Measure the queries of a workload, and sum up their q-errors."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import duckdb
import numpy as np

import cqest
from cqest.cli.console import pass_on_interrupt, tell
from cqest.cli.planner import planner_estimate
from cqest.cli.workload_files import Item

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


def measure(
    item: Item, conn: duckdb.DuckDBPyConnection, options: Mapping[str, Any], index: cqest.Index | None = None
) -> Result:
    if item.error:
        return Result(name=item.name, truth=item.truth, error=item.error, sql=item.sql)
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            found = cqest.estimate_cardinality(item.sql, index or conn, **options)
        planned = planner_estimate(item.sql, conn)
    except Exception as error:  # One query must not end the run, whatever went wrong.
        pass_on_interrupt(error)
        message = str(error) if isinstance(error, cqest.CqestError) else f"{type(error).__name__}: {error}"
        seconds = time.perf_counter() - started
        return Result(name=item.name, truth=item.truth, seconds=seconds, error=message, sql=item.sql)
    for warning in caught:
        tell(f"warning: {item.name}: {warning.message}")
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


def q_error(estimate: int | None, truth: int | None) -> float | None:
    """The factor between the two, with each raised to at least 1."""
    if estimate is None or truth is None:
        return None
    small, large = sorted((max(estimate, 1), max(truth, 1)))
    try:
        return large / small
    except OverflowError:
        return sys.float_info.max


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
