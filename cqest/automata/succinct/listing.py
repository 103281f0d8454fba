"""`exact` for succinct NFAs: determinise from the last letter back, one class of letters at a time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from cqest.automata.layers import Layer
from cqest.automata.succinct.alphabets import python_random
from cqest.automata.succinct.classes import Classes
from cqest.automata.succinct.weights import merge_rows, places_of
from cqest.automata.succinct.words import Letters, accepting_rows, all_pairs
from cqest.counting.problem import Answers
from cqest.model import costs
from cqest.runtime.control import Control


@dataclass(frozen=True, eq=False)
class _Group:
    """The suffixes that the same states accept, in blocks: a class of letters, then a shorter group."""

    classes: list[int]
    shorter: list[int]
    offsets: list[int]


@dataclass(frozen=True, eq=False)
class WordListing:
    count: int
    groups: list[list[_Group]]
    classes: Classes
    letters: Letters
    control: Control

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        random = python_random(rng)
        return self._words(random.randrange(self.count) for _ in range(n))

    def unrank(self, ranks: NDArray[np.int64]) -> Answers:
        return self._words(ranks.tolist())

    def _words(self, ranks: Iterable[int]) -> Answers:
        words = [self.letters.encode(self._word(rank)) for rank in ranks]
        return np.array(words, dtype=np.int64).reshape(-1, len(self.groups))

    def _word(self, rank: int) -> list[int]:
        self.control.check()
        word, index = [], 0
        for groups in self.groups:
            group = groups[index]
            block = bisect_right(group.offsets, rank) - 1
            chosen, index = group.classes[block], group.shorter[block]
            rank, letter = divmod(rank - group.offsets[block], self.classes.sizes[chosen])
            word.append(self.classes.letter(chosen, letter))
        return word


def list_words(
    layers: Sequence[Layer], classes: Classes, letters: Letters, budget: float, control: Control
) -> WordListing | None:
    holds, counts = np.ones((1, 1), dtype=np.bool_), [1]
    levels: list[list[_Group]] = []
    stored = 0
    for layer in reversed(layers):
        pairs = len(classes.sizes) * len(counts)
        budget -= pairs * (costs.LETTER_PAIR_WORK + 3 * len(layer.source))
        if budget < 0:
            return None
        stored += pairs * (costs.LETTER_PAIR_BYTES + layer.states + max(counts).bit_length() // 8)
        control.reserve(stored, "the deterministic automaton")
        first, rest = all_pairs(len(classes.sizes), len(counts))
        blocks = accepting_rows(layer, classes.members, holds, first, rest, control)
        accepted = np.concatenate([block > 0 for block in blocks])
        alive = accepted.any(axis=1)
        holds, places = merge_rows(accepted[alive])
        first, rest = first[alive], rest[alive]
        groups = []
        for _, members in places_of(places):
            control.check()
            chosen, shorter = first[members].tolist(), rest[members].tolist()
            sizes = (classes.sizes[c] * counts[s] for c, s in zip(chosen, shorter, strict=True))
            groups.append(_Group(chosen, shorter, list(accumulate(sizes, initial=0))))
        counts = [group.offsets[-1] for group in groups]
        levels.append(groups)
    return WordListing(counts[0], levels[::-1], classes, letters, control)
