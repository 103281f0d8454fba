"""Intervals that stay valid however often they are looked at. docs/guarantee.md has the proofs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cqest.arrays.types import Floats

FINEST_GAP = 1e-9
"""No interval can be narrower than its allowance for rounding, so none is planned to be."""

_LARGEST_STAKE = 0.95
_FEWEST_EMPIRICAL_RUNS = 8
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


@dataclass
class _Side:
    """One of the two bets: the sums of lambda X, of lambda U_now / U, and of the penalties."""

    gain: float = 0.0
    stake: float = 0.0
    penalty: float = 0.0

    def bet(self, n: int, total: float, squares: float, gap: float, variance: float, reach: float) -> None:
        """Bet on n trials, none of which can fall more than `reach` on the losing side of the centre."""
        size = min(gap / (variance + gap * reach), _LARGEST_STAKE / reach)
        risk = size * reach
        curvature = 0.5 + risk if risk < 1e-4 else (-math.log1p(-risk) - risk) / risk**2
        self.gain += size * total
        self.stake += size * n
        self.penalty += size**2 * curvature * squares


class BettingInterval:
    """The predictable plug-in empirical-Bernstein sequence of Waudby-Smith and Ramdas, for the walk.

    Trials X lie in [0, 1] with mean N / U, and U may change between batches. `gap` is the relative
    distance that the bets are sized to rule out; it affects their speed, never their validity.
    The interval spends `share` of `delta`.
    """

    def __init__(self, delta: float, gap: float, share: float = 1.0):
        self.threshold, self.gap = threshold(delta, share), gap
        self.log_bound = math.inf
        self.trials = 0
        self._lower, self._upper = _Side(), _Side()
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

    def _guesses(self) -> tuple[float, float]:
        """The mean and variance of the trials so far, pulled towards the widest possible."""
        centre = (self._seen_total + 0.5) / (self._seen + 1)
        spread = self._seen_squares - self._seen_total**2 / max(1, self._seen)
        return centre, (max(0.0, spread) + 0.25) / (self._seen + 1)

    def add(self, trials: Floats) -> None:
        while len(trials):
            part, trials = trials[: 8 + self._seen // 2], trials[8 + self._seen // 2 :]
            centre, variance = self._guesses()
            n, total, squares = len(part), float(part.sum()), float(np.square(part).sum())
            deviations = max(0.0, squares - 2 * centre * total + n * centre**2)
            reachable = math.sqrt(2 * variance * self.threshold / (_HORIZON * (self._seen + n)))
            gap = max(self.gap * centre, reachable)
            self._lower.bet(n, total, deviations, gap, variance, centre)
            self._upper.bet(n, total, deviations, gap, variance, 1 - centre)
            self._seen += n
            self._seen_total += total
            self._seen_squares += squares
            self.trials += n
            self._weight += n
            self._total += total
            self._squares += squares

    def read(self) -> Reading:
        lower, upper = self._lower, self._upper
        low = (lower.gain - lower.penalty - self.threshold) / lower.stake
        high = (upper.gain + upper.penalty + self.threshold) / upper.stake
        stderr = None
        if self.trials > 1:
            spread = max(0.0, self._squares - self._total**2 / self._weight)
            stderr = math.sqrt(spread) / self._total if self._total else 0.0
        scale, mean = self.log_bound, self._total / self._weight
        return Reading(scale + _log(low), scale + _log(high), scale + _log(mean), stderr)

    def trials_left(self) -> float:
        """A guess at how many more trials the interval needs."""
        centre, variance = self._guesses()
        gap = self.gap * centre
        return max(0.0, self.threshold * (2 * variance + gap) / gap**2 - self._seen)


class CatoniInterval:
    """Catoni's supermartingale over runs of the FPRAS, whose relative variance is at most `variance`."""

    def __init__(self, delta: float, gap: float, variance: float, share: float = 1.0):
        self.delta, self.threshold = share * delta, threshold(delta, share)
        self.gap, self.variance = gap, variance
        self.logs: list[float] = []

    def read(self) -> Reading:
        scale, runs = self._scaled()
        if scale == -math.inf:
            return Reading(-math.inf, math.inf, -math.inf, None)

        reachable = np.sqrt(2 * self.variance * self.threshold / (_HORIZON * np.arange(1, len(runs) + 1)))
        sizes = np.maximum(self.gap, reachable) / self.variance

        def evidence(log_count: float) -> float:
            """Positive if the runs lie above this count, and falling as it grows."""
            x = sizes * (runs * math.exp(-log_count) - 1)
            return float((np.sign(x) * np.log1p(np.abs(x) + x * x / 2)).sum())

        needed = self.threshold + float(np.log1p(sizes**2 * self.variance / 2).sum())
        low = _last_ruled_out(lambda log_count: evidence(log_count) >= needed, -64.0, 64.0)
        high = _last_ruled_out(lambda log_count: -evidence(log_count) >= needed, 64.0, -64.0)
        mean = float(runs.mean())
        stderr = float(runs.std(ddof=1)) / math.sqrt(len(runs)) / mean if len(runs) > 1 else None
        return Reading(scale + low, scale + high, scale + math.log(mean), stderr)

    def read_spread(self) -> Reading | None:
        """Student's interval over the runs, which is no proof. None while they say too little."""
        from scipy.special import stdtrit

        reading = self.read()
        if len(self.logs) < _FEWEST_EMPIRICAL_RUNS or not reading.stderr or reading.stderr < 1e-9:
            return None
        half = float(stdtrit(len(self.logs) - 1, 1 - self.delta / 2)) * reading.stderr
        if not half < 1:
            return None
        mean = reading.log_mean
        return Reading(mean + _log(1 - half), mean + _log(1 + half), mean, reading.stderr)

    def _scaled(self) -> tuple[float, Floats]:
        scale = max(self.logs)
        return scale, np.exp(np.array(self.logs) - (scale if scale > -math.inf else 0.0))


def _last_ruled_out(ruled_out: Callable[[float], bool], outside: float, inside: float) -> float:
    """By bisection, the point nearest `inside` that is ruled out, or infinity beyond `outside`."""
    if not ruled_out(outside):
        return math.copysign(math.inf, outside)
    for _ in range(32):
        middle = (outside + inside) / 2
        outside, inside = (middle, inside) if ruled_out(middle) else (outside, middle)
    return outside
