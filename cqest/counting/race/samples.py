"""Sampling a `Problem` by the method asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np

from cqest.counting.problem import Answers, Listing, Problem, Sketcher
from cqest.counting.race import schedule
from cqest.counting.race.schedule import Rounds, Streams, affordable_alpha, if_it_fits, sketch_runs
from cqest.counting.runs import RANKABLE
from cqest.model.errors import LimitError, UnsupportedError, warn
from cqest.model.options import Options
from cqest.runtime.control import Control, OutOfTime

_LEAST_ALPHA_A_NODE = 40
"""Puts a draw within 0.05 of uniform in total variation, for a union too."""

_FEWEST_SKETCHES = 4
_ANSWER_WORK = 100
_ANSWER_BYTES = 64
_FIRST_CHUNK, _CHUNK_BYTES = 1 << 10, 1 << 22
_PATIENCE = 12


def sample(problem: Problem, n: int, options: Options, control: Control, *, replace: bool = True) -> Answers:
    """n answers. There are fewer only if the problem has none, or has fewer and `replace` is false."""
    if replace:
        control.reserve(_ANSWER_BYTES * n, f"a sample of {n:,} answers")
    sampler = _Sampler(problem, n, options, control, replace)
    if n:
        sampler.run()
    return np.concatenate(sampler.parts)[:n] if sampler.parts else np.empty((0, 0), np.int64)


class _Sampler:
    def __init__(self, problem: Problem, n: int, options: Options, control: Control, replace: bool):
        self.problem, self.n, self.method, self.control = problem, n, options.method, control
        self.replace = replace
        self.streams = Streams(options.seed)
        self.rng = self.streams.take(1)[0]
        self.parts: list[Answers] = []
        self.found = 0

    def run(self) -> None:
        if self.method == "exact":
            listing = self.problem.listing(math.inf)
            if listing is None:
                raise UnsupportedError("there is no exact method here; use method='auto'")
            self._from_listing(listing)
            return
        sketcher = self.problem.sketcher(math.inf) if self.method == "fpras" else None
        if self.method == "fpras" and sketcher is None:
            raise UnsupportedError("method='fpras' does not apply here; use method='auto'")
        rounds, walked, may_sketch = None, 0.0, self.method == "auto"
        first_budget = schedule.FIRST_BUDGET + _ANSWER_WORK * min(self.n, 10**6)
        for level, budget in enumerate(schedule.budgets(first_budget)):
            self.control.check()
            # A forced method still needs the listing to know that there are no more answers to find.
            needed = self.method == "auto" or not self.replace or (level and not self.found)
            listing = if_it_fits(self.problem.listing, budget) if needed else None
            if listing and (self.method == "auto" or listing.count <= (0 if self.replace else self.n)):
                self._from_listing(listing)
                return
            walk = self.problem.walk(budget)
            if walk.log_bound == -math.inf:
                return
            if sketcher is not None:
                try:
                    self._from_sketches(sketcher, budget)
                except LimitError as error:
                    if self.method == "fpras" or isinstance(error, OutOfTime):
                        raise
                    sketcher = None
            else:
                if rounds is None or walk.log_bound < rounds.walk.log_bound:
                    rounds = Rounds(walk, self.streams, self.control, answers=True)
                walked += self._from_walk(rounds, budget)
            if self.found >= self.n:
                return
            if may_sketch:
                sketcher = if_it_fits(partial(self._cheaper_sketcher, walked=walked), budget)
                may_sketch = sketcher is None

    def _keep(self, answers: Answers) -> None:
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
        self.control.reserve(
            count * (_ANSWER_BYTES + 2.5 * like[:1].nbytes), f"a sample of {count:,} answers"
        )

    def _in_chunks(self, count: int, make: Callable[[int, int], Answers]) -> Answers:
        """`make(first, end)` for all of range(count). A small chunk comes first, and shows the width."""
        chunks = [make(0, min(count, _FIRST_CHUNK))]
        self._reserve(count, chunks[0])
        step = max(_FIRST_CHUNK, _CHUNK_BYTES // max(1, chunks[0][:1].nbytes))
        chunks += [make(first, min(count, first + step)) for first in range(_FIRST_CHUNK, count, step)]
        return np.concatenate(chunks)

    def _from_listing(self, listing: Listing) -> None:
        if not self.replace and listing.count < RANKABLE:
            size = min(self.n + self.found, listing.count)
            self.control.reserve(_ANSWER_BYTES * size, f"a sample of {size:,} answers")
            if size:
                ranks = self.rng.choice(listing.count, size, replace=False)
                self._keep(self._in_chunks(size, lambda first, end: listing.unrank(ranks[first:end])))
            return
        while listing.count and self.found < self.n:
            self._keep(
                self._in_chunks(self.n - self.found, lambda first, end: listing.draw(end - first, self.rng))
            )

    def _from_walk(self, rounds: Rounds, budget: float) -> float:
        """Accept each trial with probability X, for about `budget` of work. Returns the work done."""
        before, found, trials_before = rounds.work, self.found, rounds.trials
        while self.found < self.n:
            self.control.check()
            first = not rounds.trials
            rate = (self.found - found + 1) / (rounds.trials - trials_before + 1)
            left = 1.1 * (self.n - self.found) / rate
            spent = rounds.work - before
            if not first and spent >= budget and spent + rounds.work_for(left) > _PATIENCE * budget:
                break
            accepted = []
            for trials in rounds.run(left):
                assert trials.answers is not None
                accepted.append(trials.answers[self.rng.random(len(trials.weights)) < trials.weights])
            self._keep(np.concatenate(accepted))
            if first:
                budget = max(budget, 3 * rounds.work)
        return rounds.work - before

    def _alpha(self, sketcher: Sketcher) -> tuple[float, int]:
        """Each sketch's alpha and its draws. Draws from one sketch are correlated, so it gives few."""
        nodes = max(1, sketcher.nodes)
        alpha = affordable_alpha(sketcher, nodes * self.n / _FEWEST_SKETCHES, _LEAST_ALPHA_A_NODE * nodes)
        return alpha, math.ceil(min(alpha / nodes, self.n / _FEWEST_SKETCHES))

    def _cheaper_sketcher(self, budget: float, walked: float) -> Sketcher | None:
        sketcher = self.problem.sketcher(budget)
        if sketcher is None:
            return None
        alpha, draws = self._alpha(sketcher)
        if walked < sketcher.predicted_work(alpha) * math.ceil((self.n - self.found) / draws):
            return None
        warn(
            "the walk is too slow here, so the FPRAS draws the rest of this sample: each answer is within "
            "0.05 of uniform in total variation; method='walk' or 'exact' draws exactly uniformly"
        )
        return sketcher

    def _from_sketches(self, sketcher: Sketcher, budget: float) -> None:
        alpha, draws = self._alpha(sketcher)

        def draw(rng: np.random.Generator) -> Answers | None:
            sketch = sketcher.run(alpha, rng, True)
            return sketch.draw(draws, rng) if sketch.log_count > -math.inf else None

        runs = math.ceil(budget / max(schedule.FIRST_BUDGET / 16, sketcher.predicted_work(alpha)))
        for answers in islice(sketch_runs(draw, self.streams, self.control), max(_FEWEST_SKETCHES, runs)):
            if answers is not None:
                self._keep(answers)
            if self.found >= self.n:
                break
