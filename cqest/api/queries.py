"""The driver: SQL -> query -> coded relations -> automata and walks -> an estimate, or rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import replace as changed
from functools import cached_property, partial
from typing import TypeVar

import duckdb
import pyarrow as pa
from sqlglot import exp

from cqest.api.in_engine import InEngine
from cqest.backends.duckdb import FailedOnData, Loaded, Session, open_session
from cqest.counting import race
from cqest.execution.problem import QueryProblem
from cqest.model.errors import CqestError, LimitError
from cqest.model.estimate import Estimate
from cqest.model.options import Options, flag, whole_number
from cqest.model.plan import Plan
from cqest.model.query import Query
from cqest.planning.describe import describe
from cqest.planning.plan import QueryPlan
from cqest.planning.planner import outline
from cqest.relations.atoms import AtomTables
from cqest.runtime.control import Control, OutOfTime, controlled

Sql = str | duckdb.DuckDBPyRelation | exp.Expr
Connection = duckdb.DuckDBPyConnection | None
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
        with open_session(conn, control) as session:
            query = translate(session, sql, params, rows=False)
            if method in ("auto", "exact") and (count := session.count_directly(query)) is not None:
                return race.exact_estimate(query.after_limit(count), "exact", options, control)
            plan = outline(query, answers=False, method=method)
            loaded = session.load(query, ranked=plan.needs_ranked_codes)
        return PreparedQuery(query, loaded, control)._estimate(plan, options, control)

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

    def sample(translate: Translate) -> pa.Table:
        prepared = _read(sql, conn, params, control, translate, rows=True, empty=not n)
        return prepared._sample(n, replace, options, control)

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
    with controlled(Options(timeout=timeout, progress=progress)) as control:
        return _or_in_engine(
            lambda translate: _read(sql, conn, params, control, translate, rows=False)._explain(control),
            lambda why: InEngine(sql, conn, params, control, why).explain(),
        )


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
    with controlled(Options(timeout=timeout, progress=progress)) as control:
        return _or_as_written(lambda translate: _read(sql, conn, params, control, translate, rows=True))


class PreparedQuery:
    """A query with its data as `prepare` found it. Later changes to the tables do not show."""

    def __init__(self, query: Query, loaded: Loaded, control: Control):
        self._query, self._loaded, self._limits = query, loaded, control
        self._tables = AtomTables(loaded.coded.sizes)

    def estimate(
        self,
        *,
        epsilon: float = 0.05,
        delta: float = 0.05,
        seed: int | None = None,
        method: str = "auto",
        bounds: str = "proven",
        timeout: float | None = 60.0,
        progress: bool | None = None,
    ) -> Estimate:
        """As `estimate_cardinality`."""
        options = Options(epsilon, delta, seed, method, bounds, timeout, progress)
        with controlled(options) as control:
            plan = outline(self._query, answers=False, method=method)
            return self._estimate(plan, options, self._limited(control))

    def sample(
        self,
        n: int = 1000,
        *,
        replace: bool = True,
        seed: int | None = None,
        method: str = "auto",
        timeout: float | None = 60.0,
        progress: bool | None = None,
    ) -> pa.Table:
        """As `sample_answers`."""
        n, replace = whole_number("n", n), flag("replace", replace)
        options = Options(seed=seed, method=method, timeout=timeout, progress=progress)
        with controlled(options) as control:
            return self._sample(n, replace, options, self._limited(control))

    @cached_property
    def plan(self) -> Plan:
        """As `explain`."""
        return self._explain(self._limited(Control()))

    def _limited(self, control: Control) -> Control:
        return changed(control, memory=self._limits.memory, threads=self._limits.threads)

    def _problem(self, plan: QueryPlan, control: Control) -> QueryProblem:
        # A plan grows as it runs, so each call starts afresh: that way a seed always gives the same.
        return QueryProblem(self._loaded.coded, plan, control, self._tables)

    def _holding_data(self, control: Control) -> AbstractContextManager[object]:
        return closing(control.hold(self._loaded.coded.nbytes, "the data of the tables"))

    def _explain(self, control: Control) -> Plan:
        control.report("planning")
        with self._holding_data(control):
            problem = self._problem(outline(self._query, answers=False), control)
            exact = problem.starts_exactly()
        atoms = [list(map(self._tables.table, branch.atoms)) for branch in self._loaded.coded.branches]
        return describe(self._query, problem.plan, atoms, exact=exact)

    def _estimate(self, plan: QueryPlan, options: Options, control: Control) -> Estimate:
        with self._holding_data(control):
            return race.count(self._problem(plan, control), options, control, self._query.after_limit)

    def _sample(self, n: int, replace: bool, options: Options, control: Control) -> pa.Table:
        with self._holding_data(control):
            problem = self._problem(outline(self._query, answers=True), control)
            answers = race.sample(problem, n, options, control, replace=replace)
            found, by_branch = len(answers), problem.split(answers)
            del problem, answers  # Their memory is free for the rows.
            return self._loaded.decode(found, by_branch, control)


def _or_in_engine(attempt: Callable[[Translate], Result], in_engine: Callable[[str], Result]) -> Result:
    """What does not fit in memory continues inside DuckDB, once the attempt has let go of its arrays."""
    try:
        return _or_as_written(attempt)
    except OutOfTime:
        raise
    except LimitError as error:
        refusal = str(error)
    return in_engine(refusal)


def _or_as_written(attempt: Callable[[Translate], Result]) -> Result:
    """If an expression fails on a row, DuckDB runs the whole query: its joins may keep that row away."""
    try:
        return attempt(Session.translate)
    except FailedOnData as error:
        first = error
    try:
        return attempt(partial(Session.translate_whole, reason=_FAILS_ON_SOME_ROWS))
    except CqestError:
        if first.explained:
            raise first from None
        raise


def _read(
    sql: Sql,
    conn: Connection,
    params: Parameters,
    control: Control,
    translate: Translate,
    *,
    rows: bool,
    empty: bool = False,
) -> PreparedQuery:
    with open_session(conn, control) as session:
        query = translate(session, sql, params, rows=rows)
        control.report("reading the tables")
        return PreparedQuery(query, session.load(_without_rows(query) if empty else query), control)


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
