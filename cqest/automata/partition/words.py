"""Count the words of an unrolled succinct NFA, with the paper's Algorithm 3 as the sampler."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from random import Random
from statistics import fmean
from typing import Protocol

from cqest.automata.partition.partial_trees import END, START, Edge
from cqest.automata.partition.sizes import PartitionSizes
from cqest.automata.partition.unrolling import State, Tree
from cqest.runtime.control import Control

Word = tuple[Tree, ...]


class LabelSets(Protocol):
    """All that is known of the sets on the transitions: their membership, size and samples."""

    def contains(self, label: State, letter: Tree, /) -> bool: ...

    def estimate(self, label: State, /) -> float: ...

    def from_sketch(self, label: State, /) -> Tree: ...


class WordCounter:
    """W(x) is the set of words that lead from START to x. Estimates and sketches are made on first use."""

    def __init__(
        self,
        layers: Sequence[Sequence[Edge]],
        sets: LabelSets,
        sizes: PartitionSizes,
        random: Random,
        control: Control,
    ) -> None:
        self.sets, self.sizes, self.random, self.control = sets, sizes, random, control
        # A state of one layer is in no other, since their sizes differ.
        self.into: dict[State, list[Edge]] = {}
        for layer in layers:
            for edge in layer:
                self.into.setdefault(edge.target, []).append(edge)
        self.estimate = cache(self._estimate)
        self.sketch = cache(self._sketch)
        self.reaches = cache(self._reaches)
        self.fresh_share = cache(self._fresh_share)
        self.acceptance_rate = cache(self._acceptance_rate)

    def count(self) -> float:
        return self.estimate(END) if END in self.into else 0.0

    def _reaches(self, word: Word, state: State) -> bool:
        """Whether the word is in W(state)."""
        return state == START or any(self._ends_with(edge, word) for edge in self.into[state])

    def _ends_with(self, edge: Edge, word: Word) -> bool:
        return self.sets.contains(edge.label, word[-1]) and self.reaches(word[:-1], edge.source)

    def _weight(self, edge: Edge) -> float:
        """Z: the number of words that end with this transition."""
        return self.estimate(edge.source) * self.sets.estimate(edge.label)

    def _estimate(self, state: State) -> float:
        """Ñ(state): each transition counts for the share of its words that no earlier one has."""
        if state == START:
            return 1.0
        edges = self.into[state]
        total = self._weight(edges[0])
        for index, edge in enumerate(edges[1:], start=1):
            words = [(*word, self.sets.from_sketch(edge.label)) for word in self.sketch(edge.source)]
            fresh = [not any(self._ends_with(earlier, word) for earlier in edges[:index]) for word in words]
            total += self._weight(edge) * fmean(fresh)
        return total

    def _sketch(self, state: State) -> list[Word]:
        words: list[Word] = []
        while len(words) < self.sizes.words:
            if (word := self.sample_from_vertex(state)) is not None:
                words.append(word)
        return words

    def sample_from_vertex(self, state: State) -> Word | None:
        """Algorithm 3: grow a word of W(state) from its end, or fail with None."""
        word: Word = ()
        chance = 1.0  # The paper's q: about the probability of having drawn `word`.
        targets = [state]
        while targets != [START]:
            edges = (edge for target in targets for edge in self.into[target])
            frontier = tuple(sorted(edges, key=self._weight, reverse=True))
            accepted = False
            while not accepted:
                letter, accepted = self._trial(frontier)
            readers = self._readers(frontier, letter)
            prefixes = sum(self.estimate(edge.source) * self._acceptance(edge, readers) for edge in readers)
            chance *= prefixes / sum(map(self._weight, frontier)) / self.acceptance_rate(frontier)
            word = (letter, *word)
            targets = sorted({edge.source for edge in readers})
        return word if self.random.random() < 1 / (2 * chance * self.estimate(state)) else None

    def _trial(self, frontier: tuple[Edge, ...]) -> tuple[Tree, bool]:
        self.control.check()
        (edge,) = self.random.choices(frontier, [self._weight(edge) for edge in frontier])
        letter = self.sets.from_sketch(edge.label)
        return letter, self.random.random() < self._acceptance(edge, self._readers(frontier, letter))

    def _readers(self, frontier: Sequence[Edge], letter: Tree) -> list[Edge]:
        """B(a)."""
        return [edge for edge in frontier if self.sets.contains(edge.label, letter)]

    def _acceptance(self, edge: Edge, readers: list[Edge]) -> float:
        """q(a, j): the share of the transition's prefixes that no earlier reader of the letter has."""
        earlier = frozenset(other.source for other in readers[: readers.index(edge)])
        return self.fresh_share(edge.source, earlier) if earlier else 1.0

    def _fresh_share(self, state: State, others: frozenset[State]) -> float:
        return fmean(not any(self.reaches(word, other) for other in others) for word in self.sketch(state))

    def _acceptance_rate(self, frontier: tuple[Edge, ...]) -> float:
        """1 − ρ. The trial that was just accepted counts too, so that the rate is never 0."""
        accepted = sum(self._trial(frontier)[1] for _ in range(self.sizes.rejections))
        return (accepted + 1) / (self.sizes.rejections + 1)
