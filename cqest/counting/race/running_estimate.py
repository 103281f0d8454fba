"""The interval so far in whole numbers, the rule for stopping, and the `Estimate` that results."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

from cqest.arrays.logs import from_log
from cqest.counting.intervals import FINEST_GAP, Reading, rounding_allowance
from cqest.model.estimate import Estimate
from cqest.model.options import Options
from cqest.runtime.control import Control

_MOST_LEAN, _LEAN_A_STDERR = 0.0025, 0.25
"""How far the value may be from the mean. With no room at all, a count takes a tenth more trials."""

_SKETCH_ERROR = 1.0
"""In logarithms: about how far off the FPRAS's mean can be, even before its interval says so."""


def exact_estimate(count: int, method: str, options: Options, control: Control) -> Estimate:
    return Estimate(
        value=count,
        low=count,
        high=count,
        exact=True,
        converged=True,
        method=method,
        bounds=options.bounds if method == "fpras" else "proven",
        epsilon=options.epsilon,
        delta=options.delta,
        stderr=0.0,
        seconds=control.elapsed,
    )


class RunningEstimate:
    """The intersection of all intervals seen, and the mean of the method that knows the count best.

    `low`, `high` and `mean` are before LIMIT and OFFSET, which `after_limit` applies.
    """

    def __init__(self, after_limit: Callable[[int], int], options: Options, control: Control):
        self.after_limit, self.options, self.control = after_limit, options, control
        self.low = self.high = self.mean = 0
        self.method = "walk"
        self.crossed = False
        self.readings: dict[str, Reading] = {}
        self._log_bound, self._nodes = math.inf, 0

    def bound_by(self, log_bound: float, nodes: int) -> None:
        """Take in a walk's U. This comes before any reading."""
        self._nodes = max(self._nodes, nodes)
        high = math.floor(self._widened(log_bound, 1))
        if self._log_bound == math.inf:
            self.high = high
        self._intersect(0, high)
        self._log_bound = min(self._log_bound, log_bound)

    def narrow(self, reading: Reading, method: str) -> None:
        low = max(math.ceil(self._widened(reading.log_low, -1)), int(reading.log_mean > -math.inf))
        high = math.floor(self._widened(reading.log_high, 1)) if reading.log_high < math.inf else self.high
        self._intersect(low, high)
        self.readings = {**self.readings, method: reading}
        self.method = min(self.readings, key=self._log_error)
        self.mean = round(from_log(self.readings[self.method].log_mean))
        self.control.report(f"{self.method}: {' to '.join(map(_short, self._ends()))}")

    def _widened(self, log_count: float, direction: int) -> Fraction:
        if log_count == -math.inf:
            return Fraction(0)
        return from_log(log_count + direction * rounding_allowance(log_count, self._nodes))

    def _intersect(self, low: int, high: int) -> None:
        low, high = max(self.low, low), min(self.high, high)
        if low > high:
            self.crossed = True
        else:
            self.low, self.high = low, high

    def _log_error(self, method: str) -> float:
        """Not the standard error: a walk that has missed its heavy trials has a small one."""
        reading = self.readings[method]
        width = min(reading.log_high, self._log_bound) - reading.log_low
        return min(width, _SKETCH_ERROR) if method == "fpras" and reading.log_mean > -math.inf else width

    def _ends(self) -> tuple[int, int]:
        return self.after_limit(self.low), self.after_limit(self.high)

    @property
    def value(self) -> int:
        least, most = self._close_to_all() if self.converged else self._ends()
        return min(most, max(least, self.after_limit(self.mean)))

    def _close_to_all(self) -> tuple[int, int]:
        """The ends of the range of values that are within epsilon of every count in the interval."""
        (low, high), epsilon = self._ends(), Fraction(self.options.epsilon)
        return max(low, math.ceil(high * (1 - epsilon))), min(high, math.floor(low * (1 + epsilon)))

    @property
    def converged(self) -> bool:
        """Whether a value at the mean is close to all. The first that is would lean low by up to epsilon."""
        if self.crossed or not self.readings:
            return False
        least, most = self._close_to_all()
        mean = self.after_limit(min(self.high, max(self.low, self.mean)))
        lean = mean * Fraction(min(_MOST_LEAN, _LEAN_A_STDERR * (self.readings[self.method].stderr or 0)))
        return least <= most and least - lean <= mean <= most + lean

    @property
    def finished(self) -> bool:
        return self.crossed or self.converged

    def gap(self) -> float:
        """The relative precision needed of the whole count, which an OFFSET makes finer."""
        gap = max(self.options.epsilon, FINEST_GAP)
        allowed = 2 * Fraction(gap) * self.after_limit(self.mean) + 2
        while gap > FINEST_GAP and self._swing(gap) > allowed:
            gap *= 0.8
        return gap

    def _swing(self, share: float) -> int:
        """How far the result moves while the mean moves from `share` below itself to `share` above."""
        step = math.floor(self.mean * Fraction(share))
        return self.after_limit(self.mean + step) - self.after_limit(max(0, self.mean - step))

    def estimate(self) -> Estimate:
        (low, high), stderr = self._ends(), self.readings[self.method].stderr
        if stderr and (value := self.after_limit(self.mean)):
            stderr = max(stderr, min(self._swing(stderr), value * 10**300) / (2 * value))
        return Estimate(
            value=self.value,
            low=low,
            high=high,
            exact=False,
            converged=self.converged,
            method=self.method,
            bounds=self.options.bounds if "fpras" in self.readings else "proven",
            epsilon=self.options.epsilon,
            delta=self.options.delta,
            stderr=stderr,
            seconds=self.control.elapsed,
        )

    def describe(self) -> str:
        return f"[{', '.join(map(_short, self._ends()))}]"


def _short(count: int) -> str:
    if count < 10**15:
        return f"{count:,}"
    exponent, digits = divmod(math.log10(count), 1)  # Decimal takes quadratic time on a huge count.
    return f"{10**digits:.3f}e+{exponent:.0f}"
