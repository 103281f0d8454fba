"""A count as the goal of the race."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy

from cqest.counting.intervals import BettingInterval, CatoniInterval, threshold
from cqest.counting.problem import Listing, Problem, Sketcher, Trials, Walk
from cqest.counting.race import schedule
from cqest.counting.race.driver import Contender, race
from cqest.counting.race.running_estimate import RunningEstimate, exact_estimate
from cqest.counting.race.schedule import Streams, affordable_alpha, sketch_runs
from cqest.counting.race.walker import Walker
from cqest.model.errors import LimitError, warn
from cqest.model.estimate import Estimate
from cqest.model.options import Options
from cqest.runtime.control import Control

_WALK_SHARE_OF_DELTA = 0.6
_PLANNED_RUNS = 8
_LEAST_ALPHA_A_NODE = 6


def count(
    problem: Problem, options: Options, control: Control, after_limit: Callable[[int], int] = int
) -> Estimate:
    """after_limit(N), to within epsilon with probability 1 - delta. `after_limit` never falls as N grows."""
    goal = _Count(options, control, after_limit)
    try:
        race(problem, goal, options.method if options.epsilon else "exact", control)
    except LimitError as error:
        if not goal.so_far.readings:
            raise
        if not goal.so_far.converged:
            warn(f"the count stopped at the wider interval {goal.so_far.describe()}: {error}")
        return goal.so_far.estimate()
    if goal.exact is not None:
        return goal.exact
    if goal.so_far.crossed:
        warn(
            f"the trials contradict their own interval {goal.so_far.describe()}, which happens with "
            f"probability at most delta={options.delta:g}; count again with another seed"
        )
    return goal.so_far.estimate()


class _Count:
    """The `Goal`, and the `Collector` of its walks."""

    stalls_up_to = None

    def __init__(self, options: Options, control: Control, after_limit: Callable[[int], int]):
        self.options, self.control, self.first_budget = options, control, schedule.FIRST_BUDGET
        self.streams = Streams(options.seed)
        self.so_far = RunningEstimate(after_limit, options, control)
        self.exact: Estimate | None = None
        # Split before the first trial, as every look at an interval spends its delta.
        racing = options.method == "auto"
        self.fpras_share = 1 - _WALK_SHARE_OF_DELTA if racing else 1.0
        self.interval = BettingInterval(
            options.delta, self.so_far.gap(), _WALK_SHARE_OF_DELTA if racing else 1.0
        )

    @property
    def done(self) -> bool:
        return self.exact is not None or self.so_far.finished

    def finish_with(self, listing: Listing | None) -> None:
        method = "exact" if self.options.method == "auto" else self.options.method
        self.finish_at(listing.count if listing else 0, method)

    def finish_at(self, count: int, method: str) -> None:
        self.exact = exact_estimate(self.so_far.after_limit(count), method, self.options, self.control)

    def walker(self, walk: Walk) -> Contender:
        self.so_far.bound_by(walk.log_bound, walk.nodes)
        self.interval.use_bound(walk.log_bound)
        return Walker(walk, self, self.streams, self.control, answers=False)

    def trials_left(self) -> float:
        return self.interval.trials_left()

    def add(self, batches: list[Trials]) -> None:
        for trials in batches:
            self.interval.add(trials.weights)
        self.so_far.narrow(self.interval.read(), "walk")
        self.interval.gap = self.so_far.gap()

    def fpras(self, sketcher: Sketcher, budget: float) -> Contender:
        return _Runs(self, sketcher)


class _Runs:
    """Independent runs of the FPRAS, as a `Contender`."""

    def __init__(self, goal: _Count, sketcher: Sketcher):
        self.goal, self.work = goal, 0.0
        nodes, gap, options = max(1, sketcher.nodes), goal.so_far.gap(), goal.options
        needed, alpha = threshold(options.delta, goal.fpras_share), float(nodes)
        if options.bounds == "proven":
            wanted = 1 / math.expm1(math.log1p(_PLANNED_RUNS * gap**2 / (2.2 * needed)) / nodes)
            alpha = affordable_alpha(sketcher, wanted, _LEAST_ALPHA_A_NODE * nodes)
        variance = math.expm1(nodes * math.log1p(1 / alpha))
        runs = 2 * variance * needed / gap**2 if options.bounds == "proven" else _PLANNED_RUNS
        self._run_work = sketcher.predicted_work(alpha)
        self._planned = max(2, runs) * self._run_work
        self._interval = CatoniInterval(options.delta, gap, variance, goal.fpras_share)
        self._runs = sketch_runs(lambda rng: sketcher.run(alpha, rng, False), goal.streams, goal.control)

    def work_left(self) -> float:
        return max(self._planned - self.work, self.work / 6)

    def step(self, most_work: float = math.inf) -> None:
        sketch, goal = next(self._runs), self.goal
        self.work += self._run_work
        if sketch.exact_count is not None:
            return goal.finish_at(sketch.exact_count, "fpras")
        self._interval.logs.append(sketch.log_count)
        goal.so_far.narrow(self._interval.read(), "fpras")
        if goal.options.bounds == "empirical" and (reading := self._interval.read_spread()):
            trial = copy(goal.so_far)
            trial.narrow(reading, "fpras")
            if trial.converged:
                goal.so_far = trial
