"""The race: at each of a series of growing budgets, try for the exact answer, then let the quickest go on.

Every choice depends on counted work, so seeds reproduce.
"""

from __future__ import annotations

import math
from typing import Protocol, TypeVar

from cqest.counting.problem import Listing, Problem, Sketcher, Walk
from cqest.counting.race.schedule import budgets, if_it_fits
from cqest.model.errors import LimitError, UnsupportedError
from cqest.runtime.control import Control, OutOfTime

Found = TypeVar("Found")

_WALK_PATIENCE, _FPRAS_PATIENCE = 12, 3
"""A method that should finish within this many budgets is left to finish."""

_TRAILING_SHARE = 1 / 8
"""Of the FPRAS's work, for a walk that looks slower: its forecast may be wrong."""


class Contender(Protocol):
    """A random method, which works towards the goal one step at a time."""

    @property
    def work(self) -> float:
        """Spent so far."""

    def work_left(self) -> float:
        """A forecast, to the end. It grows with `work` if the end does not come."""

    def step(self, most_work: float = math.inf) -> None: ...


class Goal(Protocol):
    """A count or a sample, to which all methods contribute."""

    @property
    def first_budget(self) -> float: ...

    @property
    def done(self) -> bool: ...

    @property
    def stalls_up_to(self) -> float | None:
        """With no more answers than this the random methods may never finish, so they need the listing."""

    def finish_with(self, listing: Listing | None) -> None:
        """Finish exactly. None means that there is no answer."""

    def walker(self, walk: Walk) -> Contender:
        """Its bound is tighter than those of the earlier walks."""

    def fpras(self, sketcher: Sketcher, budget: float) -> Contender | None:
        """None if it cannot start within the budget."""


def race(problem: Problem, goal: Goal, method: str, control: Control) -> None:
    """Returns once the goal is done."""
    if method == "exact":
        control.report("counting exactly")
        return goal.finish_with(_required(problem.listing(math.inf), method))
    sketcher = _required(problem.sketcher(math.inf), method) if method == "fpras" else None
    walker: Contender | None = None
    fpras: Contender | None = None
    log_bound, walked, may_sketch = math.inf, 0.0, method != "walk"
    for budget in budgets(goal.first_budget):
        control.check()
        if 2 * budget < walked:
            continue
        most = math.inf if method == "auto" else goal.stalls_up_to
        if most is not None and (listing := if_it_fits(problem.listing, budget)) and listing.count <= most:
            return goal.finish_with(listing)

        walk = problem.walk(budget)
        if walk.log_bound == -math.inf:
            return goal.finish_with(None)
        if walker is None or walk.log_bound < log_bound:
            walker, log_bound = goal.walker(walk), walk.log_bound
        if method != "fpras":
            if fpras is None or not walker.work or walker.work_left() <= fpras.work_left():
                walked += _take_turn(walker, goal, budget, _WALK_PATIENCE, control)
            elif walker.work < _TRAILING_SHARE * fpras.work:
                walker.step(_TRAILING_SHARE * fpras.work - walker.work)

        try:
            if may_sketch and fpras is None and not goal.done:
                sketcher = sketcher or if_it_fits(problem.sketcher, budget)
                start = math.inf if method == "fpras" else _starting_budget(budget, walker)
                fpras = goal.fpras(sketcher, start) if sketcher else None
            if fpras and (method == "fpras" or fpras.work_left() < walker.work_left()):
                _take_turn(fpras, goal, budget, _FPRAS_PATIENCE, control)
        except LimitError as error:
            if method == "fpras" or isinstance(error, OutOfTime):
                raise
            sketcher, fpras, may_sketch = None, None, False  # Its share of delta is spent.
        if goal.done:
            return None


def _required(found: Found | None, method: str) -> Found:
    if found is None:
        raise UnsupportedError(f"method={method!r} does not apply here; use method='auto' with epsilon > 0")
    return found


def _starting_budget(budget: float, walker: Contender) -> float:
    """What the FPRAS may spend before it has a forecast: a small part of what the walk would."""
    return min(5 * budget, max(budget, walker.work_left() / _WALK_PATIENCE))


def _take_turn(contender: Contender, goal: Goal, budget: float, patience: float, control: Control) -> float:
    """Go on for about `budget`, or to the end if that is near. Returns the work done."""
    before = contender.work
    while not goal.done:
        control.check()
        first = not contender.work
        contender.step()
        if first:  # On large data a few trials cost more than the budget, and so would anything else.
            budget = max(budget, 3 * contender.work)
        spent = contender.work - before
        if spent >= budget and spent + contender.work_left() > patience * budget:
            break
    return contender.work - before
