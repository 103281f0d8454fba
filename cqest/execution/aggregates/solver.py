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
from cqest.execution.aggregates.figures import Aim, Found, joined, united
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
_ROUGHLY = Aim(0.9, 0.5, False)
_MORE_VALUES = 8


@dataclass(eq=False)
class Solver:
    """Cells share what it builds. `whole` is the query that the engine would run instead."""

    arguments: Arguments
    options: Options
    streams: Streams
    whole: Feed
    _distinct: dict[tuple[Feed, tuple[int, ...]], Feed] = field(default_factory=dict)
    _groupings: dict[tuple[Feed, str, tuple[int, ...]], Grouped] = field(default_factory=dict)

    def solve(self, feed: Feed, cell: Cell, aim: Aim, hurry: Callable[[], None]) -> Found:
        """The cell's columns are present in all the feed's answers. `hurry` leaves time for later cells."""
        is_finite = self._check_limits(feed, cell)
        if cell.kind == "distinct" or (cell.kind in ("min", "max") and not feed.counts_equijoin):
            if (feed, cell.columns) not in self._distinct:
                self._distinct[feed, cell.columns] = feed.distinct(cell.columns)
            feed = self._distinct[feed, cell.columns]
        if cell.kind in ("count", "distinct") and not (feed.keys or feed.has_sums):
            return self._counted(feed, aim, hurry)
        if cell.kind in ("min", "max"):
            return self._extreme(feed, cell)
        is_quantile, is_searched = cell.kind == "quantile", self._is_searched(feed, cell)
        is_exact = (
            not aim.epsilon
            or feed.is_free_connex(cell.columns * is_quantile)
            or (is_quantile and not is_finite)
        )
        is_quick = is_searched and feed.is_plain and feed.has_keys_together
        if is_exact or is_quick or (groups := candidates(feed)) is None or not groups.count:
            found = self._in_full(cell, aim, feed)
        else:
            aim = replace(aim, delta=aim.delta / 2) if is_searched else aim
            rival = partial(self._within, cell, aim)
            found = Walked(cell, self.arguments, aim, self.streams, rival, hurry).run(feed, groups)
        return (
            found
            if is_finite or cell.kind not in ("sum", "avg")
            else self._with_infinities(feed, cell, found)
        )

    def _extreme(self, feed: Feed, cell: Cell) -> Found:
        """Where bags would be large, the best values go first. A group that has one of them is done."""
        if feed.is_plain or not cell.is_one_column or (groups := candidates(feed)) is None:
            return self._in_full(cell, _EXACTLY, feed)
        if found := self._within(cell, _EXACTLY, feed, schedule.FIRST_BUDGET):
            return found
        (column,), parts = cell.columns, list[Found]()
        waiting = np.arange(feed.sizes[column])[:: -1 if cell.kind == "max" else 1]
        while not parts or (len(waiting) and groups.count):
            rest = feed.among(groups)
            tally = (rest if parts else feed).tally(column)
            waiting = waiting[tally[waiting] > 0]
            is_common = _MORE_VALUES * tally[waiting[:1]].sum() > tally.sum()
            best, waiting = np.split(waiting, [1 if is_common else _MORE_VALUES ** len(parts)])
            rest = rest.where({column: np.isin(np.arange(len(tally)), best)})
            witnessed = self._witnessed(rest, cell, best[0]) if len(best) == 1 else None
            parts.append(witnessed or self._in_full(cell, _EXACTLY, rest))
            groups = groups.where(~parts[-1].groups.contains(groups.batch))
        return joined(cell, parts)

    def _witnessed(self, feed: Feed, cell: Cell, code: int) -> Found | None:
        """All the feed's answers have this code, so any that the walk finds gives its group's extreme."""
        if not feed.counts_equijoin or (groups := candidates(feed)) is None or not groups.count:
            return None
        rows, rival = Cell("count", cell.present, cell.type), partial(self._within, cell, _EXACTLY)
        found = Walked(rows, self.arguments, _ROUGHLY, self.streams, rival, lambda: None).run(feed, groups)
        codes = np.full(found.groups.count, code, np.int32)
        return exact.at_codes(cell, found.groups, codes, self.arguments) if found.complete else None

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
        return joined(cell, [found, replace(found, groups=most.groups, figures=sums)])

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

    def _in_full(self, cell: Cell, aim: Aim, feed: Feed) -> Found:
        if found := self._within(cell, aim, feed, math.inf):
            return found
        raise LimitError(f"an exact {cell.kind} needs more rows than fit in {feed.control.ledger.setting}")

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
        return None

    def _attempt(self, cell: Cell, aim: Aim, feed: Feed, budget: float) -> Found | None:
        if self._is_searched(feed, cell):
            unchecked = feed.without_unequals
            failing = None if unchecked is feed else self._grouped(feed, "failing", (), budget)
            grouped = self._grouped(unchecked, "covers", (), budget) if failing or unchecked is feed else None
            if grouped:
                return count_distinct(unchecked, grouped, failing, aim, self.streams.take(1)[0])
        if cell.kind in ("min", "max"):
            grouped = self._grouped(feed, "sums" if feed.counts_equijoin else "covers", (), budget)
            return (
                exact.extreme(cell, grouped, self.arguments, feed.sizes[cell.columns[0]]) if grouped else None
            )
        if cell.kind == "quantile":
            grouped = self._grouped(feed, "sums", cell.columns, budget)
            return exact.quantile(cell, grouped, self.arguments) if grouped else None
        grouped = self._grouped(feed, "sums", (), budget)
        return exact.total(cell, grouped, self.arguments) if grouped else None

    def _grouped(self, feed: Feed, kind: str, columns: tuple[int, ...], budget: float) -> Grouped | None:
        """One kind of the feed's joins, by its keys and these columns, if that fits the budget."""
        if (feed, kind, columns) not in self._groupings:
            if (
                joins := {"sums": feed.sums, "covers": feed.covers, "failing": feed.failing}[kind](budget)
            ) is None:
                return None
            by = (*range(feed.keys), *columns)
            self._groupings[feed, kind, columns] = Grouped(feed, joins, by, counted=kind != "covers")
        grouped = self._groupings[feed, kind, columns]
        return grouped if grouped.fits(budget) else None

    @cached_property
    def _engine_work(self) -> float:
        whole = self.whole
        if not whole.is_acyclic:
            return math.inf
        each = costs.ENGINE_GROUP_WORK + (0 if whole.counts_equijoin else costs.ENGINE_PREDICATE_WORK)
        return costs.ENGINE_STATEMENT_WORK + each * unchecked_rows(whole.query, whole.tables, whole.control)


def _give_up() -> ExactAnswers:
    raise WrongGuess("a condition that can only be tested")
