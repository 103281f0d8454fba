"""A query with its data, ready for any number of counts and samples."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from dataclasses import replace as changed
from functools import cached_property

import pyarrow as pa

from cqest.backends.coding import Loaded
from cqest.counting import race
from cqest.counting.problem import ExactAnswers, Problem
from cqest.execution.problem import QueryProblem
from cqest.execution.rival import WithRival
from cqest.execution.subtraction import SubtractingProblem
from cqest.model.coded import BranchAnswers
from cqest.model.estimate import Estimate
from cqest.model.options import Options, flag, whole_number
from cqest.model.plan import Plan
from cqest.model.query import Query
from cqest.planning.describe import describe
from cqest.planning.planner import outline
from cqest.planning.routes import Route
from cqest.relations.atoms import AtomTables
from cqest.runtime.control import Control, controlled

Rival = Callable[[], ExactAnswers] | None


class PreparedQuery:
    """A query with its data, as `prepare` returns it.

    Examples:
        >>> import cqest
        >>> prepared = cqest.prepare("FROM range(10) a, range(10) b")
        >>> prepared.estimate().value, len(prepared.sample(5)), prepared.plan.method
        (100, 5, 'exact')
    """

    def __init__(self, query: Query, route: Route, loaded: Loaded, control: Control):
        self._query, self._route, self._loaded, self._limits = query, route, loaded, control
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
        """Count the answers. The options, the result and the errors are those of `estimate_cardinality`."""
        options = Options(epsilon, delta, seed, method, bounds, timeout, progress)
        with controlled(options) as control:
            return self._estimate(options, self._limited(control))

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
        """Draw `n` answers. The options, the result and the errors are those of `sample_answers`."""
        n, replace = whole_number("n", n), flag("replace", replace)
        options = Options(seed=seed, method=method, timeout=timeout, progress=progress)
        with controlled(options) as control:
            control = self._limited(control)
            return self._decode(self._draw(n, replace, options, control), control)

    @cached_property
    def plan(self) -> Plan:
        """What `explain` gives."""
        return self._explain(self._limited(Control()))

    def _limited(self, control: Control) -> Control:
        return changed(control, memory=self._limits.memory, threads=self._limits.threads)

    def _problem(self, method: str, control: Control, *, answers: bool) -> QueryProblem:
        # A plan grows as it runs, so each call starts afresh: that way a seed always gives the same.
        plan = outline(self._route.query, answers=answers, method=method)
        return SubtractingProblem(self._loaded.coded, plan, control, self._tables)

    def _against(self, problem: QueryProblem, rival: Rival) -> Problem:
        return WithRival(problem, rival) if rival and self._route.has_rival else problem

    def _holding_data(self, control: Control) -> AbstractContextManager[object]:
        return closing(control.hold(self._loaded.nbytes, "the data of the tables"))

    def _explain(self, control: Control) -> Plan:
        control.report("planning")
        with self._holding_data(control):
            problem = self._problem("auto", control, answers=False)
            exact = problem.starts_exactly()
        return describe(self._query, self._route, problem.plan, self._loaded.coded, self._tables, exact=exact)

    def _estimate(self, options: Options, control: Control, rival: Rival = None) -> Estimate:
        with self._holding_data(control):
            problem = self._problem(options.method, control, answers=False)
            return race.count(self._against(problem, rival), options, control, self._query.after_limit)

    def _draw(
        self, n: int, replace: bool, options: Options, control: Control, rival: Rival = None
    ) -> list[BranchAnswers]:
        with self._holding_data(control):
            problem = self._problem(options.method, control, answers=True)
            drawn = problem.split(
                race.sample(self._against(problem, rival), n, options, control, replace=replace)
            )
            del problem  # Its memory is free for the rows.
            if self._loaded.fetch:
                self._loaded.fetch(drawn)
            return drawn

    def _decode(self, drawn: list[BranchAnswers], control: Control) -> pa.Table:
        with self._holding_data(control):
            return self._loaded.decode(sum(len(part.positions) for part in drawn), drawn, control)
