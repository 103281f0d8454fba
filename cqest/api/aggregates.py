"""The driver for aggregates: the kernels compute the groups, unless the engine is quicker or has to."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa

from cqest.api.groups import Computed, EngineIsQuicker, Grouping
from cqest.api.queries import Connection, Parameters, Sql
from cqest.api.sessions import aggregator_of, open_session
from cqest.backends.failures import FailedOnData
from cqest.backends.session import Session
from cqest.model.aggregates import Aggregates
from cqest.model.aggregation import AggregateQuery
from cqest.model.errors import LimitError, UnsupportedError, WrongGuess, warn
from cqest.model.options import Options
from cqest.planning.planner import outline
from cqest.runtime.control import Control, OutOfTime, controlled

_LEAST_PATIENCE = 0.5
_SECONDS_A_JOINED_ROW = 50e-9


def estimate_aggregates(
    sql: Sql,
    conn: Connection = None,
    *,
    params: Parameters = None,
    epsilon: float = 0.05,
    delta: float = 0.05,
    seed: int | None = None,
    timeout: float | None = 60.0,
    progress: bool | None = None,
) -> Aggregates:
    """The result of a query with aggregates or GROUP BY, without running its join.

    Plain aggregates over an acyclic join are exact. So is a query that DuckDB runs, because it is quicker or
    has an aggregate that cqest lacks. Any other cell has a proven interval.

    Args:
        sql: One read-only query, as for `estimate_cardinality`.
        conn: A DuckDB connection, an `Index` or a `SparkSession`. `None` is DuckDB's default connection.
        params: The values of the query's parameters, as a list or a dict.
        epsilon: The error allowed in an estimated cell: a share of a count, a share of the same sum or
            average over the absolute values, or a share of the ranks for a quantile. 0 asks for exact cells.
        delta: The chance that a cell's interval misses. Where HAVING, or ORDER BY with LIMIT, selects by an
            estimate, it is the chance that any interval misses.
        seed: The same seed and data give the same result, unless the timeout cuts in.
        timeout: Seconds, or `None`. Then the result has the wider intervals reached so far, with a warning.
        progress: Whether to show a bar. `None` shows one on a terminal or in a notebook, after two seconds.

    Returns:
        Arrow tables of the values, and of their bounds.

    Raises:
        QueryError: The query is not valid and read-only, or it fails on its data, as when a sum overflows.
        UnsupportedError: It has no aggregate and no GROUP BY, or no fixed result.
        LimitError: Time or memory ran out before there was anything to return.

    Examples:
        >>> import cqest, duckdb
        >>> conn = duckdb.connect()
        >>> _ = conn.execute("CREATE TABLE t AS SELECT range % 2 AS k, range AS x FROM range(100000)")
        >>> sql = "SELECT a.k, count(*) AS n, max(b.x) AS top FROM t a JOIN t b USING (k) GROUP BY a.k"
        >>> cqest.estimate_aggregates(sql, conn).value.to_pylist()
        [{'k': 0, 'n': 2500000000, 'top': 99998}, {'k': 1, 'n': 2500000000, 'top': 99999}]
    """
    options = Options(epsilon, delta, seed, timeout=timeout, progress=progress)
    with controlled(options) as control:
        query, found = _by_quickest_way(sql, conn, params, options, control)
        table, groups = found if isinstance(found, Computed) else (found, None)
        names, is_exact = [name for name, _ in query.columns], not (groups and groups.estimated)
        starts = [0] * 3 if is_exact else [0, len(names), 2 * len(names)]
        value, low, high = (table.select(range(at, at + len(names))).rename_columns(names) for at in starts)
        converged, complete = (
            (groups.converged and groups.complete, groups.complete) if groups else (True, True)
        )
        if groups and groups.stopped:
            missing = "" if complete else ", and groups may be missing"
            warn(f"the aggregates stopped at wider intervals{missing}: {groups.stopped}")
        return Aggregates(
            value=value,
            low=low,
            high=high,
            exact=is_exact and complete,
            converged=converged,
            complete=complete,
            epsilon=options.epsilon,
            delta=options.delta,
            seconds=control.elapsed,
            _aggregated=query.aggregated,
        )


def _by_quickest_way(
    sql: Sql, conn: Connection, params: Parameters, options: Options, control: Control
) -> tuple[AggregateQuery, Computed | pa.Table]:
    """Each attempt has a snapshot of its own, since a failure ends one.

    Once the engine has been chosen, the result is exact. So the clock only decides who computes it.
    """
    reason, glancing, trusting = "", True, True
    while True:
        with open_session(conn, control) as session:
            may_stop = not session.in_users_transaction  # Stopping a statement might abort it.
            query = aggregator_of(session).translate(sql, params, glancing=glancing and may_stop)
            glancing, patience = False, query.patience
            if not reason and (aggregation := query.with_parameters):
                try:
                    return query, Grouping(session, aggregation, options, trusting=trusting).compute()
                except EngineIsQuicker as guess:
                    query, trusting = replace(query, reason=str(guess)), False
                    if may_stop and guess.cap and outline(aggregation.query, answers=False).is_one_sum:
                        patience = _LEAST_PATIENCE + guess.cap * _SECONDS_A_JOINED_ROW
                except (LimitError, FailedOnData, WrongGuess, UnsupportedError) as error:
                    reason = _reason_to_give_up(error, session)
                    continue
            if (table := _in_engine(session, query, reason or query.reason, patience)) is not None:
                return query, table
            options = replace(options, epsilon=0)


def _reason_to_give_up(error: Exception, session: Session) -> str:
    """Not in the user's transaction over memory: if the engine ran out too, it would abort that."""
    if isinstance(error, OutOfTime) or (isinstance(error, LimitError) and session.in_users_transaction):
        raise error
    if isinstance(error, FailedOnData):
        return "an expression that fails on some rows of its tables"
    return f"this limit: {error}" if isinstance(error, LimitError) else str(error) or "a guess at a size"


def _in_engine(
    session: Session, query: AggregateQuery, reason: str, patience: float | None
) -> pa.Table | None:
    """None if it takes more than `patience` seconds, and there is time left for another way."""
    control, timeout = session.control, session.control.timeout
    control.report("running the query")
    control.suspect = ""
    if patience and (timeout is None or 2 * (control.elapsed + patience) < timeout):
        control.timeout = control.elapsed + patience
    try:
        return aggregator_of(session).run_whole(query)
    except LimitError as error:
        if isinstance(error, OutOfTime) and control.timeout != timeout:
            return None
        raise type(error)(
            f"{error}. {session.engine_name} had to run the whole query, because of {reason}"
        ) from None
    finally:
        control.timeout = timeout
