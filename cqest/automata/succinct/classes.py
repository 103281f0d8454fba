"""Split the letters of ranges and cubes into classes: letters that lie in exactly the same sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cqest.automata.succinct.sets import Cube, LetterSet, Range
from cqest.model import costs
from cqest.runtime.control import Control


@dataclass(frozen=True, eq=False)
class Classes:
    """`members[c, j]` says whether set j holds class c. `letter(c, rank)` lists the class's letters."""

    members: NDArray[np.bool_]
    sizes: list[int]
    letter: Callable[[int, int], int]


def split_alphabet(sets: Sequence[LetterSet], budget: float, control: Control) -> Classes | None:
    """The classes, if all sets are ranges or cubes and the work fits the budget."""
    # A subclass may mean something else by its bounds or its pattern.
    if any(type(letters) not in (Range, Cube) for letters in sets):
        return None
    ranges = [letters for letters in sets if isinstance(letters, Range)]
    if len(ranges) == len(sets):
        return _split_ranges(ranges, control)
    return _split_bits([patterns_of(letters) for letters in sets], budget, control)


def _split_ranges(ranges: Sequence[Range], control: Control) -> Classes:
    cuts = sorted({cut for letters in ranges for cut in (letters.start, letters.stop)})
    control.reserve(3 * len(cuts) * len(ranges), "the classes of letters")
    place = {cut: index for index, cut in enumerate(cuts)}
    pieces = np.arange(len(cuts) - 1)[:, None]
    members = (pieces >= [place[r.start] for r in ranges]) & (pieces < [place[r.stop] for r in ranges])
    return Classes(members, [high - low for low, high in pairwise(cuts)], lambda c, rank: cuts[c] + rank)


def patterns_of(letters: LetterSet) -> list[str]:
    """A cube's pattern, or those of the disjoint cubes that make up a range."""
    if isinstance(letters, Cube):
        return [letters.pattern]
    assert isinstance(letters, Range)
    patterns, start = [], letters.start
    while start < letters.stop:
        free = (letters.stop - start).bit_length() - 1
        if start:
            free = min(free, (start & -start).bit_length() - 1)
        patterns.append(f"{start >> free:b}" + "-" * free)
        start += 1 << free
    return patterns


def _split_bits(sets: Sequence[Sequence[str]], budget: float, control: Control) -> Classes | None:
    """Read the bits from the top, and count together all prefixes that match the same cubes."""
    cubes = [(owner, pattern) for owner, patterns in enumerate(sets) for pattern in patterns]
    width = max(len(pattern) for _, pattern in cubes)
    padded = [pattern.rjust(width, "0") for _, pattern in cubes]
    counts = [{(1 << len(cubes)) - 1: 1}]
    origins: list[dict[int, list[tuple[int, int]]]] = []
    prefixes = 0
    for digits in zip(*padded, strict=True):
        prefixes += len(counts[-1])
        if prefixes * costs.LETTER_PREFIX_WORK > budget:
            return None
        control.reserve(2 * prefixes * (costs.LETTER_PREFIX_BYTES + len(cubes)), "the classes of letters")
        allowing = [sum(1 << i for i, digit in enumerate(digits) if digit != other) for other in "10"]
        longer: dict[int, int] = {}
        origins.append({})
        for matching, count in counts[-1].items():
            control.check()
            for bit in (0, 1):
                if remaining := matching & allowing[bit]:
                    longer[remaining] = longer.get(remaining, 0) + count
                    origins[-1].setdefault(remaining, []).append((matching, bit))
        counts.append(longer)
    classes = list(counts[-1])
    members = np.zeros((len(classes), len(sets)), dtype=np.bool_)
    for index, (owner, _) in enumerate(cubes):
        control.check()
        members[:, owner] |= np.array([matching >> index & 1 for matching in classes], dtype=np.bool_)

    def letter(index: int, rank: int) -> int:
        matching, value = classes[index], 0
        for depth in reversed(range(width)):
            for shorter, bit in origins[depth][matching]:
                if rank < counts[depth][shorter]:
                    matching, value = shorter, value | bit << (width - 1 - depth)
                    break
                rank -= counts[depth][shorter]
        return value

    return Classes(members, list(counts[-1].values()), letter)
