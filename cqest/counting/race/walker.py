"""A walk as a contender: trials in rounds of batches that do not depend on the threads."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from cqest.counting.problem import Trials, Walk
from cqest.counting.race.schedule import Streams
from cqest.model import costs
from cqest.runtime.control import Control

_FIRST_BATCH = 64
_LARGEST_BATCH = 1 << 18
_BATCHES_A_ROUND = 8
_LEAST_GROWTH = 1 / 6


class Collector(Protocol):
    """Turns trials into an interval, or into a sample."""

    def trials_left(self) -> float:
        """A guess at how many more it needs."""

    def add(self, batches: list[Trials]) -> None: ...


class Walker:
    """Each round is sized by those before it."""

    least_trial_work = 0.0
    """What the collector spends on a trial, however short that is."""

    def __init__(self, walk: Walk, collector: Collector, streams: Streams, control: Control, answers: bool):
        self.walk, self.collector, self.answers = walk, collector, answers
        self.streams, self.control = streams, control
        self.trials, self.work = 0, 0.0
        self._batch, self._batch_work = 0, 0.0
        self._first_batch = max(_FIRST_BATCH, getattr(walk, "first_batch", 0))  # If a pilot has sized it.

    def work_for(self, trials: float) -> float:
        return trials * self._batch_work / self._batch

    def work_left(self) -> float:
        return self.work_for(self._wanted())

    def _wanted(self) -> float:
        return max(self.collector.trials_left(), _LEAST_GROWTH * self.trials)

    def step(self, most_work: float = math.inf) -> None:
        size, count = self._next_round(most_work) if self._batch else (self._first_batch, 2)
        rngs = self.streams.take(count)

        def batch(rng: np.random.Generator) -> Trials:
            return self.walk.run(size, rng, self.answers)

        small = self._batch and self.work_for(size) < costs.THREAD_WORK
        batches = [batch(rng) for rng in rngs] if small else self.control.map(batch, rngs)
        work = max(sum(trials.work for trials in batches), self.least_trial_work * size * count)
        self._batch, self._batch_work = size, max(1.0, work / count)
        self.trials += size * count
        self.work += work
        self.collector.add(batches)

    def _next_round(self, most_work: float) -> tuple[int, int]:
        """The size and number of the batches: for all the trials wanted, or fewer if that is a big step."""
        wanted = min(self._wanted(), most_work / self.work_for(1))
        room = min(8.0, min(costs.BATCH_WORK, self.control.free / costs.TRIAL_STEP_BYTES) / self._batch_work)
        largest = min(_LARGEST_BATCH, self._batch * room)
        size = _FIRST_BATCH * max(1, math.ceil(min(largest, wanted / 2) / _FIRST_BATCH))
        growing = room > 2 and size < _LARGEST_BATCH
        return size, 2 if growing else 2 * max(1, int(min(_BATCHES_A_ROUND, wanted / size) / 2))
