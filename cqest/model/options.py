"""The options that counts and samples share, checked once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real

METHODS = ("auto", "exact", "walk", "fpras")
BOUNDS = ("proven", "empirical")


@dataclass(frozen=True)
class Options:
    epsilon: float = 0.05
    delta: float = 0.05
    seed: int | None = None
    method: str = "auto"
    bounds: str = "proven"
    timeout: float | None = 60.0
    progress: bool | None = None

    def __post_init__(self) -> None:
        self._store_number("epsilon", "a number with 0 <= epsilon < 1", 0, 1, closed=True)
        self._store_number("delta", "a number with 0 < delta < 1", 0, 1)
        if self.timeout == math.inf:
            object.__setattr__(self, "timeout", None)
        if self.timeout is not None:
            self._store_number("timeout", "a positive number of seconds, or None", 0, math.inf)
        if self.seed is not None:
            object.__setattr__(self, "seed", whole_number("seed", self.seed))
        for name, choices in (("method", METHODS), ("bounds", BOUNDS)):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        if self.progress is not None and not isinstance(self.progress, bool):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}")
        if self.epsilon == 0 and self.method in ("walk", "fpras"):
            raise ValueError(
                f"epsilon=0 asks for the exact count, which method={self.method!r} cannot give; "
                "use 0 < epsilon < 1, or method='auto' or 'exact'"
            )

    def _store_number(self, name: str, valid: str, low: float, high: float, closed: bool = False) -> None:
        given = getattr(self, name)
        if isinstance(given, bool) or not isinstance(given, Real):
            raise TypeError(f"{name} must be {valid}, not {given!r}")
        value = float(given)
        if not (low < value < high or (closed and value == low)):
            raise ValueError(f"{name} must be {valid}, not {given!r}")
        object.__setattr__(self, name, value)


def whole_number(name: str, value: object) -> int:
    """`value` as an int, if it is an integer of 0 or more."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer of 0 or more, not {value!r}")
    if int(value) < 0:
        raise ValueError(f"{name} must be an integer of 0 or more, not {value!r}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return value
