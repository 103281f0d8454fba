"""Decomposing by the data: eliminate variables, cheapest bag first, within a limit on the rows of a bag.

Each bag passes a *message* on: for each value of its other variables, the number of ways to extend it.
Where no bag fits, a table is *relaxed* as in Dechter's mini-bucket elimination: its maximum over the
variable goes on instead, and the walk corrects for it by a ratio of at most 1. The last message is then
an upper bound U on the number of joined rows, and with nothing relaxed the bags are a generalised
hypertree decomposition.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cqest.arrays.logs import log, log_sums
from cqest.arrays.sort import run_starts
from cqest.arrays.types import Floats, Offsets
from cqest.planning.bags import Bag
from cqest.planning.budget import Budget
from cqest.relations.checks import Check
from cqest.relations.query import JoinQuery
from cqest.relations.table import Batch, Table

_FORECASTS_A_STEP = 3


@dataclass(frozen=True, eq=False)
class WeightedTable:
    """An ordered table with the logarithm of a weight for each row; None stands for weights of 1."""

    table: Table
    logs: Floats | None = None

    def at(self, batch: Batch) -> Floats:
        """The logarithm of each row's weight, which is -inf where the table lacks it."""
        if self.logs is None or not self.table.count:
            return np.where(self.table.contains(batch), 0.0, -np.inf)
        places = self.table.find(batch)
        return np.where(places >= 0, self.logs[places], -np.inf)

    def maximum_over(self, variable: int) -> WeightedTable:
        rest = self.table.project(self.table.scope - {variable})
        if self.logs is None:
            return WeightedTable(rest)
        logs = np.full(rest.count, -np.inf)
        np.maximum.at(logs, rest.find(self.table.batch), self.logs)
        return WeightedTable(rest, logs)


@dataclass(frozen=True, eq=False)
class Step:
    """A bag, sorted with its message's variables first. Row i of the message owns rows start[i:i + 2].

    `relaxed` pairs each table that was relaxed here with its maximum.
    """

    bag: WeightedTable
    message: WeightedTable
    start: Offsets
    relaxed: tuple[tuple[WeightedTable, WeightedTable], ...]

    @property
    def own(self) -> tuple[int, ...]:
        return self.bag.table.variables[len(self.message.table.variables) :]


@dataclass(frozen=True, eq=False)
class Elimination:
    """`checks` are those that no bag covers. A larger limit changes nothing below `next_limit`."""

    checks: tuple[Check, ...]
    steps: tuple[Step, ...]
    log_bound: float
    next_limit: float

    @property
    def is_complete(self) -> bool:
        return not any(step.relaxed for step in self.steps)

    @property
    def bags(self) -> list[Table]:
        return [step.bag.table for step in self.steps]


def relax(query: JoinQuery, budget: Budget) -> Elimination:
    """The tightest elimination found whose joins fit the budget."""
    found = _Eliminator(query, budget, ()).run(None, may_relax=True)
    assert found is not None
    return found


def cover(
    query: JoinQuery, budget: Budget, checks: Collection[Check], order: Sequence[int] | None = None
) -> Elimination | None:
    """A complete elimination whose bags also cover `checks`, in `order` if given, or None if none fits."""
    return _Eliminator(query, budget, checks).run(order, may_relax=False)


class _Eliminator:
    def __init__(self, query: JoinQuery, budget: Budget, to_cover: Collection[Check]):
        self.query, self.budget, self.to_cover = query, budget, to_cover
        self.factors = [WeightedTable(table.sorted()) for table in query.tables]
        self.checks, self.steps, self.next_limit = list(query.checks), list[Step](), math.inf
        self._bags: dict[tuple[frozenset[int], tuple[WeightedTable, ...]], Bag] = {}
        self._refused: set[Bag] = set()

    def run(self, order: Sequence[int] | None, may_relax: bool) -> Elimination | None:
        tried_whole = order is not None
        while variables := sorted({v for factor in self.factors for v in factor.table.variables}):
            self.query.control.check()
            if any(not factor.table.count for factor in self.factors):
                break
            if order is not None:
                variables = [next(variable for variable in order if variable in variables)]
            buckets = {variable: self._bucket(variable) for variable in variables}
            ears = [variable for variable in variables if buckets[variable].is_one_table]
            if ears:
                ear = min(ears, key=lambda variable: buckets[variable].bound)
                self._eliminate(ear, buckets[ear])
                continue
            if not tried_whole:
                # In one bag every table prunes every other, which wins when there are few answers.
                tried_whole = True
                if self._eliminate(variables[0], self._bag(frozenset(variables))):
                    continue
            if any(self._eliminate(variable, buckets[variable]) for variable in self._by_cost(buckets)):
                continue
            if not may_relax:
                return None
            self._relax_cheapest(buckets)
        if any(not factor.table.count for factor in self.factors):
            log_bound = -math.inf
        else:
            log_bound = sum(float(factor.logs[0]) for factor in self.factors if factor.logs is not None)
        return Elimination(tuple(self.checks), tuple(self.steps), log_bound, self.next_limit)

    def _bucket(self, variable: int) -> Bag:
        scopes = [factor.table.scope for factor in self.factors]
        scopes += [check.scope for check in self.checks if check in self.to_cover]
        return self._bag(frozenset[int]().union(*(s for s in scopes if variable in s)), variable)

    def _bag(self, scope: frozenset[int], centre: int | None = None) -> Bag:
        inside = [factor for factor in self.factors if factor.table.scope <= scope and factor.table.variables]
        key = (scope, tuple(inside))
        if key not in self._bags:
            query = self.query.using(self.query.tables, self.checks)
            self._bags[key] = Bag(query, [factor.table for factor in inside], scope, centre=centre)
        return self._bags[key]

    def _by_cost(self, buckets: dict[int, Bag]) -> Iterator[int]:
        """The variables by predicted cost, forecasting only a few at a time."""
        waiting = sorted(
            buckets, key=lambda variable: (buckets[variable].bound, len(buckets[variable].scope))
        )
        for first in range(0, len(waiting), _FORECASTS_A_STEP):
            some = waiting[first : first + _FORECASTS_A_STEP]
            yield from sorted(some, key=lambda variable: buckets[variable].cost(self.budget.rows))

    def _fits(self, bag: Bag) -> bool:
        if bag not in self._refused and bag.fits(self.budget.rows):
            return True
        self.next_limit = min(self.next_limit, bag.cost(self.budget.rows))
        return False

    def _relax_cheapest(self, buckets: dict[int, Bag]) -> None:
        """Eliminate the variable in the fewest tables, joining those of them that fit."""
        holders = {v: [f for f in self.factors if v in f.table.scope] for v in buckets}
        variable = min(buckets, key=lambda v: (len(buckets[v].scope), len(holders[v]), buckets[v].bound))
        first, *others = sorted(holders[variable], key=lambda factor: _looseness(factor, variable))
        bags = [self._bag(first.table.scope, variable)]
        for factor in others:
            wider = self._bag(bags[-1].scope | factor.table.scope, variable)
            if self._fits(wider):
                bags.append(wider)
        next(bag for bag in reversed(bags) if self._eliminate(variable, bag))

    def _eliminate(self, variable: int, bag: Bag) -> bool:
        table = bag.build(self.budget.rows, self.budget) if self._fits(bag) else None
        if table is None:
            self._refused.add(bag)
            return False
        if not bag.is_one_table:
            self.budget = self.budget.beside(table)
        joined = [factor for factor in self.factors if factor.table in bag.parts]
        outside = [factor for factor in self.factors if factor not in joined]
        relaxed = tuple((f, f.maximum_over(variable)) for f in outside if variable in f.table.scope)
        self.factors = [f for f in outside if variable not in f.table.scope] + [top for _, top in relaxed]
        self.checks = [check for check in self.checks if not check.scope <= bag.scope]
        needed = frozenset[int]().union(
            *(factor.table.scope for factor in self.factors),
            *(check.scope for check in self.checks if check in self.to_cover),
        )
        shared = [v for v in table.variables if v in needed]
        table = table.sorted(shared + [v for v in table.variables if v not in needed])
        weighted = [factor.at(table.batch) for factor in joined if factor.logs is not None]
        logs = sum(weighted[1:], weighted[0]) if weighted else None
        self.steps.append(_step(WeightedTable(table, logs), shared, relaxed))
        self.factors.append(self.steps[-1].message)
        self._bags = {key: kept for key, kept in self._bags.items() if not set(joined).intersection(key[1])}
        return True


def _step(
    bag: WeightedTable, shared: list[int], relaxed: tuple[tuple[WeightedTable, WeightedTable], ...]
) -> Step:
    table = bag.table
    opens = run_starts(table.batch[shared]) if shared else np.arange(table.count) == 0
    start = np.append(np.flatnonzero(opens), table.count)
    if bag.logs is None:
        totals = log(np.diff(start))
    else:
        totals = log_sums(np.cumsum(opens) - 1, len(start) - 1, bag.logs)
    return Step(bag, WeightedTable(table.sorted(shared), totals), start, relaxed)


def _looseness(factor: WeightedTable, variable: int) -> float:
    """The logarithm of the share of its maximum that the factor keeps, on average over `variable`."""
    table = factor.table
    values = max(1, int(np.count_nonzero(table.present(variable))))
    others = table.scope - {variable}
    if len(others) == 1:
        contexts = int(np.count_nonzero(table.present(min(others))))
    else:
        contexts = table.project(others).count
    return math.log(table.count / max(1, contexts) / values) - (factor.logs is not None)
