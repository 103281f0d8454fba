"""The sets that label a succinct NFA's transitions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from random import Random
from typing import Protocol, runtime_checkable

from cqest.model.options import whole_number


@runtime_checkable
class LetterSet(Protocol):
    """A finite set of hashable letters, known only through `in`, `size` and `sample`.

    Several threads may call the methods at once. `size` and `sample` are taken to be exact, so a wrong size
    gives a wrong count, unless the set also has an attribute `error` in (0, 1). That promises that `size` is
    within a factor 1 ± error of the true size, and each letter's probability within that factor of uniform.
    With e for the largest error, and n for the length of the words:

    - Each word counts for something between (1 − e)²ⁿ and (1 + e)²ⁿ. The interval is widened by those
      factors, so it still holds. If your estimates can themselves fail, add that chance to δ.
    - The count converges if e ≤ ε/(3n). Otherwise it may have `converged=False`, with a warning.
    - Samples are skewed by the same factors, and come with a warning.

    Examples:
        >>> from cqest.automata import SuccinctNFA
        >>> class Fours:
        ...     size = 2**98
        ...
        ...     def __contains__(self, letter):
        ...         return letter % 4 == 0 and 0 <= letter < 2**100
        ...
        ...     def sample(self, rng):
        ...         return 4 * rng.randrange(self.size)
        >>> estimate = SuccinctNFA([(0, Fours(), 0)], initial=[0], final=[0]).count(3, seed=1)
        >>> estimate.low <= 2**294 <= estimate.high
        True
    """

    @property
    def size(self) -> int:
        """The number of letters. It is 0 only if the set is empty."""

    def __contains__(self, letter: object, /) -> bool: ...

    def sample(self, rng: Random, /) -> Hashable:
        """A uniform letter, with all its randomness taken from `rng`, so that seeds reproduce."""


@dataclass(frozen=True)
class Range:
    """A `LetterSet` of consecutive integers.

    Args:
        start: The first, 0 or more.
        stop: One past the last, and at least `start`.

    Raises:
        ValueError: The bounds are negative or out of order.
        TypeError: They are not integers.

    Examples:
        >>> from cqest.automata import Range
        >>> Range(2, 5).size, 5 in Range(2, 5)
        (3, False)
    """

    start: int
    stop: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", whole_number("start", self.start))
        object.__setattr__(self, "stop", whole_number("stop", self.stop))
        if self.stop < self.start:
            raise ValueError(f"stop must be at least start ({self.start}), not {self.stop}")

    @property
    def size(self) -> int:
        return self.stop - self.start

    def __contains__(self, letter: object, /) -> bool:
        return isinstance(letter, int | Integral) and self.start <= int(letter) < self.stop

    def sample(self, rng: Random, /) -> int:
        """A uniform member."""
        return rng.randrange(self.start, self.stop)


@dataclass(frozen=True)
class Cube:
    """A `LetterSet` of the integers whose binary digits match a pattern.

    Args:
        pattern: `0`, `1` or `-` (either) for each bit, highest first.

    Raises:
        ValueError: The pattern has another character.
        TypeError: It is not a string.

    Examples:
        >>> from cqest.automata import Cube
        >>> [number for number in range(8) if number in Cube("1-0")]
        [4, 6]
    """

    pattern: str

    def __post_init__(self) -> None:
        if not isinstance(self.pattern, str):
            raise TypeError(f"pattern must be a string of 0, 1 and -, not {self.pattern!r}")
        if self.pattern.strip("01-"):
            raise ValueError(f"pattern must be a string of 0, 1 and -, not {self.pattern!r}")

    @cached_property
    def _ones(self) -> int:
        return int("0" + self.pattern.replace("-", "0"), 2)

    @cached_property
    def _free(self) -> int:
        return int("0" + self.pattern.replace("1", "0").replace("-", "1"), 2)

    @property
    def size(self) -> int:
        return 1 << self._free.bit_count()

    def __contains__(self, letter: object, /) -> bool:
        return isinstance(letter, int | Integral) and int(letter) & ~self._free == self._ones

    def sample(self, rng: Random, /) -> int:
        """A uniform member."""
        return rng.getrandbits(len(self.pattern)) & self._free | self._ones


def error_of(letters: LetterSet) -> float:
    return float(getattr(letters, "error", 0.0))


def checked_sample(letters: LetterSet, rng: Random) -> Hashable:
    letter = letters.sample(rng)
    if letter not in letters:
        raise ValueError(f"{letters!r} sampled {letter!r}, which it says that it does not contain")
    return letter
