"""Counts and samples over an index, in time that depends on the conditions and not on the tables' size.

A trial starts at a random row of one atom and takes a random partner in each other, as in the wander join of
Li, Wu, Yi and Zhao. docs/indexes.md has the proof. Where few rows are within reach, they are all listed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.sort import run_starts, sort_columns
from cqest.counting.intervals import threshold
from cqest.counting.problem import Answers, ExactAnswers
from cqest.execution.bag_walk import LiveTrials
from cqest.execution.problem import Ranks
from cqest.execution.union import UnionBranch, UnionWalk
from cqest.model import costs
from cqest.model.coded import BranchAnswers
from cqest.model.indexed import (
    Chosen,
    IndexedBranch,
    IndexedJoin,
    IndexedQuery,
    RowTest,
    count_of,
    passing_rows,
)
from cqest.model.options import Options
from cqest.model.plan import Plan
from cqest.model.query import Query
from cqest.planning.describe_probing import Probed, describe_probing
from cqest.relations.probes import CHUNK, OWNER, WEIGHT, Meter, Probes, Search, TooMuchWork, taken
from cqest.relations.table import Batch
from cqest.runtime.control import Control

_SAMPLED_ROWS = 512
_GUESSED_SHARE = 0.1
_FIRST_PILOT, _LAST_PILOT, _PILOT_GROWTH, _PILOT_HITS = 1 << 10, 1 << 19, 8, 5
_PILOT_SHARE = 1 / 48
"""Of the work of reading the tables: what may be spent on finding out that probing is no quicker."""

_FORECAST_ERROR = 4
_MOST_SEARCHED = 100_000
"""A trial that might have to list more rows than this is better left to the automaton."""

_MOST_PARTNERS, _LEAST_EPSILON = 10**100, 1e-12
"""Within these, the squares of weights and of errors are doubles above 0."""


def probing(
    query: IndexedQuery | None, options: Options, control: Control, n: int | None = None
) -> ProbingProblem | None:
    """The problem of a count, or of `n` samples, if probing is quicker than reading the tables.

    The pilot that decides this has random numbers of its own, so the race that follows is not biased.
    """
    if query is None or options.method == "fpras":
        return None
    problem = ProbingProblem(query, options, control, n)
    return problem if problem.is_quick() else None


class ProbingProblem:
    """A `Problem`. Its answers are a branch, its `head`, and the rows of its counted atoms."""

    def __init__(self, query: IndexedQuery, options: Options, control: Control, n: int | None) -> None:
        self._query, self._options, self._control, self._n = query, options, control, n
        self._may_walk = options.method != "exact" and options.epsilon > 0
        self._epsilon = max(options.epsilon, _LEAST_EPSILON)  # For forecasts only.
        hits = n or (2 * threshold(options.delta) / self._epsilon**2 if self._may_walk else math.inf)
        self._walks = [_Walk(branch, query.sizes, hits, control) for branch in query.branches]
        width = 1 + max(len(walk.columns) for walk in self._walks)
        self._parts = [UnionBranch(i, walk.columns, width, (), None) for i, walk in enumerate(self._walks)]
        self._listing_work = math.inf
        self._listed: ExactAnswers | None = None
        self._first_batch = 0

    def plan(self, written: Query) -> Plan:
        paths = [Probed(walk.branch, walk.start, walk.search.steps) for walk in self._walks]
        return describe_probing(written, paths, exact=self._listed is not None)

    def is_quick(self) -> bool:
        if not all(walk.is_possible for walk in self._walks):
            return False
        joins = [join for branch in self._query.branches for join in (branch.join, *branch.absences)]
        is_sum = self._n is None and not any(walk.searches for walk in self._walks)
        row_work = costs.READ_SUM_ROW_WORK if is_sum else costs.READ_ROW_WORK
        reading = row_work * sum(atom.rows for join in joins for atom in join.atoms.values())
        walking = math.inf
        with suppress(TooMuchWork):
            walking = self._pilot(Meter(self._control, _PILOT_SHARE * reading + costs.PROBED_ANYWAY_WORK))
        if self._options.method != "walk" and self._listing_work <= min(
            reading, max(walking, costs.PROBED_ANYWAY_WORK)
        ):
            self._listed = self.exact(self._listing_work)
        return self._listed is not None or walking <= reading

    def _pilot(self, meter: Meter) -> float:
        """Forecasts the work of listing, and returns that of the walk."""
        rng, size, found = np.random.default_rng(0), _FIRST_PILOT, list[NDArray[np.float64]]()
        if (log_bound := self._union.log_bound) == -math.inf:
            self._listing_work = 0
            return 0
        while True:
            before, listing, trial_work, meter.fixed = meter.work, 0.0, 0.0, 0.0
            found.clear()
            for walk in self._walks:
                if (share := math.exp(walk.log_bound - log_bound)) > 0:
                    meter.expected, start = 0.0, meter.work
                    found.append(share * walk.trials(size, rng, meter)[WEIGHT])
                    listing += meter.expected * walk.start_count / size
                    trial_work += share * (meter.work - start) / size
            self._listing_work = listing
            hits, mean = sum(map(len, found)), sum(float(x.sum()) for x in found) / size
            if not self._may_walk or (self._options.method != "walk" and listing <= costs.PROBED_ANYWAY_WORK):
                return math.inf
            if hits >= _PILOT_HITS:
                trials = self._trials(mean, sum(float(np.square(x).sum()) for x in found) / size * len(found))
                # A few trials too many cost less than another round.
                self._first_batch = int(min(trials / 2 + meter.fixed / trial_work / 4, CHUNK))
                return trials * trial_work
            if self._options.method != "walk" and listing < (meter.work - before) * _PILOT_GROWTH**2:
                return math.inf
            size *= _PILOT_GROWTH
            if size > _LAST_PILOT or size * trial_work > meter.most:
                return math.inf

    def _trials(self, mean: float, mean_square: float) -> float:
        if self._n is not None:
            return self._n / mean
        gap = self._epsilon * mean
        return threshold(self._options.delta) * (2 * max(0, mean_square - mean**2) + gap) / gap**2

    @cached_property
    def _union(self) -> UnionWalk:
        walks: Any = self._walks
        return UnionWalk(self._parts, walks)

    def exact(self, budget: float) -> ExactAnswers | None:
        if self._listed is not None or self._listing_work > budget:
            return self._listed
        meter = Meter(self._control, _FORECAST_ERROR * max(budget, costs.PROBED_ANYWAY_WORK))
        try:
            if self._n is None:
                return Ranks(sum(walk.count(meter) for walk in self._walks))
            pairs = zip(self._parts, self._walks, strict=True)
            return _Listed(np.concatenate([part.answers(walk.listed(meter)) for part, walk in pairs]))
        except TooMuchWork:
            self._listing_work = meter.work
            return None

    def walk(self, budget: float) -> UnionWalk:
        self._union.first_batch = self._first_batch
        return self._union

    def sketcher(self, budget: float) -> None:
        return None

    def decode(self, answers: Answers) -> Any:
        """The sample's rows."""
        found = []
        for part, walk in zip(self._parts, self._walks, strict=True) if len(answers) else ():
            positions = np.flatnonzero(answers[:, 0] == part.index)
            columns = {key: answers[positions, place] for place, key in enumerate(walk.columns, 1)}
            codes = {key: own.astype(np.int32) for key, own in columns.items() if key >= 0}
            rows = {~key: own for key, own in columns.items() if key < 0}
            found.append(BranchAnswers(part.index, positions, codes, rows))
        return self._query.decode(len(answers), found)


@dataclass(frozen=True, eq=False)
class _Listed:
    answers: Answers

    @property
    def count(self) -> int:
        return len(self.answers)

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        return self.answers[rng.integers(self.count, size=n)]

    def unrank(self, ranks: NDArray[np.int64]) -> Answers:
        return self.answers[ranks]


class _Walk:
    """One branch. `columns` are the variables of its head, and then ~atom for each counted atom."""

    def __init__(self, branch: IndexedBranch, sizes: Sequence[int], hits: float, control: Control) -> None:
        self.control, self.branch, self.sizes, join = control, branch, sizes, branch.join
        counted = [index for index, atom in join.atoms.items() if atom.counted]
        self.columns = (*branch.head, *(~index for index in counted))
        shares = {index: _shares(join, index) for index in join.atoms}
        passing = {index: math.prod(own.values()) for index, own in shares.items()}
        self.root, self.start, applied = _start(join, shares, hits)
        self.start_count = count_of(self.start)
        rest = replace(join, tests=tuple(test for test in join.tests if test not in applied))
        self.search = Search(rest, list(join.atoms), set(), {}, passing, sizes, self.root)
        self.is_possible = self.search.is_connected and self.search.most_partners <= _MOST_PARTNERS
        if not self.is_possible:
            return
        values, placed = self.search.values, set(join.atoms)
        self.absences = [Search(one, list(one.atoms), placed, values, {}, sizes) for one in branch.absences]
        self.witnesses = None
        if uncounted := [index for index in join.atoms if index not in counted]:
            given: Any = {
                v: _Given(v) for v in {*branch.head, *(v for i in counted for v in join.atoms[i].columns)}
            }
            self.witnesses = Search(join, uncounted, set(counted), given, passing, sizes)
            self._given = list(given)
            again = self.witnesses.values
            self.absences_again = [
                Search(one, list(one.atoms), placed, again, {}, sizes) for one in branch.absences
            ]
        self.searches = [*self.absences, *filter(None, [self.witnesses])]
        self.is_possible = all(s.is_connected and s.most_partners <= _MOST_SEARCHED for s in self.searches)
        bound = self.start_count * self.search.most_partners
        self.log_bound, self.nodes = math.log(bound) if bound else -math.inf, len(join.atoms)

    def run(self, n: int, rng: np.random.Generator) -> LiveTrials:
        meter = Meter(self.control)
        probes = self.trials(n, rng, meter)
        return LiveTrials(probes[OWNER], probes[WEIGHT], self._values(probes), meter.work + meter.fixed)

    def trials(self, n: int, rng: np.random.Generator, meter: Meter) -> Probes:
        """Those with X > 0. An answer that m rows of the join give gets 1/m of the weight of each."""
        meter.add(n * costs.PROBE_START_WORK)
        rows = self._started(rng.integers(self.start_count, size=n))
        probes = self.search.one({self.root: rows, OWNER: np.arange(n), WEIGHT: np.ones(n)}, rng, meter)
        before, weight = meter.work, float(probes[WEIGHT].mean()) if len(probes[WEIGHT]) else 0.0
        probes = _unmatched(probes, self.absences, meter)
        meter.expected += (
            (meter.work - before + costs.LISTED_ROW_WORK * len(probes[OWNER]) * bool(self.witnesses))
            * weight
            * self.search.most_partners
        )
        if self.witnesses and (count := len(probes[OWNER])):
            given: Probes = {
                _Given(variable): self.search.values[variable](probes) for variable in self._given
            }
            given |= {~key: probes[~key] for key in self.columns if key < 0}
            ways = np.zeros(count)
            for found in self.witnesses.every({**given, OWNER: np.arange(count)}, meter):
                ways += np.bincount(_unmatched(found, self.absences_again, meter)[OWNER], minlength=count)
            probes[WEIGHT] = probes[WEIGHT] / ways
        return probes

    def count(self, meter: Meter) -> int:
        if self.witnesses:
            return self.listed(meter).count
        return sum(len(probes[self.root]) for probes in self._every(meter))

    def listed(self, meter: Meter) -> Batch:
        """Each answer once."""
        parts, rows = [], 0
        for probes in self._every(meter):
            parts.append(self._values(probes))
            rows += parts[-1].count
            meter.add(parts[-1].count * costs.LISTED_ROW_WORK)
            if rows * costs.BAG_CELL_BYTES * (1 + len(self.columns)) > self.control.free:
                raise TooMuchWork
        columns = [
            np.concatenate([np.empty(0, np.int32), *(p.columns[key] for p in parts)]) for key in self.columns
        ]
        if self.witnesses and rows:
            atoms = self.branch.join.atoms
            columns = sort_columns(
                columns, [self.sizes[k] if k >= 0 else atoms[~k].rows for k in self.columns]
            )
            first = np.flatnonzero(run_starts(columns))
            columns, rows = [column[first] for column in columns], len(first)
        return Batch(dict(zip(self.columns, columns, strict=True)), rows)

    def _every(self, meter: Meter) -> Iterator[Probes]:
        for first in range(0, self.start_count, CHUNK):
            self.control.check()
            rows = self._started(np.arange(first, min(first + CHUNK, self.start_count)))
            meter.add(len(rows) * costs.PROBE_ROW_WORK)
            for probes in self.search.every({self.root: rows}, meter):
                yield _unmatched(probes, self.absences, meter)

    def _started(self, places: NDArray[np.int64]) -> NDArray[np.int64]:
        start = self.start
        return (
            places + start.start
            if isinstance(start, slice)
            else start.take(places).astype(np.int64, copy=False)
        )

    def _values(self, probes: Probes) -> Batch:
        values = self.search.values
        columns = {k: values[k](probes) if k >= 0 else probes[~k].astype(np.int32) for k in self.columns}
        return Batch(columns, len(probes[self.root]))


@dataclass(frozen=True)
class _Given:
    """The column of probes that has a variable's value."""

    variable: int

    def __call__(self, probes: Probes) -> Any:
        return probes[self]


def _unmatched(probes: Probes, absences: Sequence[Search], meter: Meter) -> Probes:
    for absence in absences:
        count = len(next(iter(probes.values())))
        probes = taken(probes, np.flatnonzero(absence.matches(probes, count, meter) == 0), count)
    return probes


def _shares(join: IndexedJoin, index: int) -> dict[RowTest, float]:
    """A guess at the part of the atom's rows that passes each test on it alone."""
    rows, shares = join.atoms[index].rows, {}
    for test in (test for test in join.tests if test.atoms == (index,)):
        if test.count is not None:
            shares[test] = (test.count + 0.5) / (rows + 0.5)
        elif test.work >= costs.PREDICATE_WORK or not rows:
            shares[test] = _GUESSED_SHARE
        else:
            sample = (_SPREAD * rows).astype(np.int64)
            shares[test] = (np.count_nonzero(test.holds({index: sample})) + 0.5) / (_SAMPLED_ROWS + 0.5)
    return shares


_SPREAD = np.arange(_SAMPLED_ROWS) * (5**0.5 - 1) / 2 % 1


def _start(
    join: IndexedJoin, shares: dict[int, dict[RowTest, float]], hits: float
) -> tuple[int, Chosen, list[RowTest]]:
    """The root, its rows to start from, and the tests that those have passed.

    They are all its rows, or a range in the order of one column, or what a scan of either leaves.
    """
    largest = max(atom.rows for atom in join.atoms.values())
    passing = math.prod(share for own in shares.values() for share in own.values())
    passing *= _GUESSED_SHARE ** any(len(test.atoms) > 1 for test in join.tests)
    work_on_all = min(hits / max(passing, 1e-30), largest) * (costs.PROBE_STEP_WORK + costs.PROBE_START_WORK)
    options: list[tuple[float, int, int, int, RowTest | None, list[RowTest]]] = []
    for index, own in shares.items():
        rows = join.atoms[index].rows
        ranged = min((test for test in own if test.rows), key=own.__getitem__, default=None)
        for first in dict.fromkeys([None, ranged]):
            others, left = [test for test in own if test is not first], own[first] if first else 1.0
            cheap = [test for test in others if test.work < costs.PREDICATE_WORK]
            for scanned in ([], cheap, others):
                gather = costs.PROBE_TEST_WORK if first else 0
                kept = left * math.prod(own[test] for test in cheap if scanned)
                work = rows * sum(
                    (left if test in cheap else kept) * (test.work + gather) for test in scanned
                )
                work += costs.ASKING_WORK * (len(scanned) > len(cheap))
                share = left * math.prod(own[test] for test in scanned)
                options.append((work + share * work_on_all, -rows, len(options), index, first, scanned))
    *_, index, first, scanned = min(options)
    start = first.rows() if first and first.rows else slice(0, join.atoms[index].rows)
    return index, passing_rows(scanned, index, start), [*filter(None, [first]), *scanned]
