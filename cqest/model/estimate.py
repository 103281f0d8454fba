"""The result of a count."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from cqest.model.shown import Shown


@dataclass(frozen=True, kw_only=True)
class Estimate(Shown):
    """A count N with its interval: P(low ≤ N ≤ high, and |value − N| ≤ εN if converged) ≥ 1 − δ.

    It is frozen, prints as one line, and converts with `int()` and `float()`, which is infinite past 10³⁰⁸.
    A format such as `f"{estimate:,}"` applies to `value`.

    Attributes:
        value: The count or its estimate, of any size.
        low: The lower end of the interval.
        high: Its upper end.
        exact: The count is certain, and `low == value == high`. Equal ends alone do not make it so.
        converged: The interval is narrow enough for `epsilon`. A timeout can leave it wider.
        method: `"exact"`, `"walk"` or `"fpras"`: the one that gave the result.
        bounds: `"proven"`, or `"empirical"` if that was asked for and the FPRAS had a part in the interval.
        epsilon: As given.
        delta: As given.
        stderr: The spread of the trials, as a fraction of `value`. It is no bound. It is None with fewer
            than two trials, and 0 if the count is exact or all trials were equal.
        seconds: The time of the whole call.

    Examples:
        >>> import cqest
        >>> estimate = cqest.estimate_cardinality("FROM range(1000) a, range(1000) b")
        >>> estimate.value, estimate.exact, f"{estimate:.1e}"
        (1000000, True, '1.0e+06')
        >>> print(f"{estimate}")
        1,000,000 (exact; ...)
    """

    value: int
    low: int
    high: int
    exact: bool
    converged: bool
    method: str
    bounds: str
    epsilon: float
    delta: float
    stderr: float | None
    seconds: float

    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, ready for JSON."""
        return asdict(self)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __int__(self) -> int:
        return self.value

    def __float__(self) -> float:
        try:
            return float(self.value)
        except OverflowError:
            return float("inf")
