"""The driver: SQL -> query -> coded relations -> automata and walks -> an estimate, or rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace as changed
from typing import TypeVar

import duckdb
import pyarrow as pa
from sqlglot import exp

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
    """The number of answers of `sql`, within `epsilon` times the truth with probability 1 - `delta`.

    `epsilon=0` asks for the exact count. `method` is "auto", "exact", "walk" or "fpras". With
    `bounds="empirical"` the FPRAS may stop on the spread of its runs, which is no proof. After `timeout`
    seconds the result is the wider interval reached so far, with a warning.
    """
    options = Options(epsilon, delta, seed, method, bounds, timeout, progress)

    def count(translate: Translate) -> Estimate:
        def read(route: Route) -> int | PreparedQuery:
            if method in ("auto", "exact") and session.is_direct(route.query):
                return session.count_directly(route.query)
            ranked = outline(route.query, answers=False, method=method).needs_ranked_codes
            return PreparedQuery(query, route, session.load(route.query, ranked=ranked), control)

        with open_session(conn, control) as session:
            query = translate(session, sql, params, rows=False)
            if probed := probing(session.indexed(query), options, control):
                return race.count(probed, options, control, query.after_limit)
            found = _by_first_route(session, query, method, read)
        if isinstance(found, PreparedQuery):
            return found._estimate(options, control, count_in_engine)
        return race.exact_estimate(query.after_limit(found), "exact", options, control)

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
    """`n` uniform answers of `sql`, with its own column names and types.

    With `replace=False` no answer comes twice, and all of them come if there are at most `n`.
    """
    n, replace = whole_number("n", n), flag("replace", replace)
    options = Options(seed=seed, method=method, timeout=timeout, progress=progress)

    def sample(translate: Translate, options: Options = options) -> pa.Table:
        with ExitStack() as reading:
            session = reading.enter_context(open_session(conn, control))
            query = translate(session, sql, params, rows=True)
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
    """What is counted, and how. This reads the data, since the plan depends on it.

    After `timeout` seconds it raises `LimitError`.
    """

    def plan(translate: Translate) -> Plan:
        with open_session(conn, control) as session:
            prepared = _read(session, without_searches(translate(session, sql, params, rows=False)), "auto")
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
    """Read the data of `sql` once, for any number of counts and samples.

    After `timeout` seconds it raises `LimitError`. Each count and sample then has a timeout of its own.
    """

    def read(translate: Translate) -> PreparedQuery:
        with open_session(conn, control) as session:
            return _read(session, translate(session, sql, params, rows=True), "auto")

    with controlled(Options(timeout=timeout, progress=progress)) as control:
        return _or_as_written(read)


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
