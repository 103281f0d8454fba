"""A count as the goal of the race."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

from cqest.counting.intervals import BettingInterval
from cqest.counting.problem import ExactAnswers, Problem, Sketcher, Trials, Walk
from cqest.counting.race import schedule
from cqest.counting.race.driver import Contender, race
from cqest.counting.race.running_estimate import RunningEstimate, exact_estimate
from cqest.counting.race.schedule import Streams
from cqest.counting.race.steered import BET_SHARE, Aim, Steered
from cqest.counting.race.walker import Walker
from cqest.model.errors import LimitError, warn
from cqest.model.estimate import Estimate
from cqest.model.options import Options
from cqest.runtime.control import Control

_WALK_SHARE_OF_DELTA = 0.6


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

    def finish_with(self, listing: ExactAnswers | None) -> None:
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

    def fpras(self, sketcher: Sketcher, budget: float) -> Contender | None:
        fpras = _SteeredCount(self, sketcher)
        if not fpras.freeze(budget):
            return None
        if fpras.exact_count is not None:
            self.finish_at(fpras.exact_count, "fpras")
        return fpras


class _SteeredCount(Steered):
    def __init__(self, goal: _Count, sketcher: Sketcher):
        proven = goal.options.bounds == "proven"
        super().__init__(sketcher, goal.options.delta, goal.fpras_share, proven, goal.streams, goal.control)
        self.goal = goal
        self._take_aim()

    def step(self, most_work: float = math.inf) -> None:
        super().step(most_work)
        if self.exact_count is not None:
            self.goal.finish_at(self.exact_count, "fpras")
        elif self.covered.trials:
            self.goal.so_far.narrow(self.read(), "fpras")
            self._take_aim()

    def _take_aim(self) -> None:
        so_far, gap = self.goal.so_far, self.goal.so_far.gap()
        self.aim = Aim(gap, (1 - BET_SHARE / 2) * gap, so_far.high * (1 - Fraction(gap)) <= so_far.mean)
