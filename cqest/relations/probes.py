"""Joins by following an index's orders from a few rows, with all their partners or with one at random.

Partial answers are *probes*: a row of each atom so far, under the atom's number.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.ranges import expand_ranges
from cqest.arrays.types import Codes, Mask
from cqest.model import costs
from cqest.model.indexed import IndexedAtom, IndexedJoin, Order, RowTest
from cqest.model.query import Comparison
from cqest.relations.checks import OPERATORS
from cqest.runtime.control import Control

Probes = dict[Any, NDArray[Any]]

OWNER, WEIGHT = "owner", "weight"
"""Further columns of probes: the trial or the row that each comes from, and its X."""

CHUNK = 1 << 16

Value = Callable[[Probes], Codes]


class TooMuchWork(Exception):
    """A search has passed the work that it was allowed."""


@dataclass
class Meter:
    """`work` grows with the probes, and `fixed` does not. `expected` forecasts listing from trials."""

    control: Control
    most: float = math.inf
    work: float = 0.0
    fixed: float = 0.0
    expected: float = 0.0

    def add(self, work: float, fixed: float = costs.PROBE_CALL_WORK) -> None:
        self.work += work
        self.fixed += fixed
        if self.work > self.most:
            raise TooMuchWork


@dataclass(frozen=True, eq=False)
class Step:
    """Adds an atom's rows by the `key` in the `order` of its `link`, and applies the tests that fall due."""

    atom: int
    link: int | None
    key: Value | None
    order: Order | None
    tests: list[RowTest]

    def tested(self, probes: Probes, meter: Meter) -> Probes:
        for test in self.tests:
            if count := len(probes[self.atom]):
                fixed = costs.ASKING_WORK if test.work >= costs.PREDICATE_WORK else costs.PROBE_CALL_WORK
                meter.add(count * (test.work + costs.PROBE_TEST_WORK), fixed)
                probes = taken(probes, np.flatnonzero(test.holds(probes)), count)
        return probes

    def ranges(self, probes: Probes, meter: Meter) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
        """Where each probe's partners start in the order, and how many there are."""
        assert self.key and self.order
        keys = self.key(probes)
        meter.add(len(keys) * costs.PROBE_STEP_WORK)
        return self.order.ranges(keys)

    def joined(self, probes: Probes, places: NDArray[Any]) -> Probes:
        assert self.order
        rows = places if self.order.rows is None else self.order.rows.take(places)
        return {**probes, self.atom: rows.astype(np.int64, copy=False)}


def taken(probes: Probes, places: NDArray[np.int64], count: int = -1) -> Probes:
    """If `count` is the number of probes, `places` rise."""
    return probes if len(places) == count else {key: own.take(places) for key, own in probes.items()}


def value_of(atom: IndexedAtom, index: int, variable: int) -> Value:
    return lambda probes: atom.columns[variable].take(probes[index])


class Search:
    """The steps that add `atoms` of a join to probes that have the atoms `placed`, and the `values`.

    With a `root`, the probes start as its rows. `shares` guesses what part of an atom's rows passes its
    tests. It is not connected if an atom shares no variable with those before it.
    """

    def __init__(
        self,
        join: IndexedJoin,
        atoms: Sequence[int],
        placed: set[int],
        values: Mapping[int, Value],
        shares: Mapping[int, float],
        sizes: Sequence[int],
        root: int | None = None,
    ) -> None:
        self.values, self.is_connected, self.steps = dict(values), True, list[Step]()
        placed, waiting = set(placed), list(atoms)
        tests = [
            test for test in join.tests if not placed.issuperset(test.atoms) or not placed & join.atoms.keys()
        ]
        comparisons = list(join.comparisons)
        while waiting:
            options = [
                (max(1, join.atoms[index].rows / sizes[v]) * shares.get(index, 1), -sizes[v], index, v)
                for index in waiting
                for v in join.atoms[index].columns.keys() & self.values.keys()
            ]
            if not options and (root is None or self.steps):
                self.is_connected = False
                return
            *_, index, link = min(options) if options else (root, None)
            assert index is not None
            atom, key = join.atoms[index], None if link is None else self.values[link]
            waiting.remove(index)
            placed.add(index)
            due = self._bind(atom, index, link)
            ready = [c for c in comparisons if c.left in self.values and c.right in self.values]
            comparisons = [c for c in comparisons if c not in ready]
            # DuckDB's tests go last, when the fewest probes are left.
            now = [
                t
                for t in tests
                if placed.issuperset(t.atoms) and (t.work < costs.PREDICATE_WORK or not waiting)
            ]
            tests = [test for test in tests if test not in now]
            due += [*map(self._comparing, ready), *now]
            order = None if link is None else atom.order(link)
            self.steps.append(Step(index, link, key, order, sorted(due, key=lambda test: test.work)))

    def _bind(self, atom: IndexedAtom, index: int, link: int | None) -> list[RowTest]:
        tests = []
        for variable in atom.columns:
            own = value_of(atom, index, variable)
            if variable in self.values and variable != link:
                tests.append(_testing(np.equal, own, self.values[variable]))
            self.values.setdefault(variable, own)
        return tests

    def _comparing(self, comparison: Comparison) -> RowTest:
        left, right = self.values[comparison.left], self.values[comparison.right]
        return _testing(OPERATORS[comparison.operator], left, right)

    @property
    def most_partners(self) -> int:
        return math.prod(step.order.most for step in self.steps if step.order)

    def every(self, probes: Probes, meter: Meter, first: int = 0) -> Iterator[Probes]:
        """Every way to complete the probes, in chunks."""
        if not len(next(iter(probes.values()))):
            return
        if first == len(self.steps):
            yield probes
            return
        step = self.steps[first]
        if step.order is None:
            yield from self.every(step.tested(probes, meter), meter, first + 1)
            return
        for low, count, owners in _chunks(*step.ranges(probes, meter)):
            meter.control.check()
            meter.add(int(count.sum()) * costs.PROBE_ROW_WORK)
            within, places = expand_ranges(low, low + count)
            longer = step.joined(taken(probes, owners.take(within)), places)
            yield from self.every(step.tested(longer, meter), meter, first + 1)

    def one(self, probes: Probes, rng: np.random.Generator, meter: Meter) -> Probes:
        """One random way for each. `WEIGHT` is multiplied by the number of choices over the most."""
        most = 1.0
        for step in self.steps:
            if step.order is not None:
                low, count = step.ranges(probes, meter)
                if not count.all():
                    alive = np.flatnonzero(count)
                    probes, low, count = taken(probes, alive), low.take(alive), count.take(alive)
                if step.order.most > 1:
                    low = low + (rng.random(len(low)) * count).astype(np.int64)
                    probes = {**probes, WEIGHT: probes[WEIGHT] * count / step.order.most}
                    most *= step.order.most
                probes = step.joined(probes, low)
            row_work = costs.PROBE_STEP_WORK + sum(t.work + costs.PROBE_TEST_WORK for t in step.tests[:1])
            meter.expected += most * float(probes[WEIGHT].sum()) * row_work
            probes = step.tested(probes, meter)
        return probes

    def matches(self, probes: Probes, count: int, meter: Meter) -> NDArray[np.int64]:
        """In how many ways each of `count` probes can be completed."""
        found = np.zeros(count, np.int64)
        for complete in self.every({**probes, OWNER: np.arange(count)}, meter):
            found += np.bincount(complete[OWNER], minlength=count)
        return found


def _testing(compare: Callable[[Codes, Codes], Mask], left: Value, right: Value) -> RowTest:
    def holds(probes: Any) -> Mask:
        return compare(left(probes), right(probes))

    return RowTest((), holds, costs.PROBE_TEST_WORK)


def _chunks(
    low: NDArray[Any], count: NDArray[Any]
) -> Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]]:
    """The ranges that are not empty and their places, in groups of about `CHUNK` rows."""
    owners = np.flatnonzero(count)
    low, count = low.take(owners).astype(np.int64), count.take(owners).astype(np.int64)
    ends = np.cumsum(count)
    for first in range(0, int(ends[-1]) if len(ends) else 0, CHUNK):
        some = slice(np.searchsorted(ends, first, "right"), np.searchsorted(ends, first + CHUNK) + 1)
        skipped = np.maximum(0, first - (ends[some] - count[some]))
        beyond = np.maximum(0, ends[some] - (first + CHUNK))
        yield low[some] + skipped, count[some] - skipped - beyond, owners[some]
