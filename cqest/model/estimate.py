"""The result of a count."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from cqest.model.shown import Shown


@dataclass(frozen=True, kw_only=True)
class Estimate(Shown):
    """A count N with its interval: P(low <= N <= high) >= 1 - delta.

    If `converged`, then also P(|value - N| <= epsilon * N) >= 1 - delta. Both are theorems when `bounds`
    is "proven". `exact` means certain, and then `low == value == high`. `stderr` is the spread of the
    trials as a fraction of `value`: 0 if exact, and None with fewer than two trials. It is also 0 if all
    trials were equal, which does not make the count exact.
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
        return asdict(self)

    def __int__(self) -> int:
        return self.value

    def __float__(self) -> float:
        try:
            return float(self.value)
        except OverflowError:
            return float("inf")
