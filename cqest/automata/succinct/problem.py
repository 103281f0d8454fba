"""The words of one length of a succinct NFA, in the terms that the engine's `auto` needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

from cqest.automata.layers import Layer
from cqest.automata.succinct.alphabets import Alphabet, CubeAlphabet, OracleAlphabet, SplitAlphabet
from cqest.automata.succinct.classes import Classes, split_alphabet
from cqest.automata.succinct.listing import WordListing, list_words
from cqest.automata.succinct.sets import Cube, LetterSet, Range
from cqest.automata.succinct.steering import WordSketcher
from cqest.automata.succinct.walk import WordWalk
from cqest.automata.succinct.words import Letters
from cqest.model.errors import UnsupportedError
from cqest.runtime.control import Control

# Known classes save the other methods from drawing letters, which is worth this much work.
_SPLIT_BUDGET = 2e7


class WordProblem:
    """There is at least one layer, and no set is empty."""

    def __init__(self, layers: Sequence[Layer], sets: Sequence[LetterSet], control: Control) -> None:
        self.layers, self.sets, self.control = layers, sets, control
        self.letters = Letters()

    @cached_property
    def _classes(self) -> Classes | None:
        return split_alphabet(self.sets, _SPLIT_BUDGET, self.control)

    @cached_property
    def _alphabet(self) -> Alphabet:
        if self._classes is not None:
            return SplitAlphabet(self.sets, self._classes, self.control)
        cubes = [letters for letters in self.sets if type(letters) is Cube]
        if len(cubes) == len(self.sets):
            return CubeAlphabet(cubes, self.control)
        return OracleAlphabet(self.sets, self.control)

    def exact(self, budget: float) -> WordListing | None:
        if budget == math.inf and any(type(letters) not in (Range, Cube) for letters in self.sets):
            raise UnsupportedError(
                "the words cannot be listed or counted exactly, since some sets are known only by sampling; "
                "use Range and Cube, or ask for an estimate"
            )
        classes = self._classes
        if classes is None and budget > _SPLIT_BUDGET:
            classes = split_alphabet(self.sets, budget, self.control)
        return (
            None if classes is None else list_words(self.layers, classes, self.letters, budget, self.control)
        )

    def walk(self, budget: float) -> WordWalk:
        return WordWalk(self.layers, self._alphabet, self.letters)

    def sketcher(self, budget: float) -> WordSketcher:
        return WordSketcher(self.layers, self._alphabet, self.letters, lambda: self._exact_count)

    @cached_property
    def _exact_count(self) -> int:
        listing = self.exact(math.inf)
        assert listing is not None
        return listing.count
