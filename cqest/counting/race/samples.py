"""A sample as the goal of the race."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from cqest.counting.exact.runs import RANKABLE
from cqest.counting.problem import Answers, ExactAnswers, Problem, Sketcher, Trials, Walk
from cqest.counting.race import schedule
from cqest.counting.race.driver import Contender, race
from cqest.counting.race.schedule import Streams
from cqest.counting.race.steered import Aim, Steered
from cqest.counting.race.walker import Walker
from cqest.model import costs
from cqest.model.errors import warn
from cqest.model.options import Options
from cqest.runtime.control import Control

_FPRAS_DISTANCE, _FPRAS_DELTA = 0.01, 0.05
"""The FPRAS's samples are within this distance of uniform, except with this probability."""

_ROUGH_GAP = 0.25
_FIRST_CHUNK, _CHUNK_BYTES = 1 << 10, 1 << 22


def sample(problem: Problem, n: int, options: Options, control: Control, *, replace: bool = True) -> Answers:
    """n answers. There are fewer only if the problem has none, or has fewer and `replace` is false."""
    if replace:
        control.reserve(costs.ANSWER_BYTES * n, f"a sample of {n:,} answers")
    goal = _Sample(n, options, control, replace)
    if n:
        race(problem, goal, options.method, control)
    return np.concatenate(goal.parts)[:n] if goal.parts else np.empty((0, 0), np.int64)


class _Sample:
    """The `Goal`."""

    def __init__(self, n: int, options: Options, control: Control, replace: bool):
        self.n, self.method, self.control, self.replace = n, options.method, control, replace
        self.first_budget = schedule.FIRST_BUDGET + costs.ANSWER_WORK * min(n, 10**6)
        self.streams = Streams(options.seed)
        self.rng = self.streams.take(1)[0]
        self.parts: list[Answers] = []
        self.found = 0
        self._account = control.hold(0, f"a sample of {n:,} answers")
        self._started = False

    @property
    def done(self) -> bool:
        return self.found >= self.n

    @property
    def stalls_up_to(self) -> float | None:
        if not self.replace:
            return self.n / (1 - 4 * _FPRAS_DISTANCE)  # A steered walk may never reach the last few.
        return 0 if self._started and not self.found else None

    def finish_with(self, listing: ExactAnswers | None) -> None:
        if listing is None:
            return
        if not self.replace:  # The listing may name an answer otherwise than the walk did.
            self.parts, self.found = [], 0
        if not self.replace and listing.count < RANKABLE:
            size = min(self.n, listing.count)
            self.control.reserve(costs.ANSWER_BYTES * size, f"a sample of {size:,} answers")
            if size:
                ranks = self.rng.choice(listing.count, size, replace=False)
                self.keep(self._in_chunks(size, lambda first, end: listing.unrank(ranks[first:end])))
            return
        while listing.count and self.found < self.n:
            self.keep(
                self._in_chunks(self.n - self.found, lambda first, end: listing.draw(end - first, self.rng))
            )

    def walker(self, walk: Walk) -> Contender:
        self._started = True
        return Walker(walk, _Acceptor(self), self.streams, self.control, answers=True)

    def fpras(self, sketcher: Sketcher, budget: float) -> Contender | None:
        fpras = _SteeredSample(self, sketcher)
        return fpras if fpras.freeze(budget) else None

    def keep(self, answers: Answers) -> None:
        self.parts.append(answers)
        self.found += len(answers)
        self._reserve(max(self.found, self.n) if self.replace else self.found, answers)
        if not self.replace and len(answers):
            found = np.concatenate(self.parts)
            order = np.lexsort(found.T)  # Stable, so the first of equal answers stays.
            first = np.concatenate(([True], (found[order[1:]] != found[order[:-1]]).any(axis=1)))
            self.parts = [found[np.sort(order[first])]]
            self.found = len(self.parts[0])
        self.control.report(f"{min(self.found, self.n):,} of {self.n:,} answers")

    def _reserve(self, count: int, like: Answers) -> None:
        """Answers are held in parts, then in one array, and then as the codes to decode."""
        self._account.resize(count * (costs.ANSWER_BYTES + 2.5 * like[:1].nbytes))

    def _in_chunks(self, count: int, make: Callable[[int, int], Answers]) -> Answers:
        """`make(first, end)` for all of range(count). A small chunk comes first, and shows the width."""
        chunks = [make(0, min(count, _FIRST_CHUNK))]
        self._reserve(count, chunks[0])
        step = max(_FIRST_CHUNK, _CHUNK_BYTES // max(1, chunks[0][:1].nbytes))
        chunks += [make(first, min(count, first + step)) for first in range(_FIRST_CHUNK, count, step)]
        return np.concatenate(chunks)


class _Acceptor:
    """The `Collector` that accepts each trial with probability X."""

    def __init__(self, goal: _Sample):
        self.goal = goal
        self._trials = self._gained = 0

    def trials_left(self) -> float:
        return 1.1 * (self.goal.n - self.goal.found) * (self._trials + 1) / (self._gained + 1)

    def add(self, batches: list[Trials]) -> None:
        goal, before, accepted = self.goal, self.goal.found, []
        for trials in batches:
            assert trials.answers is not None
            accepted.append(trials.answers[goal.rng.random(len(trials.weights)) < trials.weights])
            self._trials += len(trials.weights)
        goal.keep(np.concatenate(accepted))
        self._gained += goal.found - before


class _SteeredSample(Steered):
    """Certifies a sketch first. The trials that chose it would be biased, so the sample takes new ones."""

    def __init__(self, goal: _Sample, sketcher: Sketcher):
        super().__init__(sketcher, _FPRAS_DELTA, 1.0, True, goal.streams, goal.control)
        self.goal, self.aim = goal, Aim(_ROUGH_GAP, _FPRAS_DISTANCE)
        self._sampler: Contender | None = None

    @property
    def work(self) -> float:
        return super().work + (self._sampler.work if self._sampler else 0.0)

    def work_left(self) -> float:
        if self._sampler is not None:
            return self._sampler.work_left()
        return super().work_left() + self.work_for(2 * (self.goal.n - self.goal.found))

    def step(self, most_work: float = math.inf) -> None:
        if self.exact_count == 0:
            self.goal.n = 0
        elif self._sampler is not None:
            self._sampler.step(most_work)
        elif self.missed_share() > _FPRAS_DISTANCE:
            super().step(most_work)
        else:
            if self.goal.method == "auto":
                warn(
                    "the walk is too slow here, so the FPRAS draws the rest of this sample: with probability "
                    f"{1 - _FPRAS_DELTA:g}, each draw is within {_FPRAS_DISTANCE:g} of uniform in total "
                    "variation; method='walk' or 'exact' draws exactly uniformly"
                )
            self._sampler = self.goal.walker(self.walk)
            self._sampler.step(most_work)
