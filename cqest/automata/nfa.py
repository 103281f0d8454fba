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
    """A nondeterministic finite automaton. A word is a tuple of symbols, and its size is its length.

    Args:
        transitions: Each is `(source, symbol, target)`, of any hashable values. None is empty.
        initial: The states in which a word may start.
        final: The states in which it may end.

    Raises:
        ValueError: A transition does not have that form.
        TypeError: An argument is no collection, or a state or symbol is not hashable.

    Examples:
        >>> from cqest.automata import NFA
        >>> loops = [(state, letter, state) for state in (0, 2) for letter in "ab"]
        >>> holds_ab = NFA([*loops, (0, "a", 1), (1, "b", 2)], initial=[0], final=[2])
        >>> holds_ab.count(100).value == 2**100 - 101
        True
        >>> holds_ab.accepts("bab")
        True
        >>> holds_ab.sample(2, 1)
        [('a', 'b')]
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
        """Whether the word is in the language."""
        return self._graph.accepts(self._graph.label == self._labels.get(symbol, -1) for symbol in word)

    def _reduce(self, size: int, control: Control, answers: bool) -> Reduction[Word]:
        symbols = list(self._labels)
        return Reduction(
            NFALanguage(self._graph, size, control, answers=answers),
            lambda rows: [tuple(symbols[label] for label in row[:size]) for row in rows[:, ::-1].tolist()],
        )
