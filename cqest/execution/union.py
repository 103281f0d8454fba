"""Walks, listings and sketches of a whole query, from those of its branches.

An answer belongs to the first branch of its group that has it, as in Karp and Luby's union estimator.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.logs import log_sum
from cqest.arrays.types import Floats, Offsets
from cqest.counting.problem import Answers, Audit, ExactAnswers, Sketch, Sketcher, Trials, Weighed
from cqest.execution.automaton import TableAutomaton
from cqest.execution.bag_walk import BagWalk
from cqest.execution.membership import Membership
from cqest.execution.ranges import RangeAnswers, RangeWalk
from cqest.execution.tree_walk import TreeWalk
from cqest.model import costs
from cqest.relations.table import Batch
from cqest.runtime.control import Control

_FIRST_TESTS, _MOST_TESTS = 1 << 10, 1 << 16


@dataclass(frozen=True, eq=False)
class UnionBranch:
    """A branch in its query. Its answers are `width` integers: `index`, then the codes of `columns`.

    `columns` starts with the head. `earlier` are the branches whose answers it must not repeat, and
    `membership` tests for its own answers, if it has any and a later branch needs that.
    """

    index: int
    columns: tuple[int, ...]
    width: int
    earlier: tuple[UnionBranch, ...]
    membership: Membership | None

    def answers(self, values: Batch) -> Answers:
        answers = np.zeros((values.count, self.width), np.int64)
        answers[:, 0] = self.index
        for place, variable in enumerate(self.columns if values.count else (), 1):
            answers[:, place] = values.columns[variable]
        return answers

    def owns(self, values: Batch) -> tuple[Offsets, float]:
        """The places of the answers that no earlier branch has, and the work to find them."""
        places, work = np.arange(values.count), 0.0
        for other in self.earlier:
            if len(places) and other.membership:
                codes = values.take(places)[self.columns]
                theirs = Batch(dict(zip(other.columns, codes, strict=True)), len(places))
                taken, testing = other.membership.test(theirs)
                for variable, column in zip(other.columns, codes, strict=True):
                    taken &= theirs.columns[variable] == column  # A head may repeat a variable.
                places, work = places[~taken], work + testing
        return places, work

    @property
    def owning_work(self) -> float:
        """A first guess at the work for one answer."""
        return sum(other.membership.work for other in self.earlier if other.membership)


def _by_share(logs: Sequence[float], n: int, rng: np.random.Generator) -> NDArray[np.int64]:
    if len(logs) == 1:
        return np.zeros(n, np.int64)
    shares = np.exp(np.array(logs) - max(logs))
    return rng.choice(len(logs), n, p=shares / shares.sum())


def _gather(
    parts: Sequence[UnionBranch], chosen: NDArray, answers_of: Callable[[int, Offsets], Answers]
) -> Answers:
    """Each place's answer, from the part chosen for it."""
    answers = np.zeros((len(chosen), parts[0].width), np.int64)
    for index in range(len(parts)):
        places = np.flatnonzero(chosen == index)
        if len(places):
            answers[places] = answers_of(index, places)
    return answers


class UnionWalk:
    """Picks a branch by its U, walks it, and keeps X if the branch owns the answer."""

    first_batch = 0

    def __init__(self, parts: Sequence[UnionBranch], walks: Sequence[BagWalk | TreeWalk | RangeWalk]):
        self.parts, self.walks = parts, walks
        self.log_bound = log_sum(np.array([walk.log_bound for walk in walks]))
        self.nodes = 1 + max(walk.nodes for walk in walks)

    def run(self, n: int, rng: np.random.Generator, answers: bool) -> Trials:
        chosen = _by_share([walk.log_bound for walk in self.walks], n, rng)
        weights, work = np.zeros(n), 0.0
        found = np.zeros((n, self.parts[0].width), np.int64) if answers else None
        for index, (part, walk) in enumerate(zip(self.parts, self.walks, strict=True)):
            places = np.flatnonzero(chosen == index)
            if len(places):
                outcome = walk.run(len(places), rng)
                places, (owned, owning) = places[outcome.places], part.owns(outcome.values)
                weights[places[owned]] = outcome.weights[owned]
                work += outcome.work + owning
                if found is not None:
                    found[places] = part.answers(outcome.values)
        return Trials(weights, found, work)


class UnionAnswers:
    """The branches' answers one after another. Of a branch that follows others, the owned ones are listed."""

    def __init__(
        self,
        parts: Sequence[UnionBranch],
        listings: Sequence[tuple[ExactAnswers, TableAutomaton | RangeAnswers]],
        owned: Sequence[Offsets | None],
    ):
        self.parts, self.listings, self._owned = parts, listings, owned
        self._counts = [
            listing.count if ranks is None else len(ranks)
            for (listing, _), ranks in zip(listings, owned, strict=True)
        ]
        self.count = sum(self._counts)

    @classmethod
    def within(
        cls,
        budget: float,
        control: Control,
        parts: Sequence[UnionBranch],
        listings: Sequence[tuple[ExactAnswers, TableAutomaton | RangeAnswers]],
    ) -> UnionAnswers | None:
        """None if dropping the repeats is likely to cost more than the budget, or turns out to."""
        pairs = list(zip(parts, listings, strict=True))
        budget *= costs.ORDERED_SEARCH_SPEEDUP
        if sum(min(listing.count, 2**100) * part.owning_work for part, (listing, _) in pairs) > budget:
            return None
        owned: list[Offsets | None] = []
        for part, (listing, tree) in pairs:
            if not part.earlier:
                owned.append(None)
                continue
            control.reserve(costs.RANK_BYTES * listing.count, "the answers of a branch of the union")
            ranks, done = [np.empty(0, np.int64)], 0
            while done < listing.count:
                some = np.arange(done, min(done + _FIRST_TESTS + min(8 * done, _MOST_TESTS), listing.count))
                places, work = part.owns(tree.values(listing.unrank(some)))
                ranks.append(some[places])
                done, budget = done + len(some), budget - work
                if work * (listing.count - done) / len(some) > budget:
                    return None
            owned.append(np.concatenate(ranks))
        return cls(parts, listings, owned)

    def _unrank(self, index: int, ranks: Offsets) -> Answers:
        (listing, tree), owned = self.listings[index], self._owned[index]
        return self.parts[index].answers(
            tree.values(listing.unrank(ranks if owned is None else owned[ranks]))
        )

    def unrank(self, ranks: NDArray[np.int64]) -> Answers:
        starts = np.cumsum([0, *self._counts])
        chosen = np.searchsorted(starts, ranks, side="right") - 1
        return _gather(
            self.parts, chosen, lambda index, places: self._unrank(index, ranks[places] - starts[index])
        )

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        def draw_from(index: int, places: Offsets) -> Answers:
            listing, tree = self.listings[index]
            if self._owned[index] is not None:
                return self._unrank(index, rng.integers(self._counts[index], size=len(places)))
            return self.parts[index].answers(tree.values(listing.draw(len(places), rng)))

        logs = [math.log(count) if count else -math.inf for count in self._counts]
        return _gather(self.parts, _by_share(logs, n, rng), draw_from)


class UnionSketcher:
    def __init__(self, parts: Sequence[UnionBranch], sketchers: Sequence[tuple[Sketcher, TableAutomaton]]):
        self.parts, self.sketchers = parts, sketchers
        self.nodes = max(sketcher.nodes for sketcher, _ in sketchers)

    def freeze(self, alpha: float, guided: bool, rng: np.random.Generator, budget: float) -> Sketch | None:
        sketches = []
        for sketcher, tree in self.sketchers:
            if (sketch := sketcher.freeze(alpha, guided, rng, budget)) is None:
                return None
            sketches.append((sketch, tree))
        return _UnionSketch(self.parts, sketches)


class _UnionSketch:
    """A trial picks a branch by its sketch's count, and an audit takes them all (docs/steering.md)."""

    def __init__(self, parts: Sequence[UnionBranch], sketches: Sequence[tuple[Sketch, TableAutomaton]]):
        self.parts, self.sketches = parts, sketches
        self._logs = [sketch.log_count for sketch, _ in sketches]
        self.log_count, self.work = log_sum(np.array(self._logs)), sum(sketch.work for sketch, _ in sketches)
        self.exact_count = self._if_certain([sketch.exact_count for sketch, _ in sketches])

    def walk(self, n: int, rng: np.random.Generator, answers: bool) -> Weighed:
        chosen, logs, work = _by_share(self._logs, n, rng), np.empty(n), 0.0
        found = np.zeros((n, self.parts[0].width), np.int64) if answers else None
        for index, (part, (sketch, tree)) in enumerate(zip(self.parts, self.sketches, strict=True)):
            places = np.flatnonzero(chosen == index)
            if len(places):
                trials = sketch.walk(len(places), rng, answers or bool(part.earlier))
                logs[places], owning = self._in_union(index, trials)
                work += trials.work + owning
                if found is not None and trials.answers is not None:
                    found[places] = part.answers(tree.values(trials.answers))
        return Weighed(logs, found, work)

    def audit(self, alpha: float, draws: int, rng: np.random.Generator) -> Audit:
        audits = [sketch.audit(alpha, draws, rng) for sketch, _ in self.sketches]
        logs, owning = zip(*map(self._in_union, range(len(audits)), audits), strict=True)
        work = sum(owning) + sum(audit.work for audit in audits)
        shares = np.concatenate([audit.log_shares for audit in audits])
        return Audit(
            np.concatenate(logs), None, work, shares, self._if_certain([a.exact_count for a in audits])
        )

    def _in_union(self, index: int, found: Weighed) -> tuple[Floats, float]:
        """ln ω over the chance of the branch, or -inf where it does not own the answer; and the work."""
        part, own = self.parts[index], self._logs[index]
        logs = found.log_weights + (self.log_count - own if own > -math.inf else math.inf)
        if not part.earlier or found.answers is None or not len(logs):
            return logs, 0.0
        owned, work = part.owns(self.sketches[index][1].values(found.answers))
        return np.where(np.isin(np.arange(len(logs)), owned), logs, -np.inf), work

    def _if_certain(self, counts: Sequence[int | None]) -> int | None:
        certain = all(c == 0 or (c and not part.earlier) for c, part in zip(counts, self.parts, strict=True))
        return sum(count or 0 for count in counts) if certain else None
