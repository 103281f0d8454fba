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
    """A finite set of hashable letters, known only through membership, size and sampling.

    A set whose size is an estimate, or whose samples are only almost uniform, also has an attribute
    `error` in (0, 1). It promises that `size` is within a factor 1 ± error of the true size, and that each
    letter's probability is within that factor of uniform. Several threads may call the methods at once.
    """

    @property
    def size(self) -> int:
        """The number of letters. It is 0 only if the set is empty."""

    def __contains__(self, letter: object, /) -> bool: ...

    def sample(self, rng: Random, /) -> Hashable:
        """A uniform letter, with all its randomness taken from `rng`."""


@dataclass(frozen=True)
class Range:
    """The integers from `start` up to, but not including, `stop`."""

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
        return rng.randrange(self.start, self.stop)


@dataclass(frozen=True)
class Cube:
    """The integers whose binary digits match a pattern of 0, 1 and - (either), highest bit first.

    `Cube("1-0")` holds 0b100 and 0b110.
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
        return rng.getrandbits(len(self.pattern)) & self._free | self._ones


def error_of(letters: LetterSet) -> float:
    return float(getattr(letters, "error", 0.0))


def checked_sample(letters: LetterSet, rng: Random) -> Hashable:
    letter = letters.sample(rng)
    if letter not in letters:
        raise ValueError(f"{letters!r} sampled {letter!r}, which it says that it does not contain")
    return letter
