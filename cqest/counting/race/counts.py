"""Counting a `Problem` by the method asked for."""

from __future__ import annotations

import math
from copy import copy

from cqest.counting.intervals import BettingInterval, CatoniInterval, threshold
from cqest.counting.problem import Problem, Sketcher, Walk
from cqest.counting.race import schedule
from cqest.counting.race.schedule import Rounds, Streams, affordable_alpha, if_it_fits, sketch_runs
from cqest.counting.race.verdict import FINEST_GAP, Verdict, Window, exact_estimate
from cqest.model.errors import LimitError, UnsupportedError, warn
from cqest.model.estimate import Estimate
from cqest.model.options import Options
from cqest.runtime.control import Control, OutOfTime

_WALK_SHARE_OF_DELTA = 0.6
_PLANNED_RUNS = 8
_LEAST_ALPHA_A_NODE = 6
_PATIENCE = 12
"""A walk that should finish within this many budgets is left to finish."""


def count(
    problem: Problem, options: Options, control: Control, *, limit: int | None = None, offset: int = 0
) -> Estimate:
    """min(limit, max(0, N - offset)), to within epsilon with probability 1 - delta."""
    race = _Race(problem, options, control, Window(limit, offset))
    try:
        certain = race.run()
    except LimitError as error:
        if race.verdict is None or race.verdict.mean is None:
            raise
        if not race.verdict.converged:
            warn(f"the count stopped at the wider interval {race.verdict.describe()}: {error}")
        return race.verdict.estimate()
    if certain is not None:
        return exact_estimate(race.window(certain), race.method, options, control)
    assert race.verdict is not None
    if not race.verdict.converged:
        warn(
            f"the trials contradict their own interval {race.verdict.describe()}, which happens with "
            f"probability at most delta={options.delta:g}; count again with another seed"
        )
    return race.verdict.estimate()


class _Race:
    def __init__(self, problem: Problem, options: Options, control: Control, window: Window):
        self.problem, self.options, self.control, self.window = problem, options, control, window
        self.streams = Streams(options.seed)
        self.verdict: Verdict | None = None
        self.method = "exact" if options.method == "auto" else options.method
        # Split before the first trial, as every look at an interval spends its delta.
        self.walk_share = _WALK_SHARE_OF_DELTA if options.method == "auto" else 1.0
        self.sketch_share = 1 - _WALK_SHARE_OF_DELTA if options.method == "auto" else 1.0
        self.sketch_threshold = threshold(options.delta, self.sketch_share)

    def run(self) -> int | None:
        """The count if it is certain. Otherwise None, and `verdict` is finished."""
        if self.options.method == "exact" or self.options.epsilon == 0:
            self.control.report("counting exactly")
            listing = self.problem.listing(math.inf)
            if listing is None:
                raise UnsupportedError("there is no exact method here; use method='auto' with epsilon > 0")
            return listing.count
        if self.options.method == "fpras":
            sketcher = self.problem.sketcher(math.inf)
            if sketcher is None:
                raise UnsupportedError("method='fpras' does not apply here; use method='auto'")
            log_bound = self.problem.walk(schedule.FIRST_BUDGET).log_bound
            if log_bound == -math.inf:
                return 0
            return self._sketch(sketcher, self._verdict(log_bound))
        return self._escalate()

    def _verdict(self, log_bound: float) -> Verdict:
        if self.verdict is None:
            self.verdict = Verdict(log_bound, self.window, self.options, self.control)
        return self.verdict

    def _escalate(self) -> int | None:
        racing = may_sketch = self.options.method == "auto"
        interval = BettingInterval(self.options.delta, max(self.options.epsilon, FINEST_GAP), self.walk_share)
        rounds, walked = None, 0.0
        for budget in schedule.budgets(schedule.FIRST_BUDGET):
            self.control.check()
            if 2 * budget < walked:
                continue
            listing = if_it_fits(self.problem.listing, budget) if racing else None
            if listing is not None:
                return listing.count
            walk = self.problem.walk(budget)
            if walk.log_bound == -math.inf:
                return 0
            if rounds is None or walk.log_bound < rounds.walk.log_bound:
                rounds = self._start(walk, interval)
            verdict = self._verdict(walk.log_bound)
            walked += self._walk(rounds, interval, verdict, budget)
            if verdict.finished:
                return None
            sketcher = if_it_fits(self.problem.sketcher, budget) if may_sketch else None
            if sketcher is None:
                continue
            try:
                cost = self._sketch_work(sketcher, verdict)
                hopeless = rounds.work_for(interval.trials_left()) > 2 * cost and 16 * walked >= cost
                if walked >= cost or hopeless:
                    self.method = "fpras"
                    return self._sketch(sketcher, verdict)
            except OutOfTime:
                raise
            except LimitError:  # Its share of delta is spent, so the FPRAS does not come back.
                self.method, may_sketch = "exact", False
        raise AssertionError("budgets never end")

    def _start(self, walk: Walk, interval: BettingInterval) -> Rounds:
        interval.use_bound(walk.log_bound)
        return Rounds(walk, self.streams, self.control, answers=False)

    def _walk(self, rounds: Rounds, interval: BettingInterval, verdict: Verdict, budget: float) -> float:
        """Walk for about `budget`, or to the end if that is near. Returns the work done."""
        before = rounds.work
        while not verdict.finished:
            self.control.check()
            first = not rounds.trials
            for trials in rounds.run(max(interval.trials_left(), rounds.trials / 6)):
                interval.add(trials.weights)
            verdict.narrow(interval.read(), "walk")
            interval.gap = verdict.gap()
            if first:  # On large data a few trials cost more than the budget, and so would anything else.
                budget = max(budget, 3 * rounds.work)
            spent = rounds.work - before
            if spent >= budget and spent + rounds.work_for(interval.trials_left()) > _PATIENCE * budget:
                break
        return rounds.work - before

    def _alpha(self, sketcher: Sketcher, verdict: Verdict) -> tuple[float, float]:
        """The alpha of each run, and the bound (1 + 1/alpha)**nodes - 1 on its relative variance."""
        nodes = max(1, sketcher.nodes)
        if self.options.bounds == "empirical":
            alpha = float(nodes)
        else:
            variance = _PLANNED_RUNS * verdict.gap() ** 2 / (2.2 * self.sketch_threshold)
            wanted = 1 / math.expm1(math.log1p(variance) / nodes)
            alpha = affordable_alpha(sketcher, wanted, _LEAST_ALPHA_A_NODE * nodes)
        return alpha, math.expm1(nodes * math.log1p(1 / alpha))

    def _sketch_work(self, sketcher: Sketcher, verdict: Verdict) -> float:
        alpha, variance = self._alpha(sketcher, verdict)
        runs = 2 * variance * self.sketch_threshold / verdict.gap() ** 2
        if self.options.bounds == "empirical":
            runs = _PLANNED_RUNS
        return max(2, runs) * sketcher.predicted_work(alpha)

    def _sketch(self, sketcher: Sketcher, verdict: Verdict) -> int | None:
        alpha, variance = self._alpha(sketcher, verdict)
        interval = CatoniInterval(self.options.delta, verdict.gap(), variance, self.sketch_share)
        for sketch in sketch_runs(lambda rng: sketcher.run(alpha, rng, False), self.streams, self.control):
            if sketch.exact_count is not None:
                return sketch.exact_count
            interval.logs.append(sketch.log_count)
            verdict.narrow(interval.read(), "fpras")
            if verdict.finished or self._settles_on_spread(interval, verdict):
                break
        return None

    def _settles_on_spread(self, interval: CatoniInterval, verdict: Verdict) -> bool:
        reading = interval.read_spread() if self.options.bounds == "empirical" else None
        if reading is None:
            return False
        trial = copy(verdict)
        trial.narrow(reading, "fpras")
        settled = trial.converged and trial.finished
        if settled:
            self.verdict = trial
        return settled
