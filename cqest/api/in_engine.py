"""The route of a call whose keys do not fit in memory: it continues inside the database, which spills."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from dataclasses import replace as changed
from functools import partial
from typing import TypeVar

import pyarrow as pa

from cqest.api.sessions import Connection, open_session
from cqest.backends.duckdb.client import Parameters
from cqest.backends.duckdb.session import Sql
from cqest.backends.in_engine.problem import EngineProblem
from cqest.backends.session import Session
from cqest.counting import race
from cqest.model.errors import CqestError, LimitError, QueryError
from cqest.model.estimate import Estimate
from cqest.model.options import Options
from cqest.model.plan import Plan
from cqest.model.query import Query
from cqest.planning.describe_in_engine import describe_in_engine
from cqest.planning.routes import as_whole_joins
from cqest.runtime.control import Control

Result = TypeVar("Result")

_REASON = "keys that stay in the database, in a form that is not summed there"
_TRIALS_TIMES_EPSILON_SQUARED = 5  # Enough for a count, unless most of the bound is not answers.
_TRIALS_AN_ANSWER = 2
_OTHER_SEEDS = 1 << 64


@dataclass(frozen=True)
class InEngine:
    """`refusal` says what did not fit. Each attempt has a snapshot of its own, since a failure ends one."""

    sql: Sql
    conn: Connection
    params: Parameters
    control: Control
    refusal: str

    def count(self, options: Options) -> Estimate:
        def task(problem: EngineProblem, control: Control) -> Estimate:
            return race.count(problem, _reseeded(options), control, problem.query.after_limit)

        return self._run(task, options.method, _first_trials(options), rows=False)

    def count_part(self, session: Session, query: Query, options: Options) -> Estimate:
        """The rows of an inner join, in a session that a failure does not end."""
        self._refuse_if_barred(session, options.method)
        whole = changed(as_whole_joins(query), variables=())
        problem = EngineProblem(session.engine(query), query, lambda: whole, _first_trials(options))
        return race.count(problem, options, changed(self.control, threads=1))

    def sample(self, n: int, replace: bool, options: Options) -> pa.Table:
        def task(problem: EngineProblem, control: Control) -> pa.Table:
            return problem.decode(race.sample(problem, n, _reseeded(options), control, replace=replace))

        return self._run(task, options.method, _TRIALS_AN_ANSWER * n, rows=True)

    def explain(self) -> Plan:
        return self._run(lambda problem, _: describe_in_engine(problem, self.refusal), "auto", 0, rows=False)

    def _run(
        self, task: Callable[[EngineProblem, Control], Result], method: str, trials: float, *, rows: bool
    ) -> Result:
        for first in (True, False):
            with open_session(self.conn, self.control) as session:
                as_written = partial(session.translate_whole, self.sql, self.params, _REASON, rows=rows)
                query = session.translate(self.sql, self.params, rows=rows) if first else as_written()
                self._refuse_if_barred(session, method)
                engine = session.engine(query)
                problem = EngineProblem(engine, query, as_written, trials)
                try:
                    return task(problem, changed(self.control, threads=1))
                except (LimitError, QueryError) as error:
                    if error is not engine.failure:
                        raise
                    failure: CqestError = error.with_traceback(None)
                    if problem.runs_as_written:
                        break
        raise type(failure)(f"{self.refusal}. Nor could {session.engine_name} go on by itself: {failure}")

    def _refuse_if_barred(self, session: Session, method: str) -> None:
        if method == "fpras":
            raise LimitError(f"{self.refusal}. The other methods can continue inside {session.engine_name}")
        if session.in_users_transaction:
            raise LimitError(
                f"{self.refusal}. Outside your transaction, which a statement that runs out of memory "
                "would abort, cqest can continue inside DuckDB"
            )


def _first_trials(options: Options) -> float:
    return _TRIALS_TIMES_EPSILON_SQUARED / max(options.epsilon, 1e-3) ** 2


def _reseeded(options: Options) -> Options:
    """The seed's own numbers may have decided that the work did not fit, so they are not used again."""
    return options if options.seed is None else changed(options, seed=options.seed + _OTHER_SEEDS)
