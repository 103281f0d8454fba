"""Unroll a word automaton into one layer of transitions for each position."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cqest.automata.tables import distinct_columns
from cqest.model import costs
from cqest.runtime.control import Control

Codes = NDArray[np.int32]
Flags = NDArray[np.bool_]

# Determinising stops here, so that a failed attempt costs only milliseconds.
_MOST_SUBSET_STEPS = 20_000


@dataclass(frozen=True, eq=False)
class Layer:
    """The transitions at one position that lie on an accepting run, sorted by source, then label.

    Sources are numbered `range(states)`, and all occur. Targets are the next layer's sources. The first
    layer has one source, which stands for all initial states, and the last has one target.
    """

    states: int
    source: Codes
    label: Codes
    target: Codes


class Graph:
    """A word automaton with numbered states. Its labels are numbers whose meaning is the caller's."""

    def __init__(
        self,
        transitions: Iterable[tuple[Hashable, int, Hashable]],
        initial: Sequence[Hashable],
        final: Sequence[Hashable],
    ) -> None:
        numbers: dict[Hashable, int] = {}

        def number(state: Hashable) -> int:
            return numbers.setdefault(state, len(numbers))

        rows = [(number(source), label, number(target)) for source, label, target in transitions]
        self.source, self.label, self.target = distinct_columns(rows, 3)
        starts, ends = [number(state) for state in initial], [number(state) for state in final]
        self.states = len(numbers)
        self.initial, self.final = self._flags(starts), self._flags(ends)

    def _flags(self, states: Sequence[int] | Codes) -> Flags:
        flags = np.zeros(self.states, dtype=np.bool_)
        flags[states] = True
        return flags

    def accepts(self, word: Iterable[Flags]) -> bool:
        """Each letter comes as flags that say which transitions read it."""
        live = self.initial
        for reads in word:
            live = self._flags(self.target[reads & live[self.source]])
        return bool((live & self.final).any())

    @cached_property
    def determinised(self) -> Graph | None:
        """The subset construction, if it is small."""
        if len(self.source) > _MOST_SUBSET_STEPS:
            return None
        leaving: list[list[tuple[int, int]]] = [[] for _ in range(self.states)]
        for source, label, target in np.column_stack([self.source, self.label, self.target]).tolist():
            leaving[source].append((label, target))
        subsets = [frozenset(np.flatnonzero(self.initial).tolist())]
        seen, steps = set(subsets), 0
        transitions: list[tuple[Hashable, int, Hashable]] = []
        for subset in subsets:  # The list grows as subsets are found.
            targets: dict[int, set[int]] = {}
            for state in subset:
                steps += len(leaving[state]) + 1
                for label, target in leaving[state]:
                    targets.setdefault(label, set()).add(target)
            if steps > _MOST_SUBSET_STEPS:
                return None
            for label in sorted(targets):
                transitions.append((subset, label, reached := frozenset(targets[label])))
                if reached not in seen:
                    seen.add(reached)
                    subsets.append(reached)
        return Graph(
            transitions, subsets[:1], [subset for subset in subsets if self.final[list(subset)].any()]
        )

    def unroll(self, size: int, control: Control) -> list[Layer]:
        """The layers of the words of this length. There are none if there is no word, or `size` is 0."""
        control.reserve(size * (costs.WORD_POSITION_BYTES + self.states), f"a word of {size:,} letters")
        live = [self.initial]
        for _ in range(size):
            control.check()
            live.append(self._flags(self.target[live[-1][self.source]]))
        live[size] = live[size] & self.final
        if not live[size].any():
            return []
        layers: list[Layer] = []
        shared: dict[tuple[bytes, bytes, bool, bool], Layer] = {}
        rows = 0
        for position in reversed(range(size)):
            control.check()
            used = live[position][self.source] & live[position + 1][self.target]
            live[position] = self._flags(self.source[used])
            first, last = position == 0, position == size - 1
            key = (live[position].tobytes(), live[position + 1].tobytes(), first, last)
            if key not in shared:
                rows += int(used.sum())
                control.reserve(12 * rows, f"the automaton, unrolled to {size:,} letters")
                source = _renumbered(self.source[used], merged=first)
                target = _renumbered(self.target[used], merged=last)
                columns = distinct_columns(np.column_stack([source, self.label[used], target]), 3)
                shared[key] = Layer(int(source.max()) + 1, *columns)
            layers.append(shared[key])
        return layers[::-1]


def _renumbered(states: Codes, merged: bool) -> NDArray[np.integer]:
    return np.zeros_like(states) if merged else np.unique(states, return_inverse=True)[1]
