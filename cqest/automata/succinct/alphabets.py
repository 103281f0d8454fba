"""Draw letters in bulk. All that matters about a letter is which sets hold it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from random import Random

import numpy as np

from cqest.arrays.logs import log, log_dot
from cqest.arrays.types import Floats
from cqest.automata.succinct.classes import Classes
from cqest.automata.succinct.sets import Cube, LetterSet, checked_sample, error_of
from cqest.automata.succinct.weights import Flags, Indices, merge_rows, pick_holders
from cqest.runtime.control import Control

# Gives a letter for a row of `members`. It is called only for the words that are kept.
Spelling = Callable[[int, Random], Hashable]


@dataclass(frozen=True, eq=False)
class Pool:
    """The letters on offer at one position: weighted classes, with the sets that hold each."""

    members: Flags
    logs: Floats


def python_random(rng: np.random.Generator) -> Random:
    """A generator for integers of any size."""
    return Random(rng.bytes(16))


class Alphabet(ABC):
    """The sets of one automaton. `work` is the cost of one drawn letter."""

    work: float
    sampled = True

    def __init__(self, sets: Sequence[LetterSet], control: Control) -> None:
        self.sets = sets
        self.control = control
        self.log_sizes = np.array([math.log(letters.size) for letters in sets])
        self.error = max(map(error_of, sets))

    @abstractmethod
    def draw(self, wanted: Indices, rng: np.random.Generator) -> tuple[Flags, Spelling]:
        """A uniform letter from each wanted set, with the sets that hold it."""

    def pool(self, used: Indices, alpha: float, rng: np.random.Generator) -> Pool:
        """Sketch the union of the used sets, with as many draws from each (Karp and Luby)."""
        draws = math.ceil(alpha * (1 + self.error) / (1 - self.error) ** 2)
        self.control.reserve(draws * len(used) * (100 + 2 * len(self.sets)), "a sketch of the letters")
        drawn, _ = self.draw(np.repeat(used, draws), rng)
        members, classes = merge_rows(drawn)
        hits = log(np.bincount(classes, minlength=len(members)))
        logs = hits - math.log(draws) - log_dot(members[:, used], -self.log_sizes[used])
        return Pool(members, logs)


class OracleAlphabet(Alphabet):
    """Any sets, asked about one letter at a time."""

    def __init__(self, sets: Sequence[LetterSet], control: Control) -> None:
        super().__init__(sets, control)
        self.work = 1_000 + 200 * len(sets)

    def draw(self, wanted: Indices, rng: np.random.Generator) -> tuple[Flags, Spelling]:
        random = python_random(rng)
        drawn, members = [], []
        for index in wanted.tolist():
            self.control.check()
            letter = checked_sample(self.sets[index], random)
            drawn.append(letter)
            members.append(bytes([letter in letters for letters in self.sets]))
        flags = np.frombuffer(b"".join(members), dtype=np.bool_).reshape(len(wanted), len(self.sets))
        return flags, lambda row, _: drawn[row]


class CubeAlphabet(Alphabet):
    """Cubes that overlap in too many ways to list, with letters as rows of 64-bit words."""

    def __init__(self, cubes: Sequence[Cube], control: Control) -> None:
        super().__init__(cubes, control)
        words = max(len(cube.pattern) for cube in cubes) // 64 + 1
        digits = np.array([list(cube.pattern.rjust(64 * words, "0")) for cube in cubes])
        self.ones = np.packbits(digits == "1", axis=1).view(np.uint64)
        self.fixed = np.packbits(digits != "-", axis=1).view(np.uint64)
        self.work = 100 + 3 * self.ones.size

    def draw(self, wanted: Indices, rng: np.random.Generator) -> tuple[Flags, Spelling]:
        letters = rng.integers(2**64, size=(self.ones.shape[1], len(wanted)), dtype=np.uint64)
        letters = letters & ~self.fixed[wanted].T | self.ones[wanted].T
        members = np.ones((len(self.sets), len(wanted)), dtype=np.bool_)
        for index, holds in enumerate(members):
            self.control.check()
            for word, fixed, ones in zip(letters, self.fixed[index], self.ones[index], strict=True):
                holds &= word & fixed == ones
        return members.T, lambda row, _: int.from_bytes(letters[:, row].tobytes(), "big")


class SplitAlphabet(Alphabet):
    """Sets whose classes are all known, so that a pool is the whole alphabet."""

    sampled = False

    def __init__(self, sets: Sequence[LetterSet], classes: Classes, control: Control) -> None:
        super().__init__(sets, control)
        self.work = 50 + len(sets)
        self.classes = classes
        self.whole = Pool(classes.members, np.array([math.log(size) for size in classes.sizes]))

    def draw(self, wanted: Indices, rng: np.random.Generator) -> tuple[Flags, Spelling]:
        classes = pick_holders(self.whole.members, self.whole.logs, wanted, rng)

        def spell(row: int, random: Random) -> Hashable:
            return self.classes.letter(classes[row], random.randrange(self.classes.sizes[classes[row]]))

        return self.whole.members[classes], spell

    def pool(self, used: Indices, alpha: float, rng: np.random.Generator) -> Pool:
        return self.whole
