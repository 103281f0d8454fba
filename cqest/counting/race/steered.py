"""The FPRAS as a contender: steered trials, audits of what they miss, and finer sketches if need be.

docs/steering.md has the symbols and the proof. Counts are held as multiples of B.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cqest.arrays.logs import log_sum
from cqest.counting.intervals import BettingInterval, MissedShare, Reading, audit_variance, steered_high
from cqest.counting.problem import Audit, Sketch, Sketcher, Trials
from cqest.counting.race.schedule import Streams, side_by_side
from cqest.counting.race.walker import Walker
from cqest.model import costs
from cqest.runtime.control import Control

BET_SHARE = 0.4
"""The bets on C are sized for this share of the precision wanted. Half of that is lost to the bound on R."""

_AUDIT_SIZE = 1.8
"""α, in multiples of nodes/η. Six such audits rule η out. More and smaller ones would save little."""

_FIRST_ALPHA_A_NODE, _SPARE_ALPHA = 6, 48
"""On a short tree a sketch's cost is mostly fixed, so it may as well be finer."""

_GROWTH = 4
"""From one sketch to the next, α grows by this factor and the share of delta falls by it."""

_GUIDED_SKETCHES = 2
_HEADROOM = 2
_MOST_OVERCOUNT = 8
_DRAWS_A_RUN = 2
"""In multiples of α/nodes, so the draws add a half to a run's variance."""

_MOST_TRIAL_WORK = 16
"""Between two audits, in multiples of the work of one."""

_LOW_ENOUGH = 0.75
"""The audits are measured against C_low, which must be this share of the mean."""

_USUAL_COST = 30
"""In multiples of the frozen sketch's work: a forecast from before the first audit."""


@dataclass(frozen=True)
class Aim:
    """The relative precision wanted of C, and the share R/N to rule out unless `has_upper_end` already."""

    covered: float
    missed: float
    has_upper_end: bool = False


class SteeredWalk:
    """A `Walk` over the covered part of the answers, with U = B."""

    def __init__(self, sketch: Sketch, nodes: int):
        self.sketch, self.nodes, self.log_bound = sketch, nodes, sketch.log_count + math.log(_HEADROOM)

    def run(self, n: int, rng: np.random.Generator, answers: bool) -> Trials:
        found = self.sketch.walk(n, rng, answers)
        return Trials(np.exp(np.minimum(0, found.log_weights - self.log_bound)), found.answers, found.work)

    def missed(self, audit: Audit) -> float:
        """Y/B."""
        over = audit.log_weights > self.log_bound
        shares = np.exp(np.minimum(audit.log_shares[over] - self.log_bound, 300))
        return float(shares @ -np.expm1(self.log_bound - audit.log_weights[over]))


@dataclass(frozen=True)
class _Bets:
    """The `Collector` of the trials."""

    interval: BettingInterval

    def trials_left(self) -> float:
        return self.interval.trials_left(1 / BET_SHARE)

    def add(self, batches: list[Trials]) -> None:
        for trials in batches:
            self.interval.add(trials.weights)


class Steered:
    """Works towards `aim`, which its owner may change between steps, and spends `share` of `delta`."""

    def __init__(
        self, sketcher: Sketcher, delta: float, share: float, proven: bool, streams: Streams, control: Control
    ):
        self.sketcher, self.delta, self.share, self.proven = sketcher, delta, share, proven
        self.streams, self.control, self.nodes = streams, control, max(1, sketcher.nodes)
        self.aim, self.sketches, self._spent = Aim(1, 1), 0, 0.0
        self.exact_count: int | None = None

    def freeze(self, budget: float) -> bool:
        """Start on the next sketch that counts anything. False if the budget does not allow it."""
        while True:
            alpha = (_FIRST_ALPHA_A_NODE * self.nodes + _SPARE_ALPHA) * _GROWTH**self.sketches
            share = self.share * (1 - 1 / _GROWTH) / _GROWTH**self.sketches
            guided, rng = self.sketches < _GUIDED_SKETCHES, self.streams.take(1)[0]
            sketch = self.sketcher.freeze(alpha, guided, rng, budget)
            if sketch is None:
                return False
            self.sketches, self._spent = self.sketches + 1, self._spent + sketch.work
            self.exact_count = sketch.exact_count
            if sketch.log_count > -math.inf or sketch.exact_count is not None:
                break
        self.walk, self.alpha = SteeredWalk(sketch, self.nodes), alpha
        self.covered = BettingInterval(self.delta, self.aim.covered, 2 * share / 3)
        self.missed = MissedShare(self.delta, share / 3)
        self.covered.use_bound(self.walk.log_bound)
        self._walker = Walker(self.walk, _Bets(self.covered), self.streams, self.control, answers=False)
        self._audits, self._audit_alpha, self._audit_work = self._audits_at(alpha), float(alpha), 0.0
        self._log_counts: list[float] = []
        self._walked = 0.0
        return True

    @property
    def work(self) -> float:
        return self._spent + self._walker.work

    def work_for(self, trials: float) -> float:
        return self._walker.work_for(trials) if self._walker.trials else 0.0

    def work_left(self) -> float:
        if not self._log_counts:
            return _USUAL_COST * self.walk.sketch.work
        low, _ = self._low_and_mean()
        self.covered.gap = BET_SHARE * self.aim.covered
        lacking = max(0.0, self.missed.threshold - self.missed.evidence(self.aim.missed, low or math.inf))
        alpha = 2.4 * self.nodes * lacking / self.aim.missed if self.proven else 8 * self.alpha
        audits = 0.0 if self.aim.has_upper_end else self._audit_work * alpha / self._audit_alpha
        return max(self._walker.work_left() + audits, self.work / 6)

    def missed_share(self) -> float:
        """η."""
        low, _ = self._low_and_mean()
        bound = self.missed.bound(low)
        return bound if self.proven else min(bound, self.missed.bound_by_spread(low))

    def read(self) -> Reading:
        reading, (low, mean), unit = self.covered.read(), self._low_and_mean(), self.walk.log_bound
        if not self._log_counts:  # The mean may lack much, so the count must not stop at it yet.
            log_low = min(reading.log_low, reading.log_mean - 2 * self.aim.covered)
            return replace(reading, log_low=log_low, log_high=math.inf)
        log_high = unit + math.log(steered_high(self.covered, self.missed, low))
        if not self.proven and (share := self.missed_share()) < 1:
            log_high = min(log_high, reading.log_high - math.log1p(-share))
        if not (total := mean + self.missed.mean):
            return replace(reading, log_high=log_high)
        stderr = math.hypot((reading.stderr or 0.0) * mean, self.missed.stderr) / total
        return Reading(reading.log_low, log_high, unit + math.log(total), stderr)

    def _low_and_mean(self) -> tuple[float, float]:
        if not self.covered.trials:
            return 0.0, 0.0
        reading, unit = self.covered.read(), self.walk.log_bound
        return math.exp(reading.log_low - unit), math.exp(reading.log_mean - unit)

    def step(self, most_work: float = math.inf) -> None:
        self.covered.gap = BET_SHARE * self.aim.covered
        low, mean = self._low_and_mean()
        if self.covered.trials and self._walker.work - self._walked >= _MOST_TRIAL_WORK * self._audit_work:
            self._audit()  # Trials alone would never show that the sketch is bad.
        elif (
            self.aim.has_upper_end
            or _Bets(self.covered).trials_left()
            or low < _LOW_ENOUGH * mean
            or self.missed_share() <= self.aim.missed
        ):
            self._walker.step(_MOST_TRIAL_WORK * self._audit_work)
        else:
            self._resize_audits()
            self._audit()

    def _audit(self) -> None:
        audit, (_, mean), alpha = next(self._audits), self._low_and_mean(), self._audit_alpha
        variance = audit_variance(self.nodes, alpha, self._draws(alpha))
        self.missed.add(self.walk.missed(audit), variance, self.aim.missed * mean)
        self._log_counts.append(log_sum(audit.log_shares))
        self._spent, self._audit_work = self._spent + audit.work, max(1.0, audit.work)
        self._walked = self._walker.work
        if self._steers_badly(mean):
            self._spent = self.work
            self.freeze(math.inf)
        if audit.exact_count is not None:
            self.exact_count = audit.exact_count

    def _steers_badly(self, mean: float) -> bool:
        log_count = log_sum(np.array(self._log_counts)) - math.log(len(self._log_counts))
        if self.walk.sketch.log_count > log_count + math.log(_MOST_OVERCOUNT):
            return True
        share = self.missed.mean / (mean + self.missed.mean) if self.missed.mean else 0.0
        return share > self.aim.missed / 3 and share * self.missed.precision > 1  # More than one bad draw.

    def _resize_audits(self) -> None:
        """Grow by the counted work of the last one, which also keeps the memory low."""
        most_work = min(costs.AUDIT_WORK, self.control.free / costs.AUDIT_STEP_BYTES)
        alpha = min(
            _AUDIT_SIZE * self.nodes / self.aim.missed, self._audit_alpha * most_work / self._audit_work
        )
        alpha = max(alpha, self.alpha) if self.proven else self.alpha
        if not 0.5 < alpha / self._audit_alpha < 2:
            self._audits, self._audit_alpha = self._audits_at(alpha), alpha

    def _draws(self, alpha: float) -> int:
        return math.ceil(_DRAWS_A_RUN * alpha / self.nodes)

    def _audits_at(self, alpha: float) -> Iterator[Audit]:
        audit = partial(self.walk.sketch.audit, alpha, self._draws(alpha))
        return side_by_side(audit, self.streams.branch(), self.control)
