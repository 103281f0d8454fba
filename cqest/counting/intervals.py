"""Intervals that stay valid however often they are looked at. The docs have the proofs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cqest.arrays.types import Floats, Offsets

FINEST_GAP = 1e-9
"""No interval can be narrower than its allowance for rounding, so none is planned to be."""

_FEWEST_EMPIRICAL_AUDITS = 8
_LARGEST_STAKE = 0.95
_LEAST_AUDIT_ODDS, _MOST_AUDIT_ODDS = 2, 30
"""The range of e**c. The best c is about ln(η/ρ), and a large one risks much on a single miss."""

_HORIZON = 100
"""Bets are never sized for more than this many times the trials so far, as time may run out first."""


@dataclass(frozen=True)
class Reading:
    """The logarithms of an interval and of the mean, and the mean's relative standard error."""

    log_low: float
    log_high: float
    log_mean: float
    stderr: float | None


def threshold(delta: float, share: float = 1.0) -> float:
    """ln(2 / (share * delta)), also for a delta so small that the quotient is no float."""
    return math.log(2 / share) - math.log(delta)


def rounding_allowance(log_count: float, nodes: int) -> float:
    """How far the logarithm of a count that floats have summed over so many nodes can be from the true one.

    At each node a sum of up to 2**27 terms loses as many roundings, and a logarithm up to 64 of its own size.
    """
    return max(1, nodes) * (2**27 + 64 * abs(log_count)) * 2**-53


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


class _Arithmetic(NamedTuple):
    """The bets are written once, for floats and for arrays of them. numpy is slow on a single float."""

    min: Callable[[Any, Any], Any]
    max: Callable[[Any, Any], Any]
    log1p: Callable[[Any], Any]
    where: Callable[[Any, Any, Any], Any]


@dataclass
class _Side:
    """One of the two bets: the sums of lambda X, of lambda U_now / U, and of the penalties."""

    ops: _Arithmetic
    gain: Any = 0.0
    stake: Any = 0.0
    penalty: Any = 0.0

    def bet(self, n: int, total: Any, squares: Any, gap: Any, variance: Any, reach: Any) -> None:
        """Bet on n trials, none of which can fall more than `reach` on the losing side of the centre."""
        size = self.ops.min(gap / (variance + gap * reach), _LARGEST_STAKE / reach)
        risk = size * reach
        large = self.ops.max(risk, 1e-4)
        curvature = self.ops.where(risk < 1e-4, 0.5 + risk, (-self.ops.log1p(-large) - large) / large**2)
        self.gain += size * total
        self.stake += size * n
        self.penalty += size**2 * curvature * squares


class BettingInterval:
    """The predictable plug-in empirical-Bernstein sequence of Waudby-Smith and Ramdas, for the walk.

    Trials X lie in [0, 1] with mean N / U, and U may change between batches. `gap` is the relative
    distance that the bets are sized to rule out; it affects their speed, never their validity.
    The interval spends `share` of `delta`.
    """

    _ops = _Arithmetic(min, max, math.log1p, lambda test, then, otherwise: then if test else otherwise)

    def __init__(self, delta: float, gap: float, share: float = 1.0):
        self.threshold, self.gap = threshold(delta, share), gap
        self.log_bound = math.inf
        self.trials = 0
        self._lower, self._upper = _Side(self._ops), _Side(self._ops)
        self._total = self._squares = self._weight = 0.0
        self._restart_guesses()

    def use_bound(self, log_bound: float) -> None:
        """The trials from here on have this ln U."""
        if log_bound != self.log_bound:
            ratio = math.exp(log_bound - self.log_bound)
            self._lower.stake *= ratio
            self._upper.stake *= ratio
            self._weight *= ratio
            self.log_bound = log_bound
            self._restart_guesses()

    def _restart_guesses(self) -> None:
        self._seen, self._seen_total, self._seen_squares = 0, 0.0, 0.0

    def _guesses(self) -> tuple[Any, Any]:
        """The mean and variance of the trials so far, pulled towards the widest possible."""
        centre = (self._seen_total + 0.5) / (self._seen + 1)
        spread = self._seen_squares - self._seen_total**2 / max(1, self._seen)
        return centre, (self._ops.max(0.0, spread) + 0.25) / (self._seen + 1)

    def add(self, trials: Floats) -> None:
        while len(trials):
            part, trials = trials[: 8 + self._seen // 2], trials[8 + self._seen // 2 :]
            self._bet(len(part), float(part.sum()), float(np.square(part).sum()))

    def _bet(self, n: int, total: Any, squares: Any) -> None:
        centre, variance = self._guesses()
        deviations = self._ops.max(0.0, squares - 2 * centre * total + n * centre**2)
        reachable = (2 * variance * self.threshold / (_HORIZON * (self._seen + n))) ** 0.5
        gap = self._ops.max(self.gap * centre, reachable)
        self._lower.bet(n, total, deviations, gap, variance, centre)
        self._upper.bet(n, total, deviations, gap, variance, 1 - centre)
        self._seen += n
        self._seen_total += total
        self._seen_squares += squares
        self.trials += n
        self._weight += n
        self._total += total
        self._squares += squares

    def _low(self) -> Any:
        return (self._lower.gain - self._lower.penalty - self.threshold) / self._lower.stake

    def high(self, evidence: float) -> float:
        """The mean of X, under the latest U, against which the upper bet has won this much in logarithms."""
        return (self._upper.gain + self._upper.penalty + evidence) / self._upper.stake

    def read(self) -> Reading:
        low, high = self._low(), self.high(self.threshold)
        stderr = None
        if self.trials > 1:
            spread = max(0.0, self._squares - self._total**2 / self._weight)
            stderr = math.sqrt(spread) / self._total if self._total else 0.0
        scale, mean = self.log_bound, self._total / self._weight
        return Reading(scale + _log(low), scale + _log(high), scale + _log(mean), stderr)

    def trials_left(self, gaps: float = 1.0) -> Any:
        """A guess at how many more trials bring each end within so many gaps of the mean."""
        centre, variance = self._guesses()
        gap = self.gap * centre
        needed = self.threshold * (2 * variance + gap) / (gap**2 * (2 * gaps - 1))
        return self._ops.max(0.0, needed - self._seen)


class GroupIntervals(BettingInterval):
    """A `BettingInterval` for each of some groups, under one U. A trial is 0 for all groups but its own."""

    _ops = _Arithmetic(np.minimum, np.maximum, np.log1p, np.where)

    def __init__(self, groups: int, delta: float, gap: float):
        super().__init__(delta, gap)
        self.groups = groups

    def add_to(self, groups: Offsets, trials: Floats) -> None:
        """Trials (n,) with the group (n,) of each."""
        while len(trials):
            n = 8 + max(self._seen // 2, self.groups)
            part, own, trials, groups = trials[:n], groups[:n], trials[n:], groups[n:]
            self._bet(len(part), *(np.bincount(own, x, self.groups) for x in (part, np.square(part))))

    def means(self) -> tuple[Floats, Floats, Floats]:
        """Each group's mean so far, and the ends of its interval, as shares of U."""
        low, high = np.maximum(self._low(), 0), np.minimum(self.high(self.threshold), 1)
        return np.asarray(self._total / self._weight), low, high


class MissedShare:
    """An upper bound on the share R/N that a steered walk misses, by Lemma 3 of docs/steering.md.

    The audits Y come as multiples of any one unit, in which `low`, a lower bound on N, is given too.
    """

    def __init__(self, delta: float, share: float):
        self.delta, self.threshold = share * delta, -math.log(share) - math.log(delta)
        self.missed: list[float] = []
        self._variances: list[float] = []
        self._stakes: list[float] = []

    def add(self, missed: float, variance: float, aim: float) -> None:
        """An audit with Var Y <= variance * R * N. `aim`, the R to rule out, is chosen before it."""
        ratio = aim / self.mean if self.mean else math.inf
        self._stakes.append(math.log(min(max(ratio, _LEAST_AUDIT_ODDS), _MOST_AUDIT_ODDS)))
        self._variances.append(variance)
        self.missed.append(missed)

    @property
    def precision(self) -> float:
        return sum(1 / variance for variance in self._variances)

    @property
    def mean(self) -> float:
        return float(np.average(self.missed, weights=1 / np.array(self._variances))) if self.missed else 0.0

    @property
    def stderr(self) -> float:
        if len(self.missed) < 2:
            return self.mean
        squares = np.square(np.array(self.missed) - self.mean) / self._variances
        return math.sqrt(squares.sum() / (len(self.missed) - 1) / self.precision)

    def evidence(self, share: float, low: float) -> float:
        """G. It rules out this share and all above it when it reaches the threshold."""
        stakes, reaches = np.array(self._stakes), share + np.array(self._variances)
        gains = -np.log1p(np.expm1(-stakes) * share / reaches)
        return float((gains - stakes * np.array(self.missed) / reaches / low).sum())

    def bound(self, low: float) -> float:
        least, most = 0.0, 1.0
        for _ in range(40 if low > 0 else 0):
            middle = (least + most) / 2
            least, most = (least, middle) if self.evidence(middle, low) >= self.threshold else (middle, most)
        return most

    def bound_by_spread(self, low: float) -> float:
        """Student's bound over the audits, which is no proof."""
        from scipy.special import stdtrit

        if len(self.missed) < _FEWEST_EMPIRICAL_AUDITS or low <= 0:
            return 1.0
        quantile = -float(stdtrit(len(self.missed) - 1, max(self.delta, 1e-100)))
        return min(1.0, (self.mean + quantile * self.stderr) / low)


def steered_high(covered: BettingInterval, missed: MissedShare, low: float) -> float:
    """The upper end for N = C + R, over B, from the product of both bets. Their thresholds are equal."""
    share = missed.bound(low)
    if share == 1:
        return math.inf
    return max(covered.high(0) / (1 - share), covered.high(missed.threshold - missed.evidence(0, low)))


def audit_variance(nodes: int, alpha: float, draws: int) -> float:
    """V′ = (1 + 1/α)**nodes * (1 + 1/K) - 1."""
    return math.expm1(nodes * math.log1p(1 / alpha) + math.log1p(1 / draws))
