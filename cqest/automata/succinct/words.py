"""What the three methods share: one step through a layer, and words as rows of integers."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from cqest.automata.layers import Layer
from cqest.automata.succinct.weights import Flags, Indices
from cqest.counting.problem import Answers
from cqest.runtime.control import Control

# The most pairs of a word and a transition that are looked at in one go.
CELLS = 1 << 20


class Letters:
    """Numbers the letters as they turn up, since the engine's answers are rows of integers."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._lock = threading.Lock()

    def encode(self, letters: Iterable[Hashable]) -> list[int]:
        with self._lock:
            return [self._numbers.setdefault(letter, len(self._numbers)) for letter in letters]

    def decode(self, answers: Answers) -> list[tuple[Hashable, ...]]:
        letters = list(self._numbers)
        return [tuple(letters[number] for number in row) for row in answers.tolist()]


def accepting_rows(
    layer: Layer, members: Flags, holds: Flags, letters: Indices, suffixes: Indices, control: Control
) -> Iterator[NDArray[np.int32]]:
    """For words made of a letter and a suffix, how many transitions of each source accept each, in blocks.

    `members[letter]` flags the sets that hold a letter, and `holds[suffix]` the states that accept a suffix.
    """
    starts = np.searchsorted(layer.source, np.arange(layer.states))
    block = CELLS // len(layer.source) + 1
    for first in range(0, len(letters), block):
        control.check()
        part = slice(first, first + block)
        fires = members[letters[part]][:, layer.label] & holds[suffixes[part]][:, layer.target]
        yield np.add.reduceat(fires, starts, axis=1, dtype=np.int32)


def all_pairs(letters: int, suffixes: int) -> tuple[Indices, Indices]:
    return np.divmod(np.arange(letters * suffixes), suffixes)
