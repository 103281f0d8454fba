"""One cell as the goal of the race. Groups that are done leave the query, and the rest race again."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from cqest.arrays.types import Mask
from cqest.counting.problem import Trials, Walk
from cqest.counting.race import schedule
from cqest.counting.race.driver import Contender, race
from cqest.counting.race.schedule import Streams
from cqest.counting.race.walker import Walker
from cqest.execution.aggregates.arguments import Arguments, span_of
from cqest.execution.aggregates.feed import Feed
from cqest.execution.aggregates.figures import Aim, Found, joined, united
from cqest.execution.aggregates.trials import Extent, Quantiles, Totals
from cqest.model import costs
from cqest.model.aggregation import Cell, Figures
from cqest.model.errors import LimitError
from cqest.planning.budget import Budget
from cqest.relations.table import Batch, Table
from cqest.runtime.control import OutOfTime

_MOST_GROUPS = 200_000
_TRIALS_TIMES_EPSILON_SQUARED = 8
_LARGEST_FIRST_BUDGET = 2e9
_TALLY_WORK = 50  # At least, or very short trials would keep the exact sum waiting.
_ROUNDING = 2.0**-45
_LONGEST_SEARCH = 5e10
"""The work, about a minute's, for which the walk looks for a rare group if no bags that fit can find it."""

_HEAVY = 8
"""Draws are steered by a column whose largest magnitude is more than this many times its mean."""

Exactly = Callable[[Feed, float], Found | None]


def candidates(feed: Feed) -> Table | None:
    """Groups among which are all that have answers. None if there are too many to estimate."""
    keys, parts = range(feed.keys), []
    for join in feed.joined:
        found, wanted = (
            Batch({}, min(1, *(table.count for table in join.tables))),
            set(join.reported[: feed.keys]),
        )
        while wanted:
            table = max(join.tables, key=lambda table: (len(table.scope & wanted), -table.count))
            values, wanted = table.project(wanted).batch, wanted - table.scope
            if found.count * values.count > _MOST_GROUPS:
                return None
            own, theirs = np.divmod(np.arange(found.count * values.count), max(1, values.count))
            found = Batch(found.take(own).columns | values.take(theirs).columns, len(own))
        parts.append(Batch({key: found.columns[join.reported[key]] for key in keys}, found.count))
    return united(parts, feed.sizes[: feed.keys])[0]


@dataclass(frozen=True, eq=False)
class Walked:
    """`exactly(feed, budget)` is the rival of the walk. `hurry` is called once there is an interval."""

    cell: Cell
    arguments: Arguments
    aim: Aim
    streams: Streams
    exactly: Exactly
    hurry: Callable[[], None]

    def run(self, whole: Feed, groups: Table) -> Found:
        """`groups` are the feed's `candidates`."""
        parts: list[Found] = []
        feed, delta, stopped = whole, self.aim.of_each(groups.count), ""
        for number in count(1):
            share = 1 / (number * (number + 1)) if groups.count > 1 or parts else 1
            goal = _Round(self, feed, groups, delta * share)
            try:
                race(goal, goal, "auto", feed.control)  # type: ignore[arg-type]
            except LimitError as error:
                if not (parts or goal.trials):
                    raise
                stopped = "time ran out; raise timeout" if isinstance(error, OutOfTime) else str(error)
            found, narrow = goal.result()
            parts.append(found)
            if stopped or narrow.all():
                break
            groups = groups.where(~narrow)
            feed = whole.among(groups)
        return replace(joined(self.cell, parts), stopped="" if found.converged else stopped)


@dataclass(frozen=True)
class _Exact:
    """Stands in the race for the exact answers."""

    found: Found
    count: int = 0


class _Round:
    """The `Problem`, the `Goal`, and the `Collector` of its walks."""

    stalls_up_to = None

    def __init__(self, walked: Walked, feed: Feed, groups: Table, delta: float) -> None:
        self._walked, self._feed, self._groups, self._delta = walked, feed, groups, delta
        self._exact: _Exact | None = None
        self._is_empty = self.done = False
        self._seen, self._mass = np.zeros(groups.count, bool), np.zeros(groups.count)
        self._zero: Mask | None = None
        self._work, self.trials = 0.0, 0
        self._account = feed.control.hold(groups.count * costs.GROUP_BET_BYTES, "the intervals of the groups")
        rows = sum(table.count for join in feed.joined for table in join.tables)
        self._setup_work = costs.INDEX_ROW_WORK * rows
        least = groups.count * costs.GROUP_TRIAL_WORK * _TRIALS_TIMES_EPSILON_SQUARED / walked.aim.epsilon**2
        least = min(least, _LARGEST_FIRST_BUDGET) + self._setup_work * feed.is_plain
        self.first_budget = max(schedule.FIRST_BUDGET, least)

    def exact(self, budget: float) -> _Exact | None:
        """No interval shrinks to a sum of 0, so groups that seem to have only zeros are tested for others."""
        if found := self._walked.exactly(self._feed, budget):
            return _Exact(found)
        may_be_zero = self._zero is None and (self._seen & (self._mass == 0)).any()
        if may_be_zero and all(terms := [self._walked.exactly(own, budget) for own in self._without_zeros]):
            self._zero = ~np.any([own.groups.contains(self._groups.batch) for own in terms if own], axis=0)
        return None

    def walk(self, budget: float) -> Walk:
        """Groups without answers, or with only zeros, can end only exactly. That may never fit in memory."""
        control = self._feed.control
        is_past = budget > _LONGEST_SEARCH and Budget(budget, control.free, control.memory).is_bound_by_memory
        if is_past and self.trials and not self._mass[~self._among_seen(self._tally.narrow)].any():
            raise LimitError(
                "showing that a group is empty, or that its sum is 0, needs too much memory; "
                f"raise {control.ledger.setting}"
            )
        return self._steering[0].problem.walk(budget)

    def sketcher(self, budget: float) -> None:
        return None

    def finish_with(self, listing: _Exact | None) -> None:
        self._exact, self._is_empty, self.done = listing, listing is None, True

    def walker(self, walk: Walk) -> Contender:
        self._tally.use_bound(walk.log_bound, walk.nodes)
        walker = Walker(walk, self, self._walked.streams, self._feed.control, answers=True)
        walker.least_trial_work = _TALLY_WORK
        return walker

    def trials_left(self) -> float:
        """Until groups with nine tenths of the trials are done."""
        left = self._tally.trials_left()
        order = np.argsort(left)
        running = np.cumsum(self._mass[order])
        return float(left[order[np.searchsorted(running, 0.9 * running[-1])]])

    def add(self, batches: list[Trials]) -> None:
        cell, (feed, copies, extent) = self._walked.cell, self._steering
        weights = np.concatenate([trials.weights for trials in batches])
        live = np.flatnonzero(weights)
        groups, values = np.zeros(len(weights), np.int64), np.zeros(len(weights))
        answers = np.concatenate([trials.answers for trials in batches if trials.answers is not None])[live]
        codes = feed.columns(answers, [*range(feed.keys), *(cell.columns if cell.terms else ())])
        groups[live] = self._groups.find(codes)
        self._seen[groups[live]] = True
        if cell.terms:
            values[live] = self._arguments.evaluate(cell.terms, codes.columns, None)
        is_telling = np.abs(values) > extent.noise if cell.kind in ("sum", "avg") else True
        self._mass += np.bincount(groups, weights * is_telling, len(self._mass))
        for column, times in copies.items():
            weights[live] /= times[codes.columns[column]]
        self._tally.add(groups, weights, values, self._walked.streams.take(1)[0])
        self.trials += len(weights)
        self._work += sum(trials.work for trials in batches)
        self._walked.hurry()
        narrow = self._among_seen(self._tally.narrow)
        is_mostly_done = narrow.any() and 2 * self._mass[narrow].sum() >= self._mass.sum()
        self.done = bool(narrow.all() or (is_mostly_done and self._work > self._setup_work))

    def _among_seen(self, narrow: Mask) -> Mask:
        return self._seen & (narrow if self._zero is None else narrow | self._zero)

    def result(self) -> tuple[Found, np.ndarray]:
        """What is found, and which groups are done."""
        seen, everything = self._seen, np.ones(self._groups.count, bool)
        if self._exact:
            return self._exact.found, everything
        if self._is_empty or not self.trials:
            nothing = Figures(np.zeros(0, np.int64), np.zeros(0, bool))
            return Found(self._groups.where(~everything), nothing, self._is_empty, self._is_empty), everything
        value, low, high, narrow = self._tally.read()
        if self._zero is not None:
            value, low, high = np.where(self._zero, 0.0, [value, low, high])
        figures = Figures(value[seen], np.zeros(self._groups.count, bool)[seen], low[seen], high[seen])
        narrow = self._among_seen(narrow)
        return Found(self._groups.where(seen), figures, bool(seen.all()), bool(narrow.all())), narrow

    @cached_property
    def _without_zeros(self) -> list[Feed]:
        """For each term, the answers in which it is not 0."""
        products = dict.fromkeys(term.columns for term in self._walked.cell.terms)
        return [self._feed.where({c: self._arguments.numbers(c) != 0 for c in own}) for own in products]

    @cached_property
    def _arguments(self) -> Arguments:
        arguments, columns = (
            self._walked.arguments,
            self._walked.cell.columns if self._walked.cell.terms else (),
        )
        return Arguments({c: arguments.finite(c) for c in columns}.__getitem__, dict.fromkeys(columns))

    @cached_property
    def _steering(self) -> tuple[Feed, dict[int, np.ndarray], Extent]:
        """The feed with copies of its heavy answers, each code's copies, and the bounds on the argument."""
        cell, feed, copies, spans, units = self._walked.cell, self._feed, {}, {}, {}
        for column in cell.columns if cell.terms else ():
            tally, reals = self._feed.tally(column), self._arguments.numbers(column)
            occurring = reals[tally > 0] if tally.any() else np.zeros(1)
            spans[column] = float(occurring.min()), float(occurring.max())
            units[column] = float(np.abs(occurring).max())
            mean = float((np.abs(reals) * (tally / max(1, tally.sum()))).sum())
            is_linear = all(term.columns.count(column) < 2 for term in cell.terms)
            if cell.kind != "quantile" and is_linear and units[column] > _HEAVY * mean > 0:
                times = np.where(tally > 0, np.maximum(1, np.ceil(np.abs(reals) / mean)), 0).astype(np.int64)
                feed, copies[column], units[column] = feed.repeated(column, times), times, mean
        low, high = span_of(cell.terms, spans)
        products = [math.prod(max(map(abs, spans[c])) for c in term.columns) for term in cell.terms]
        unit = sum(math.prod(units[column] for column in term.columns) for term in cell.terms)
        noise = _ROUNDING * sum(products) if len(products) > 1 else 0.0
        return feed, copies, Extent(low, high, min(unit, max(-low, high)) or 1.0, noise)

    @cached_property
    def _tally(self) -> Totals:
        cell, extent = self._walked.cell, self._steering[2]
        kind = Quantiles if cell.kind == "quantile" else Totals
        return kind(cell, self._groups.count, self._walked.aim.epsilon, self._delta, extent)
