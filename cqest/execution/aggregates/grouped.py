"""Bottom-up sums over several joins, gathered by group."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from operator import add

import numpy as np
from numpy.typing import NDArray

from cqest.counting.exact.count import sum_integers
from cqest.execution.aggregates.arguments import with_room
from cqest.execution.aggregates.feed import Feed, Join
from cqest.execution.aggregates.figures import united
from cqest.relations.groups import Cost, GroupedSum, grouped_sums
from cqest.relations.reach import ANY
from cqest.relations.rows import Rows
from cqest.relations.sums import Factor, Semiring, sum_up
from cqest.relations.table import Batch, Table

Values = Sequence[tuple[int, NDArray]]
"""Columns, each with a value for every code. A row of a join has their product."""


class Grouped:
    """`groups` are the values of `columns` that occur. If `counted`, the joins are a feed's `sums`."""

    groups: Table
    counts: NDArray

    def __init__(self, feed: Feed, joins: Sequence[Join], columns: Sequence[int], *, counted: bool) -> None:
        self.control, self._columns, self._counted = feed.control, columns, counted
        self._sizes = [feed.sizes[column] for column in columns]
        self._account = self.control.hold(0, "the groups")
        self.sums: list[tuple[Join, GroupedSum]] = []
        self._building, self._spent = self._build(joins), Cost(0, 0)
        self._waiting = next(self._building, None)

    def fits(self, budget: float) -> bool:
        """Builds as far as the budget allows. Nothing else may be used until this is true."""
        while self._waiting is not None:
            spent = Cost(*map(add, self._spent, self._waiting))
            if spent.work > budget:
                return False
            self._account.resize(spent.nbytes)
            self._spent, self._waiting = spent, next(self._building, None)
        return True

    def integers(self, values: Values) -> NDArray:
        """The exact sum in each group."""
        sums = (
            sum_integers(own.nodes, self.control, [*_factors(join, own, values)]) for join, own in self.sums
        )
        return self._added([own[keys] for own, keys in zip(sums, self._keys, strict=True)])

    def summed(self, semiring: Semiring, values: Values, *, signed: bool = True) -> NDArray:
        """The sum in each group. Unless `signed`, joins that are subtracted are added."""
        found: NDArray = np.full(self.groups.count, semiring.zero, semiring.dtype)
        for (join, own), keys, places in zip(self.sums, self._keys, self._places, strict=True):
            factors = semiring.by_node(_factors(join, own, values))
            sums = sum_up(own.nodes, semiring, self.control, values=factors)[-1][keys].astype(semiring.dtype)
            found[places] = semiring.plus(found[places], -sums if signed and join.sign < 0 else sums)
        return found

    def places(self, at: int) -> NDArray[np.int32]:
        """The group of each key of one sum's root, or -1."""
        places = np.full(self.sums[at][1].nodes[-1].size, -1, np.int32)
        places[self._keys[at]] = self._places[at]
        return places

    def _build(self, joins: Sequence[Join]) -> Generator[Cost, None, None]:
        for join in joins:
            keys = list(dict.fromkeys(join.reported[column] for column in self._columns))
            self.sums += [(join, own) for own in (yield from grouped_sums(join.tables, keys, self.control))]
        self._keys: list[NDArray] = []
        parts, totals = [], []
        for join, own in self.sums:
            total = (
                sum_integers(own.nodes, self.control, ())
                if self._counted
                else sum_up(own.nodes, ANY, self.control)[-1]
            )
            self._keys.append(found := np.flatnonzero(total))
            totals.append(total[found])
            columns = (own.groups.columns[join.reported[column]][found] for column in self._columns)
            parts.append(Batch(dict(enumerate(columns)), len(found)))
        if len(parts) > 1:
            self.groups, self._places = united(parts, self._sizes)
        else:
            places, count = range(len(self._sizes)), parts[0].count
            self.groups = Table(tuple(places), Rows(parts[0][places], self._sizes, count, ordered=True))
            self._places = [np.arange(count)]
        if self._counted:
            self.counts = self._added(totals)
            self._drop_cancelled(self.counts > 0)

    def _drop_cancelled(self, kept: NDArray[np.bool_]) -> None:
        if not kept.all():
            self.groups, self.counts = self.groups.where(kept), self.counts[kept]
            self._keys = [keys[kept[places]] for keys, places in zip(self._keys, self._places, strict=True)]
            self._places = [(np.cumsum(kept) - 1)[places[kept[places]]] for places in self._places]

    def _added(self, sums: Sequence[NDArray]) -> NDArray:
        sums = [with_room(own, len(sums)) for own in sums]
        found = np.zeros(self.groups.count, object if any(own.dtype == object for own in sums) else np.int64)
        for (join, _), own, places in zip(self.sums, sums, self._places, strict=True):
            found[places] += join.sign * own.astype(found.dtype, copy=False)
        return found


def _factors(join: Join, own: GroupedSum, values: Values) -> Iterator[tuple[int, Factor]]:
    for column, by_code in values:
        node, table = own.home([join.reported[column]])
        yield node, Factor(table.column(join.reported[column]), by_code)
