"""The driver: SQL -> query -> coded relations -> automata and walks -> an estimate, or rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace as changed
from typing import TypeVar

import duckdb
import pyarrow as pa
from sqlglot import exp

from cqest.api.grouped_rows import GroupedRows
from cqest.api.in_engine import InEngine
from cqest.api.prepared import PreparedQuery
from cqest.api.sessions import Connection, open_session
from cqest.backends.failures import FailedOnData
from cqest.backends.session import Session
from cqest.counting import race
from cqest.counting.problem import ExactAnswers
from cqest.execution.probing import probing
from cqest.execution.problem import Ranks
from cqest.model import costs
from cqest.model.errors import CqestError, LimitError, WrongGuess
from cqest.model.estimate import Estimate
from cqest.model.options import Options, flag, whole_number
from cqest.model.plan import Plan
from cqest.model.query import Query
from cqest.planning.describe import counted_in_engine, likely_causes, without_searches
from cqest.planning.planner import outline
from cqest.planning.routes import Route, as_whole_joins, routes
from cqest.runtime.control import OutOfTime, controlled

Sql = str | duckdb.DuckDBPyRelation | exp.Expr
Parameters = Sequence[object] | Mapping[str, object] | None
Translate = Callable[..., Query]
Result = TypeVar("Result")

_FAILS_ON_SOME_ROWS = "an expression that fails on some rows of its tables"


def estimate_cardinality(
    sql: Sql,
    conn: Connection = None,
    *,
    params: Parameters = None,
    epsilon: float = 0.05,
    delta: float = 0.05,
    seed: int | None = None,
    method: str = "auto",
    bounds: str = "proven",
    timeout: float | None = 60.0,
    progress: bool | None = None,
) -> Estimate:
    """Count the answers of a query without running its joins.

    That is `SELECT count(*) FROM (sql)`. But if the only output is an ungrouped `count`, it is the number
    that the query would return, and for other ungrouped aggregates, the rows that feed them.

    Args:
        sql: One read-only query: text, a DuckDB relation, or a sqlglot expression.
        conn: A DuckDB connection, an `Index` or a `SparkSession`. `None` is DuckDB's default connection.
        params: A list for `?` and `$1`, or a dict for `$name`.
        epsilon: The error allowed, as a share of the true count. 0 asks for the exact count, which
            `"walk"` and `"fpras"` cannot give.
        delta: The chance allowed that the error is larger, or that the interval misses.
        seed: The same seed, data, version and `memory_limit` give the same result on any number of threads,
            unless the timeout cuts in or the engine's own answer varies.
        method: `"auto"` races `"exact"`, `"walk"` and `"fpras"`. One that is forced really runs, or raises.
        bounds: `"proven"`, or `"empirical"` to let the FPRAS stop on the spread of its runs, which is
            sooner and no proof.
        timeout: Seconds, or `None`. A count that runs out returns the wider interval that it has, with
            `converged=False` and a `CqestWarning`.
        progress: Whether to show a bar. `None` shows one on a terminal or in a notebook, after two seconds.
            If standard error is piped, `True` writes a line every two seconds.

    Returns:
        The count, with its interval. It is exact where that is cheap.

    Raises:
        QueryError: The text is not one valid, read-only query, or the engine fails on it.
        UnsupportedError: It has no fixed answer, as with `random()`, or the forced method does not apply.
        LimitError: Time or memory ran out before there was an interval, or the query is too large.
        ValueError: An option is out of range. The message gives the range.

    Examples:
        >>> import cqest, duckdb
        >>> conn = duckdb.connect()
        >>> _ = conn.execute("CREATE TABLE t AS SELECT range % 2 AS k, range AS x FROM range(1000)")
        >>> cqest.estimate_cardinality("FROM t a JOIN t b USING (k) JOIN t c USING (k)", conn).value
        250000000
        >>> pairs = "SELECT DISTINCT a.x, b.x FROM t a JOIN t b USING (k) WHERE a.x < ?"
        >>> estimate = cqest.estimate_cardinality(pairs, conn, params=[600], epsilon=0.01, seed=1)
        >>> estimate.low <= 600 * 500 <= estimate.high
        True
    """
    options = Options(epsilon, delta, seed, method, bounds, timeout, progress)

    def count(translate: Translate) -> Estimate:
        with open_session(conn, control) as session:
            query = translate(session, sql, params, rows=False)
            if (groups := GroupedRows(session, query, sql, params).count(options)) is not None:
                return groups
            found = count_or_read(session, query, options)
        return (
            found._estimate(options, control, count_in_engine) if isinstance(found, PreparedQuery) else found
        )

    def count_in_engine() -> ExactAnswers:
        with open_session(conn, control) as session:
            return Ranks(session.count_directly(_translate_as_whole_joins(session, sql, params, rows=False)))

    with controlled(options) as control:
        return _or_in_engine(count, lambda why: InEngine(sql, conn, params, control, why).count(options))


def sample_answers(
    sql: Sql,
    conn: Connection = None,
    n: int = 1000,
    *,
    params: Parameters = None,
    replace: bool = True,
    seed: int | None = None,
    method: str = "auto",
    timeout: float | None = 60.0,
    progress: bool | None = None,
) -> pa.Table:
    """Draw answers of a query without running its joins: the things that `estimate_cardinality` counts.

    Each is equally likely, and the draws are independent. Only the FPRAS is not exactly uniform: it is within
    0.01 in total variation, and `"auto"` warns if it needs it. A query with LIMIT or OFFSET is sampled from
    the rows that the engine returns for it.

    Args:
        sql: One read-only query, as for `estimate_cardinality`.
        conn: Where its tables are, likewise.
        n: How many to draw.
        params: A list for `?` and `$1`, or a dict for `$name`.
        replace: With `False` no answer comes twice (without DISTINCT, no occurrence of a row), and all of
            them come if there are at most `n`.
        seed: Makes the sample repeatable, as for `estimate_cardinality`.
        method: `"auto"`, `"exact"`, `"walk"` or `"fpras"`.
        timeout: Seconds, or `None`.
        progress: Whether to show a bar. `None` shows one on a terminal or in a notebook, after two seconds.

    Returns:
        An Arrow table with the query's own column names and types. It is empty if there is no answer.

    Raises:
        QueryError: The text is not one valid, read-only query, or the engine fails on it.
        UnsupportedError: It has no fixed answer, or Arrow cannot hold a value that was drawn.
        LimitError: Time or memory ran out, or the query is too large.
        ValueError: An option is out of range. The message gives the range.

    Examples:
        >>> import cqest, duckdb
        >>> conn = duckdb.connect()
        >>> _ = conn.execute("CREATE TABLE t AS SELECT range % 2 AS k, range AS x FROM range(1000)")
        >>> rows = cqest.sample_answers("SELECT a.x, b.x AS y FROM t a JOIN t b USING (k)", conn, n=3)
        >>> rows.column_names, [(row["x"] - row["y"]) % 2 for row in rows.to_pylist()]
        (['x', 'y'], [0, 0, 0])
    """
    n, replace = whole_number("n", n), flag("replace", replace)
    options = Options(seed=seed, method=method, timeout=timeout, progress=progress)

    def sample(translate: Translate, options: Options = options) -> pa.Table:
        with ExitStack() as reading:
            session = reading.enter_context(open_session(conn, control))
            query = translate(session, sql, params, rows=True)
            if (groups := GroupedRows(session, query, sql, params).sample(n, replace, options)) is not None:
                return groups
            if n and (probed := probing(session.indexed(query), options, control, n)):
                return probed.decode(race.sample(probed, n, options, control, replace=replace))
            if n:
                prepared = _read(session, query, method, late=n <= costs.LATE_SAMPLE_ROWS)
            else:
                prepared = PreparedQuery(query, Route(query), session.load(_without_rows(query)), control)
            if prepared._loaded.fetch is None:
                reading.close()
            try:
                drawn = prepared._draw(n, replace, options, control, _give_up)
            except WrongGuess:
                drawn = None
        if drawn is None:  # The seed has decided that, so using it again would bias the draw.
            return sample(
                _translate_as_whole_joins, changed(options, seed=None if seed is None else seed + 1)
            )
        return prepared._decode(drawn, control)

    with controlled(options) as control:
        return _or_in_engine(
            sample, lambda why: InEngine(sql, conn, params, control, why).sample(n, replace, options)
        )


def explain(
    sql: Sql,
    conn: Connection = None,
    *,
    params: Parameters = None,
    timeout: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Say what would be counted, and how. This reads the data, since the plan depends on it.

    Args:
        sql: One read-only query, as for `estimate_cardinality`.
        conn: Where its tables are, likewise.
        params: A list for `?` and `$1`, or a dict for `$name`.
        timeout: Seconds, or `None`.
        progress: Whether to show a bar. `None` shows one on a terminal or in a notebook, after two seconds.

    Returns:
        The plan, which prints as text and is a picture in a notebook.

    Raises:
        QueryError: The text is not one valid, read-only query, or the engine fails on it.
        UnsupportedError: It has no fixed answer.
        LimitError: Time or memory ran out, or the query is too large.

    Examples:
        >>> import cqest, duckdb
        >>> conn = duckdb.connect()
        >>> _ = conn.execute("CREATE TABLE t AS SELECT range % 2 AS k, range AS x FROM range(1000)")
        >>> plan = cqest.explain("FROM t a JOIN t b USING (k)", conn)
        >>> plan.counted, plan.width, plan.method
        ('the rows of the query', 1, 'exact')
    """

    def plan(translate: Translate) -> Plan:
        with open_session(conn, control) as session:
            query = translate(session, sql, params, rows=False)
            if probed := probing(session.indexed(query), Options(), control):
                return probed.plan(query)
            summed = GroupedRows(session, query, sql, params).join() or without_searches(query)
            prepared = _read(session, summed, "auto")
            is_direct = bool(prepared._route.steps) and session.is_direct(prepared._route.query)
        found = changed(prepared._explain(control), engine=session.engine_name)
        return counted_in_engine(found) if is_direct else found

    with controlled(Options(timeout=timeout, progress=progress)) as control:
        return _or_in_engine(plan, lambda why: InEngine(sql, conn, params, control, why).explain())


def prepare(
    sql: Sql,
    conn: Connection = None,
    *,
    params: Parameters = None,
    timeout: float | None = None,
    progress: bool | None = None,
) -> PreparedQuery:
    """Read a query's data once, for any number of counts and samples.

    The engine has to run a query with LIMIT or OFFSET, and a GROUP BY whose aggregates are output.

    Args:
        sql: One read-only query, as for `estimate_cardinality`.
        conn: Where its tables are, likewise.
        params: A list for `?` and `$1`, or a dict for `$name`.
        timeout: Seconds for the reading, or `None`. Each count and sample has a timeout of its own.
        progress: Whether to show a bar. `None` shows one on a terminal or in a notebook, after two seconds.

    Returns:
        The query with its data. Later changes to the tables do not show.

    Raises:
        QueryError: The text is not one valid, read-only query, or the engine fails on it.
        UnsupportedError: It has no fixed answer.
        LimitError: Time ran out, the data does not fit in memory, or the query is too large.

    Examples:
        >>> import cqest, duckdb
        >>> conn = duckdb.connect()
        >>> _ = conn.execute("CREATE TABLE t AS SELECT range % 2 AS k, range AS x FROM range(1000)")
        >>> prepared = cqest.prepare("FROM t a JOIN t b USING (k)", conn)
        >>> _ = conn.execute("DELETE FROM t")
        >>> prepared.estimate().value
        500000
    """

    def read(translate: Translate) -> PreparedQuery:
        with open_session(conn, control) as session:
            return _read(session, translate(session, sql, params, rows=True), "auto")

    with controlled(Options(timeout=timeout, progress=progress)) as control:
        return _or_as_written(read)


def count_or_read(session: Session, query: Query, options: Options) -> Estimate | PreparedQuery:
    """The count, if an index or the engine gives it. Otherwise the data, which needs the session no more."""
    control, method = session.control, options.method

    def read(route: Route) -> Estimate | PreparedQuery:
        if method in ("auto", "exact") and session.is_direct(route.query):
            count = query.after_limit(session.count_directly(route.query))
            return race.exact_estimate(count, "exact", options, control)
        ranked = outline(route.query, answers=False, method=method).needs_ranked_codes
        return PreparedQuery(query, route, session.load(route.query, ranked=ranked), control)

    if probed := probing(session.indexed(query), options, control):
        return race.count(probed, options, control, query.after_limit)
    return _by_first_route(session, query, method, read)


def _or_in_engine(attempt: Callable[[Translate], Result], in_engine: Callable[[str], Result]) -> Result:
    """What does not fit in memory continues inside the engine, once the attempt has let go of its arrays."""
    try:
        return _or_as_written(attempt)
    except OutOfTime:
        raise
    except LimitError as error:
        refusal = str(error)
    return in_engine(refusal)


def _or_as_written(attempt: Callable[[Translate], Result]) -> Result:
    """If an expression fails on a row, the engine runs the whole query: its joins may keep that row away."""
    try:
        return attempt(_translate)
    except FailedOnData as error:
        first = error
    try:
        return attempt(_translate_whole)
    except CqestError:
        if first.explained:
            raise first from None
        raise


def _by_first_route(
    session: Session, query: Query, method: str, attempt: Callable[[Route], Result]
) -> Result:
    session.control.suspect = likely_causes(query)
    memory, in_transaction = session.control.memory, session.in_users_transaction
    for route in routes(
        query, session.hints(query), method=method, memory=memory, in_transaction=in_transaction
    ):
        with suppress(WrongGuess):
            return attempt(route)
    raise AssertionError("the last route makes no guess")


def _read(session: Session, query: Query, method: str, *, late: bool = False) -> PreparedQuery:
    def read(route: Route) -> PreparedQuery:
        return PreparedQuery(query, route, session.load(route.query, late=late), session.control)

    session.control.report("reading the tables")
    return _by_first_route(session, query, method, read)


def _translate(session: Session, sql: Sql, params: Parameters, *, rows: bool) -> Query:
    return session.translate(sql, params, rows=rows)


def _translate_whole(session: Session, sql: Sql, params: Parameters, *, rows: bool) -> Query:
    return session.translate_whole(sql, params, _FAILS_ON_SOME_ROWS, rows=rows)


def _translate_as_whole_joins(session: Session, sql: Sql, params: Parameters, *, rows: bool) -> Query:
    return as_whole_joins(session.translate(sql, params, rows=rows))


def _give_up() -> ExactAnswers:
    raise WrongGuess


def _without_rows(query: Query) -> Query:
    """The same columns over empty atoms, for which DuckDB reads nothing."""
    branches = [
        changed(
            branch,
            atoms=tuple(changed(atom, filter=exp.false()) for atom in branch.atoms),
            absent=tuple(changed(atom, filter=exp.false()) for atom in branch.absent),
        )
        for branch in query.branches
    ]
    return changed(query, branches=tuple(branches))
