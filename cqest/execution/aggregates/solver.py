"""Chooses the method for one cell."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from cqest.counting import race
from cqest.counting.problem import ExactAnswers, Problem
from cqest.counting.race import schedule
from cqest.counting.race.schedule import Streams
from cqest.execution.aggregates import exact
from cqest.execution.aggregates.arguments import Arguments, span_of
from cqest.execution.aggregates.distinct import count_distinct, told_apart_by
from cqest.execution.aggregates.feed import Feed
from cqest.execution.aggregates.figures import Aim, Found, laid_over, united
from cqest.execution.aggregates.grouped import Grouped
from cqest.execution.aggregates.walked import Walked, candidates
from cqest.execution.rival import WithRival, unchecked_rows
from cqest.execution.subtraction import SubtractingProblem
from cqest.model import costs
from cqest.model.aggregation import Cell, Figures
from cqest.model.errors import LimitError, WrongGuess
from cqest.model.options import Options
from cqest.planning.budget import Budget
from cqest.planning.planner import outline
from cqest.relations.table import Batch

_QUICKER = "a join that is about as small as its groups"
_EXACTLY = Aim(0, 1, False)


@dataclass(eq=False)
class Solver:
    """Cells share what it builds. `whole` is the query that the engine would run instead."""

    arguments: Arguments
    options: Options
    streams: Streams
    whole: Feed
    _distinct: dict[tuple[Feed, tuple[int, ...]], Feed] = field(default_factory=dict)
    _groupings: dict[tuple[Feed, bool, tuple[int, ...]], Grouped] = field(default_factory=dict)

    def solve(self, feed: Feed, cell: Cell, aim: Aim, hurry: Callable[[], None]) -> Found:
        """The cell's columns are present in all the feed's answers. `hurry` leaves time for later cells."""
        is_finite = self._check_limits(feed, cell)
        if cell.kind == "distinct" or (cell.kind in ("min", "max") and not feed.counts_equijoin):
            if (feed, cell.columns) not in self._distinct:
                self._distinct[feed, cell.columns] = feed.distinct(cell.columns)
            feed = self._distinct[feed, cell.columns]
        if cell.kind in ("count", "distinct") and not (feed.keys or feed.has_sums):
            return self._counted(feed, aim, hurry)
        is_quantile, is_searched = cell.kind == "quantile", self._is_searched(feed, cell)
        is_exact = (
            not aim.epsilon
            or feed.is_free_connex(cell.columns * is_quantile)
            or (is_quantile and not is_finite)
        )
        is_quick = is_searched and feed.is_plain and feed.has_keys_together
        if is_exact or is_quick or (groups := candidates(feed)) is None or not groups.count:
            found = self._within(cell, aim, feed, math.inf)
            assert found is not None
        else:
            aim = replace(aim, delta=aim.delta / 2) if is_searched else aim
            rival = partial(self._within, cell, aim)
            found = Walked(cell, self.arguments, aim, self.streams, rival, hurry).run(feed, groups)
        return (
            found
            if is_finite or cell.kind not in ("sum", "avg")
            else self._with_infinities(feed, cell, found)
        )

    def _check_limits(self, feed: Feed, cell: Cell) -> bool:
        """Whether the argument is always finite. Only the engine can tell on which rows it overflows."""
        if not cell.limits:
            return not cell.terms or bool(np.isfinite(self.arguments.reals(cell.columns[0])).all())
        columns = {column for terms, _ in cell.limits for term in terms for column in term.columns}
        values = {column: self.arguments.reals(column)[feed.tally(column) > 0] for column in columns}
        if not all(np.isfinite(own).all() for own in values.values()):
            raise WrongGuess("NaN or an infinity in an expression across tables")
        spans = {c: (float(own.min()), float(own.max())) if len(own) else (0, 0) for c, own in values.items()}
        if not all(
            abs(end) < limit * (1 - 1e-9) for terms, limit in cell.limits for end in span_of(terms, spans)
        ):
            raise WrongGuess("an expression across tables that may overflow its type")
        return True

    def _with_infinities(self, feed: Feed, cell: Cell, found: Found) -> Found:
        """Where there are such, the sum is that of the least and the greatest. NaN is the greatest of all."""
        (column,) = cell.columns
        odd = feed.where({column: ~np.isfinite(self.arguments.reals(column))})
        least, most = (
            self.solve(odd, replace(cell, kind=kind), _EXACTLY, lambda: None) for kind in ("min", "max")
        )
        with np.errstate(invalid="ignore"):
            sums = most.figures._replace(value=least.figures.value + most.figures.value)
        groups = united([found.groups.batch, most.groups.batch], feed.sizes[: feed.keys])[0]
        return replace(
            found,
            groups=groups,
            figures=laid_over(cell, [found, Found(most.groups, sums, found.complete)], groups),
        )

    def _counted(self, feed: Feed, aim: Aim, hurry: Callable[[], None]) -> Found:
        """Without groups, a count has all the methods of `estimate_cardinality`."""
        own = SubtractingProblem(feed.query, outline(feed.query, answers=False), feed.control, feed.tables)
        is_tested = any(not p.narrowed for branch in feed.query.branches for p in branch.predicates)
        problem: Problem = WithRival(own, _give_up) if is_tested and feed.is_acyclic else own
        if aim.epsilon:
            hurry()
        found = race.count(problem, replace(self.options, epsilon=aim.epsilon, delta=aim.delta), feed.control)
        groups, null = united([Batch({}, 1)], [])[0], np.zeros(1, bool)
        if found.exact:
            return Found(groups, Figures(np.array([found.value], object), null))
        value, low, high = (
            np.array([float(replace(found, value=n))]) for n in (found.value, found.low, found.high)
        )
        return Found(
            groups, Figures(value, null, np.minimum(low, np.finfo(float).max), high), True, found.converged
        )

    def _is_searched(self, feed: Feed, cell: Cell) -> bool:
        is_count = cell.kind in ("count", "distinct")
        return is_count and not (feed.has_sums or feed.is_free_connex()) and told_apart_by(feed) is not None

    def _within(self, cell: Cell, aim: Aim, feed: Feed, budget: float) -> Found | None:
        """Small budgets go first: they choose small bags, and the engine may be quicker than large ones."""
        control = feed.control
        for step in schedule.budgets(schedule.FIRST_BUDGET):
            if found := schedule.if_it_fits(partial(self._attempt, cell, aim, feed), min(step, budget)):
                return found
            if self._engine_work <= min(step, budget):
                raise WrongGuess(_QUICKER)
            if step >= budget or Budget(step, control.free, control.memory).is_bound_by_memory:
                break
        if budget < math.inf:
            return None
        raise LimitError(f"an exact {cell.kind} needs more rows than fit in DuckDB's memory_limit")

    def _attempt(self, cell: Cell, aim: Aim, feed: Feed, budget: float) -> Found | None:
        is_extreme, is_searched = cell.kind in ("min", "max"), self._is_searched(feed, cell)
        counted = feed.counts_equijoin or not (is_extreme or is_searched)
        key = (feed, counted, (*range(feed.keys), *(cell.columns if cell.kind == "quantile" else ())))
        if key not in self._groupings:
            if (joins := feed.sums(budget) if counted else feed.covers(budget)) is None:
                # A check on the head may still be subtracted, or the answers listed.
                return self._attempt(cell, aim, feed, budget) if is_searched and feed.sums(budget) else None
            self._groupings[key] = Grouped(feed, joins, key[2], counted=counted)
        if not (grouped := self._groupings[key]).fits(budget):
            return None
        if is_searched:
            return count_distinct(feed, grouped, aim, self.streams.take(1)[0])
        if is_extreme:
            return exact.extreme(cell, grouped, self.arguments, feed.sizes[cell.columns[0]])
        return (exact.quantile if cell.kind == "quantile" else exact.total)(cell, grouped, self.arguments)

    @cached_property
    def _engine_work(self) -> float:
        whole = self.whole
        if not whole.is_acyclic:
            return math.inf
        each = costs.ENGINE_GROUP_WORK + (0 if whole.counts_equijoin else costs.ENGINE_PREDICATE_WORK)
        return costs.ENGINE_STATEMENT_WORK + each * unchecked_rows(whole.query, whole.tables, whole.control)


def _give_up() -> ExactAnswers:
    raise WrongGuess("a condition that can only be tested")
