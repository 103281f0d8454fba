"""Words of a nondeterministic finite automaton: a tree automaton whose tree is a chain."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

from cqest.automata.arguments import listed, records
from cqest.automata.layers import Graph
from cqest.automata.model import Model, Reduction
from cqest.automata.nfa_language import NFALanguage
from cqest.runtime.control import Control

Word = tuple[Hashable, ...]


class NFA(Model[Word]):
    """A nondeterministic finite automaton. The size of a word is its number of letters.

    A transition is `(source, symbol, target)`. States and symbols are any hashable values.
    """

    def __init__(
        self,
        transitions: Iterable[tuple[Hashable, Hashable, Hashable]],
        initial: Iterable[Hashable],
        final: Iterable[Hashable],
    ) -> None:
        self.transitions = tuple(records("transitions", transitions, ("source", "symbol", "target")))
        self.initial = tuple(listed("initial", initial))
        self.final = tuple(listed("final", final))
        self._labels: dict[Hashable, int] = {}
        labelled = [
            (source, self._labels.setdefault(symbol, len(self._labels)), target)
            for source, symbol, target in self.transitions
        ]
        self._graph = Graph(labelled, self.initial, self.final)

    def __repr__(self) -> str:
        return f"<NFA with {self._graph.states} states and {len(self.transitions)} transitions>"

    def accepts(self, word: Sequence[Hashable], /) -> bool:
        return self._graph.accepts(self._graph.label == self._labels.get(symbol, -1) for symbol in word)

    def _reduce(self, size: int, control: Control, answers: bool) -> Reduction[Word]:
        symbols = list(self._labels)
        return Reduction(
            NFALanguage(self._graph, size, control, answers=answers),
            lambda rows: [tuple(symbols[label] for label in row[:size]) for row in rows[:, ::-1].tolist()],
        )
