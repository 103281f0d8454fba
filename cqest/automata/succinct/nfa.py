"""The succinct NFA of Arenas, Croquevielle, Jayaram and Riveros."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace as changed
from fractions import Fraction
from functools import cached_property
from random import Random

import numpy as np

from cqest.automata.arguments import listed, records
from cqest.automata.layers import Graph
from cqest.automata.model import Model, Reduction
from cqest.automata.nfa import NFA, Word
from cqest.automata.succinct.problem import WordProblem
from cqest.automata.succinct.sets import Cube, LetterSet, Range, checked_sample, error_of
from cqest.model.errors import warn
from cqest.model.estimate import Estimate
from cqest.model.options import Options, whole_number
from cqest.runtime.control import Control

# With no more letters than this on all its transitions together, the automaton is written out as an NFA.
_MOST_WRITTEN_OUT = 5_000


class SuccinctNFA(Model[Word]):
    """An NFA whose transitions each read any letter of a set, however large. A word is a tuple of letters.

    `method="exact"` works for ranges and cubes, and for any sets with at most 5,000 letters over all
    transitions together. Elsewhere it raises `UnsupportedError`. Many overlapping cubes can make it
    exponential.

    Args:
        transitions: Each is `(source, letters, target)`, where `letters` is a `Range`, a `Cube` or another
            `LetterSet`.
        initial: The states in which a word may start.
        final: The states in which it may end.

    Raises:
        ValueError: A transition does not have that form, or a set's size or error is out of range.
        TypeError: A set does not follow `LetterSet`.

    Examples:
        The words of five 100-bit numbers that hold an odd one:

        >>> from cqest.automata import Cube, Range, SuccinctNFA
        >>> anything, odd = Range(0, 2**100), Cube("-" * 99 + "1")
        >>> nfa = SuccinctNFA([(0, anything, 0), (0, odd, 1), (1, anything, 1)], initial=[0], final=[1])
        >>> nfa.count(5, epsilon=0).value == 2**500 - 2**495
        True
    """

    def __init__(
        self,
        transitions: Iterable[tuple[Hashable, LetterSet, Hashable]],
        initial: Iterable[Hashable],
        final: Iterable[Hashable],
    ) -> None:
        self.transitions = tuple(records("transitions", transitions, ("source", "letters", "target")))
        self.initial = tuple(listed("initial", initial))
        self.final = tuple(listed("final", final))
        self._sets: list[LetterSet] = []
        self._labelled: list[tuple[Hashable, int, Hashable]] = []
        labels: dict[Hashable, int] = {}
        for source, letters, target in self.transitions:
            _check(letters)
            if letters.size:
                key = letters if type(letters) in (Range, Cube) else id(letters)
                if key not in labels:
                    labels[key] = len(self._sets)
                    self._sets.append(letters)
                self._labelled.append((source, labels[key], target))
        self._graph = Graph(self._labelled, self.initial, self.final)
        self._error = max(map(error_of, self._sets), default=0.0)

    def __repr__(self) -> str:
        return f"<SuccinctNFA with {self._graph.states} states and {len(self.transitions)} transitions>"

    def accepts(self, word: Sequence[Hashable], /) -> bool:
        """Whether the word is in the language."""
        members = (np.array([letter in letters for letters in self._sets], dtype=np.bool_) for letter in word)
        return self._graph.accepts(flags[self._graph.label] for flags in members)

    @cached_property
    def _written_out(self) -> NFA | None:
        if self._error or sum(self._sets[label].size for _, label, _ in self._labelled) > _MOST_WRITTEN_OUT:
            return None
        letters = [_collect(letters) for letters in self._sets]
        rows = [(source, a, target) for source, label, target in self._labelled for a in letters[label]]
        return NFA(rows, self.initial, self.final)

    def _reduce(self, size: int, control: Control, answers: bool) -> Reduction[Word]:
        if self._written_out is not None:
            return self._written_out._reduce(size, control, answers)
        layers = self._graph.unroll(size, control)
        if not layers:
            return NFA([], self.initial, self.final)._reduce(size, control, answers)
        problem = WordProblem(layers, self._sets, control)
        return Reduction(problem, problem.letters.decode)

    def _distortion(self, size: int) -> tuple[Fraction, Fraction]:
        """With estimated sets, every word counts for something between these two, and not for 1."""
        error = Fraction(math.ceil(self._error * 2**40), 2**40)
        return (1 - error) ** (2 * size), (1 + error) ** (2 * size)

    def _count(self, size: int, options: Options) -> Estimate:
        if not self._error:
            return super()._count(size, options)
        least, most = self._distortion(size)
        epsilon = Fraction(options.epsilon)
        spare = min((1 + epsilon) / most - 1, 1 - (1 - epsilon) / least)
        reachable = spare > epsilon / 20
        found = super()._count(size, changed(options, epsilon=0.95 * float(spare)) if reachable else options)
        if found.exact:
            return changed(found, epsilon=options.epsilon)
        # The engine rounds its bounds to integers, which the distorted count need not be.
        low, high = max(1, math.ceil((found.low - 1) / most)), math.floor((found.high + 1) / least)
        high = max(low, high)
        value = min(max(found.value, low), high)
        converged = high * (1 - epsilon) <= value <= low * (1 + epsilon)
        if found.converged and not converged:
            warn(
                f"the sets' error of {self._error:g} over {size} letters leaves the interval wider than "
                f"epsilon={options.epsilon:g}; make the error less than epsilon / (3 × size)"
            )
        return changed(found, value=value, low=low, high=high, converged=converged, epsilon=options.epsilon)

    def _sample(self, size: int, n: int, replace: bool, options: Options) -> list[Word]:
        words = super()._sample(size, n, replace, options)
        if self._error and words and size:
            warn(
                f"the sets have an error of {self._error:g}, so the words are only almost uniform: "
                f"each of their {size} letters can skew a word's weight by a factor (1 ± error)²"
            )
        return words


def _check(letters: object) -> None:
    if not isinstance(letters, LetterSet):
        raise TypeError(
            "a transition's letters must be a Range, a Cube, or an object with size, __contains__ and "
            f"sample, not {letters!r}"
        )
    whole_number(f"the size of {letters!r}", letters.size)
    if not 0 <= error_of(letters) < 1:
        raise ValueError(f"the error of {letters!r} must be a number with 0 <= error < 1")


def _collect(letters: LetterSet) -> list[Hashable]:
    """List a small set by sampling it. An honest set fails with probability below e⁻⁴⁰."""
    random, size = Random(0), letters.size
    found: dict[Hashable, None] = {}
    for draws in range(math.ceil(size * (math.log(size) + 40))):
        found[checked_sample(letters, random)] = None
        if len(found) >= size and draws >= 20 * size:  # The extra draws show up a size that is too small.
            break
    if len(found) != size:
        raise ValueError(f"{letters!r} has size {size}, but its samples hold {len(found)} different letters")
    return list(found)
