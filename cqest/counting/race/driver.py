"""The race: at each of a series of growing budgets, try for the exact answer, then let the quickest go on.

Every choice depends on counted work, so seeds reproduce.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

from cqest.counting.problem import ExactAnswers, Problem, Sketcher, Walk
from cqest.counting.race.schedule import budgets, if_it_fits
from cqest.model.errors import LimitError, UnsupportedError
from cqest.runtime.control import Control, OutOfTime

Found = TypeVar("Found")

_WALK_PATIENCE, _FPRAS_PATIENCE = 12, 2
"""A method that should finish within this many budgets is left to finish."""

_FORECAST_ERROR = 4
"""Small batches overstate the work of a trial about so much, so a walk this near its end may grow freely."""

_HOPELESS = 1000
"""A walk that needs this many budgets gets a trailing share of each, and lets the FPRAS start first."""

_TRAILING_SHARE = 1 / 8
"""Of the others' work, for a walk that looks slower: its forecast may be wrong."""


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

    def finish_with(self, listing: ExactAnswers | None) -> None:
        """Finish exactly. None means that there is no answer."""

    def walker(self, walk: Walk) -> Contender:
        """Its bound is tighter than those of the earlier walks."""

    def fpras(self, sketcher: Sketcher, budget: float) -> Contender | None:
        """None if it cannot start within the budget."""


def race(problem: Problem, goal: Goal, method: str, control: Control) -> None:
    """Returns once the goal is done."""
    if method == "exact":
        control.report("counting exactly")
        return goal.finish_with(_required(problem.exact(math.inf), method))
    sketcher = _required(problem.sketcher(math.inf), method) if method == "fpras" else None
    field = _Field(problem, goal, control, may_sketch=method == "auto")
    for budget in budgets(goal.first_budget):
        control.check()
        if 2 * budget < field.walked:
            continue
        most = math.inf if method == "auto" else goal.stalls_up_to
        allowed = min(budget, 2 * field.fpras.work_left()) if field.fpras else budget
        if most is not None and (listing := if_it_fits(problem.exact, allowed)) and listing.count <= most:
            return goal.finish_with(listing)
        walk = problem.walk(budget)
        if walk.log_bound == -math.inf:
            return goal.finish_with(None)
        field.enter(walk)
        if sketcher is None:
            field.run_level(budget)
        else:
            field.fpras = field.fpras or _required(goal.fpras(sketcher, math.inf), method)
            field.take_turn(field.fpras, budget, _WALK_PATIENCE)
        if goal.done:
            return None


def _required(found: Found | None, method: str) -> Found:
    if found is None:
        raise UnsupportedError(f"method={method!r} does not apply here; use method='auto' with epsilon > 0")
    return found


class _Field:
    """The random methods: the tightest walk so far and, once it has started, the FPRAS."""

    walker: Contender

    def __init__(self, problem: Problem, goal: Goal, control: Control, may_sketch: bool):
        self.problem, self.goal, self.control, self.may_sketch = problem, goal, control, may_sketch
        self.fpras: Contender | None = None
        self.walked, self._log_bound = 0.0, math.inf

    def enter(self, walk: Walk) -> None:
        if walk.log_bound < self._log_bound:
            self.walker, self._log_bound = self.goal.walker(walk), walk.log_bound

    def run_level(self, budget: float) -> None:
        walker, hopeless = self.walker, self.walker.work and self.walker.work_left() > _HOPELESS * budget
        if hopeless:
            self._unless_too_large(self._start_fpras, budget)
        if self.fpras is None or not walker.work or walker.work_left() <= self.fpras.work_left():
            self.walked += self.take_turn(
                walker, budget * (_TRAILING_SHARE if hopeless else 1), _WALK_PATIENCE
            )
        elif walker.work < _TRAILING_SHARE * self.fpras.work:
            walker.step(_TRAILING_SHARE * self.fpras.work - walker.work)
        if not hopeless:
            self._unless_too_large(self._start_fpras, budget)
        self._unless_too_large(self._run_fpras, budget)

    def _start_fpras(self, budget: float) -> None:
        """Before it has a forecast, it may spend a small part of what the walk would."""
        if self.may_sketch and not self.fpras and (sketcher := if_it_fits(self.problem.sketcher, budget)):
            allowed = min(5 * budget, max(budget, self.walker.work_left() / _WALK_PATIENCE))
            self.fpras = self.goal.fpras(sketcher, allowed)

    def _run_fpras(self, budget: float) -> None:
        if self.fpras and self.fpras.work_left() < self.walker.work_left():
            self.take_turn(self.fpras, budget, _FPRAS_PATIENCE)

    def _unless_too_large(self, part: Callable[[float], None], budget: float) -> None:
        """An FPRAS that outgrows the memory has spent its share of delta, so it does not come back."""
        try:
            if not self.goal.done:
                part(budget)
        except OutOfTime:
            raise
        except LimitError:
            self.fpras, self.may_sketch = None, False

    def take_turn(self, contender: Contender, budget: float, patience: float) -> float:
        """Go on for about `budget`, or to the end if that is near. Returns the work done."""
        before, spent = contender.work, 0.0
        while not self.goal.done:
            self.control.check()
            first = not contender.work
            far = not first and contender.work_left() > _FORECAST_ERROR * patience * budget
            contender.step(budget - spent if far else math.inf)
            spent, left = contender.work - before, contender.work_left()
            # On large data a few trials cost more than the budget, and so would anything else.
            if first and left < _HOPELESS * spent:
                budget = max(budget, 3 * spent)
            if spent >= budget and spent + left > patience * budget:
                break
        return spent
