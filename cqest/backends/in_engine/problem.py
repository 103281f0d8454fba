"""A query inside an engine, as a `Problem` for the race."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cqest.backends.in_engine.branch import TOO_MANY, RankedBranch, Ranks, RowCounts, as_ranks
from cqest.backends.in_engine.interface import SqlEngine
from cqest.backends.in_engine.plan import EnginePlan, plan_query
from cqest.backends.in_engine.trials import BITS
from cqest.counting.problem import Answers, Trials
from cqest.encoding.columns import take
from cqest.model import costs
from cqest.model.errors import LimitError
from cqest.model.query import Query

_WORD = 62
_FEWEST_TRIALS, _MOST_TRIALS = 8 * BITS, 1 << 19
_GROWTH = 4


class RankSpace:
    """The ranks of some branches, one after another. If all are exact, this is an `ExactAnswers`.

    An answer is the space's `label` and then its rank, in words of 62 bits.
    """

    def __init__(self, branches: Sequence[RankedBranch], label: int) -> None:
        self.branches, self.label = branches, label
        self.count = sum(branch.size for branch in branches)

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        return self.unrank(self.random_ranks(n, rng))

    def unrank(self, ranks: Ranks) -> Answers:
        if not all(branch.has_ranks for branch in self.branches):
            raise LimitError(TOO_MANY)
        words = [(ranks >> shift & (1 << _WORD) - 1).astype(np.int64) for shift in (_WORD, 0)]
        return np.column_stack([np.full(len(ranks), self.label), *words])

    def random_ranks(self, n: int, rng: np.random.Generator) -> Ranks:
        if self.count < 1 << _WORD:
            return rng.integers(self.count, size=n)
        bits, ranks = self.count.bit_length(), as_ranks([], self.count)
        while len(ranks) < n:
            drawn = np.zeros(2 * n, object)
            for done in range(0, bits, _WORD):
                drawn |= rng.integers(1 << min(_WORD, bits - done), size=2 * n).astype(object) << done
            ranks = np.concatenate([ranks, drawn[drawn < self.count]])
        return ranks[:n]

    def ranks_of(self, answers: Answers) -> Ranks:
        low = answers[:, 2]
        return low if self.count < 1 << _WORD else answers[:, 1].astype(object) << _WORD | low.astype(object)

    def split(self, ranks: Ranks) -> Iterator[tuple[RankedBranch, NDArray[np.intp], Ranks]]:
        """Each branch that has some of the ranks, their positions, and its own ranks for them."""
        start = 0
        for branch in self.branches:
            positions = np.flatnonzero((ranks >= start) & (ranks < start + branch.size))
            if len(positions):
                own = ranks[positions] - start
                yield branch, positions, own.astype(np.int64) if branch.size < 1 << _WORD else own
            start += branch.size


class RankWalk:
    """A trial draws a uniform rank. A statement makes many trials at once, which later batches use up.

    So its batches must run one after another.
    """

    nodes = 1

    def __init__(self, space: RankSpace, first_trials: float, scan_work: float) -> None:
        self.log_bound = math.log(space.count) if space.count else -math.inf
        self._space, self._scan_work = space, scan_work
        self._next = math.ceil(min(_MOST_TRIALS, max(_FEWEST_TRIALS, first_trials)))
        self._ranks, self._weights = as_ranks([], space.count), np.empty(0)
        self._trial_work = 0.0

    def run(self, n: int, rng: np.random.Generator, answers: bool) -> Trials:
        while len(self._weights) < n:
            self._make_trials(rng, answers)
        ranks, self._ranks = np.split(self._ranks, [n])
        weights, self._weights = np.split(self._weights, [n])
        return Trials(weights, self._space.unrank(ranks) if answers else None, n * self._trial_work)

    def _make_trials(self, rng: np.random.Generator, answers: bool) -> None:
        """A sample asks whether a rank is an answer's. A count takes the mean of that over its root value."""
        ranks, weights = self._space.random_ranks(self._next, rng), np.empty(self._next)
        for branch, positions, own in self._space.split(ranks):
            weights[positions] = branch.taken_up(own) if answers else branch.shares(own)
        self._ranks = np.concatenate([self._ranks, ranks])
        self._weights = np.concatenate([self._weights, weights])
        self._trial_work = self._scan_work / self._next + costs.ENGINE_TRIAL_WORK
        self._next = min(_MOST_TRIALS, _GROWTH * self._next)


class EngineProblem:
    """`as_written` gives the query as one atom, which the engine runs where no sum gives the exact count.

    The walk's first statement makes about `first_trials` trials. The race must have one thread.
    """

    def __init__(
        self, engine: SqlEngine, query: Query, as_written: Callable[[], Query], first_trials: float = 0
    ) -> None:
        self.engine, self._as_written, self._first_trials = engine, as_written, first_trials
        self.rows = RowCounts(engine)
        self._given = query
        self.runs_as_written = False

    @property
    def query(self) -> Query:
        return self._planned[0]

    @property
    def plans(self) -> list[EnginePlan]:
        return self._planned[1]

    @property
    def is_cheap_to_run(self) -> bool:
        """Whether running the join costs about as little as the scans of a first round of trials."""
        return self._exact_work <= 2 * self._scan_work

    @property
    def is_summed(self) -> bool:
        """Whether the sum over the tree is the count."""
        return self._exact or not self._space.count

    def exact(self, budget: float) -> RankSpace | None:
        if self._exact or (budget < math.inf and self.is_summed):
            return self._space
        if budget == math.inf or self.is_cheap_to_run or self._exact_work <= budget:
            return self._whole_space
        return None

    def walk(self, budget: float) -> RankWalk:
        return self._walk

    def sketcher(self, budget: float) -> None:
        return None

    def decode(self, answers: Answers) -> pa.Table:
        """The rows that the answers stand for."""
        tables, positions = [], []
        for label in np.unique(answers[:, :1]):
            space, own = self._whole_space if label else self._space, np.flatnonzero(answers[:, 0] == label)
            for branch, places, ranks in space.split(space.ranks_of(answers[own])):
                tables.append(branch.rows(ranks))
                positions.append(own[places])
        if len(tables) < 2:
            return tables[0] if tables else self.engine.schema.empty_table()
        order = np.argsort(np.concatenate(positions))
        columns = [take(column, order) for column in pa.concat_tables(tables).columns]
        return pa.Table.from_arrays(columns, schema=self.engine.schema)

    @cached_property
    def _planned(self) -> tuple[Query, list[EnginePlan]]:
        plans = plan_query(self._given, self.engine.dialect, self.rows)
        return self.whole if plans is None else (self._given, plans)

    @cached_property
    def _exact(self) -> bool:
        return all(plan.exact for plan in self.plans)

    @cached_property
    def whole(self) -> tuple[Query, list[EnginePlan]]:
        self.runs_as_written = True
        query = self._as_written()
        plans = plan_query(query, self.engine.dialect, self.rows)
        assert plans is not None
        return query, plans

    @cached_property
    def _space(self) -> RankSpace:
        return self._ranked(self.plans, 0)

    @cached_property
    def _whole_space(self) -> RankSpace:
        query, plans = self.whole
        space = self._ranked(plans, 1)
        # The race applies `self.query.after_limit`, though the engine has skipped the OFFSET already.
        space.count = query.after_limit(space.count) + self.query.offset
        return space

    @cached_property
    def _walk(self) -> RankWalk:
        return RankWalk(self._space, self._first_trials, 0 if self._exact else self._scan_work)

    @cached_property
    def _scan_work(self) -> float:
        atoms = [atom for plan in self.plans for atom in (*plan.branch.atoms, *plan.branch.absent)]
        return costs.ENGINE_ROW_WORK * sum(map(self.rows, atoms))

    @cached_property
    def _exact_work(self) -> float:
        return self._scan_work + costs.ENGINE_JOINED_WORK * sum(b.joined for b in self._space.branches)

    def _ranked(self, plans: Sequence[EnginePlan], label: int) -> RankSpace:
        types = [type_ for _, type_ in self.query.columns]
        return RankSpace([RankedBranch(self.engine, plan, self.rows, types) for plan in plans], label)
