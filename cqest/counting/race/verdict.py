"""The interval so far in whole numbers, the rule for stopping, and the `Estimate` that results."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

from cqest.arrays.logs import from_log
from cqest.counting.intervals import Reading
from cqest.model.estimate import Estimate
from cqest.model.options import Options
from cqest.runtime.control import Control

_ROUNDING = 1e-9
FINEST_GAP = _ROUNDING
"""No interval can be narrower than its allowance for rounding, so none is planned to be."""


@dataclass(frozen=True)
class Window:
    """LIMIT and OFFSET."""

    limit: int | None = None
    offset: int = 0

    def __call__(self, count: int) -> int:
        rest = max(0, count - self.offset)
        return rest if self.limit is None else min(self.limit, rest)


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


class Verdict:
    """The intersection of all intervals seen, starting from [0, U]."""

    def __init__(self, log_bound: float, window: Window, options: Options, control: Control):
        self.window, self.options, self.control = window, options, control
        self.low, self.high = 0, math.floor(from_log(log_bound + _ROUNDING))
        self.mean: int | None = None
        self.stderr: float | None = None
        self.method = "walk"
        self.crossed = False

    def narrow(self, reading: Reading, method: str) -> None:
        low, high = max(self.low, math.ceil(from_log(reading.log_low - _ROUNDING))), self.high
        if reading.log_high < math.inf:
            high = min(high, math.floor(from_log(reading.log_high + _ROUNDING)))
        if reading.log_mean > -math.inf:
            low = max(low, 1)
        self.mean, self.stderr, self.method = round(from_log(reading.log_mean)), reading.stderr, method
        if low > high:
            self.crossed = True
        else:
            self.low, self.high = low, high
        self.control.report(f"{method}: {_short(self.window(self.low))} to {_short(self.window(self.high))}")

    def _close_to_all(self) -> tuple[int, int]:
        """The ends of the range of values that are within epsilon of every count in the interval."""
        low, high, epsilon = self.window(self.low), self.window(self.high), Fraction(self.options.epsilon)
        return max(low, math.ceil(high * (1 - epsilon))), min(high, math.floor(low * (1 + epsilon)))

    @property
    def converged(self) -> bool:
        least, most = self._close_to_all()
        return least <= most and not self.crossed

    @property
    def finished(self) -> bool:
        """Converged near the mean, too: where U is tight, the first valid value is a whole epsilon low."""
        least, most = self._close_to_all()
        mean = min(max(self.window(self.mean or 0), self.window(self.low)), self.window(self.high))
        slack = mean * Fraction(self.options.epsilon) / 4
        return self.crossed or (least <= most and least - slack <= mean <= most + slack)

    def gap(self) -> float:
        """The relative precision needed of the whole count, which an OFFSET makes finer."""
        epsilon, offset = max(self.options.epsilon, FINEST_GAP), self.window.offset
        if not self.mean or self.mean <= offset:
            return epsilon
        return epsilon * max(0.01, (self.mean - offset) / self.mean)

    def estimate(self) -> Estimate:
        low, high = self.window(self.low), self.window(self.high)
        least, most = self._close_to_all() if self.converged else (low, high)
        return Estimate(
            value=min(most, max(least, self.window(self.mean or 0))),
            low=low,
            high=high,
            exact=False,
            converged=self.converged,
            method=self.method,
            bounds=self.options.bounds if self.method == "fpras" else "proven",
            epsilon=self.options.epsilon,
            delta=self.options.delta,
            stderr=self._stderr_after_offset(),
            seconds=self.control.elapsed,
        )

    def _stderr_after_offset(self) -> float | None:
        if not self.stderr or not self.mean or self.mean <= self.window.offset:
            return self.stderr
        return self.stderr * (self.mean / (self.mean - self.window.offset))

    def describe(self) -> str:
        return f"[{_short(self.window(self.low))}, {_short(self.window(self.high))}]"


def _short(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.3e}"
