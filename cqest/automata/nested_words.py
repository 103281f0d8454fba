"""Nested word automata (the paper's #NWA), counted as trees with one node for each letter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any

from cqest.automata.arguments import listed, records
from cqest.automata.model import Model, Reduction
from cqest.automata.nested_words_as_trees import NestedWord, reduce_to_trees
from cqest.runtime.control import Control


class NestedWordAutomaton(Model[NestedWord]):
    """A nondeterministic automaton over `NestedWord`s, whose size is their number of letters.

    As in the paper, every call has its return, and the same letters under two matchings are two nested words.

    Args:
        calls: Each `(source, symbol, target, pushed)` also sends `pushed` to its matching return.
        internals: Each is `(source, symbol, target)`.
        returns: Each `(source, popped, symbol, target)` applies if its call sent `popped`.
        initial: The states in which a word may start.
        final: The states in which it may end.

    Raises:
        ValueError: A transition does not have its form.
        TypeError: An argument is no collection, or a state or symbol is not hashable.

    Examples:
        >>> from cqest.automata import NestedWordAutomaton
        >>> brackets = NestedWordAutomaton(
        ...     calls=[(0, "(", 0, "p")], returns=[(0, "p", ")", 0)], initial=[0], final=[0]
        ... )
        >>> brackets.count(10).value
        42
        >>> brackets.accepts(("(())", [(0, 3), (1, 2)]))
        True
    """

    def __init__(
        self,
        *,
        calls: Iterable[tuple[Hashable, Hashable, Hashable, Hashable]] = (),
        internals: Iterable[tuple[Hashable, Hashable, Hashable]] = (),
        returns: Iterable[tuple[Hashable, Hashable, Hashable, Hashable]] = (),
        initial: Iterable[Hashable],
        final: Iterable[Hashable],
    ):
        self.calls = _distinct(records("calls", calls, ("source", "symbol", "target", "pushed")))
        self.internals = _distinct(records("internals", internals, ("source", "symbol", "target")))
        self.returns = _distinct(records("returns", returns, ("source", "popped", "symbol", "target")))
        self.initial = _distinct(listed("initial", initial))
        self.final = _distinct(listed("final", final))
        self._targets: dict[tuple[Hashable, ...], list[Any]] = defaultdict(list)
        for source, symbol, target, pushed in self.calls:
            self._targets["call", source, symbol].append((target, pushed))
        for source, symbol, target in self.internals:
            self._targets["internal", source, symbol].append(target)
        for source, popped, symbol, target in self.returns:
            self._targets["return", source, symbol, popped].append(target)

    def __repr__(self) -> str:
        transitions = len(self.calls) + len(self.internals) + len(self.returns)
        return f"<NestedWordAutomaton with {transitions:,} transitions>"

    def accepts(self, word: tuple[Iterable[Hashable], Iterable[tuple[int, int]]], /) -> bool:
        """Whether `(letters, matching)` is in the language."""
        # Pairs of how the innermost open call was taken, as (target, pushed), and the state now.
        now: set[tuple[Any, Hashable]] = {(None, state) for state in self.initial}
        outside = []
        for symbol, role in _roles(word):
            if role == "internal":
                now = {(call, t) for call, s in now for t in self._targets.get((role, s, symbol), ())}
            elif role == "call":
                outside.append(
                    {(call, new) for call, s in now for new in self._targets.get((role, s, symbol), ())}
                )
                now = {(new, new[0]) for _, new in outside[-1]}
            else:
                ends: dict[Any, set[Hashable]] = defaultdict(set)
                for call, state in now:
                    ends[call].update(self._targets.get((role, state, symbol, call[1]), ()))
                now = {(call, target) for call, inner in outside.pop() for target in ends[inner]}
        return not {state for _, state in now}.isdisjoint(self.final)

    def _reduce(self, size: int, control: Control, answers: bool) -> Reduction[NestedWord]:
        return reduce_to_trees(self, size, control, answers)


def _distinct(values: list[Any]) -> tuple[Any, ...]:
    try:
        return tuple(dict.fromkeys(values))
    except TypeError as error:
        raise TypeError(f"states and symbols must be hashable: {error}") from None


def _roles(word: Any) -> list[tuple[Hashable, str]]:
    """Each letter, with "call", "internal" or "return"."""
    if not (isinstance(word, tuple | list) and len(word) == 2 and isinstance(word[0], Iterable)):
        raise ValueError(f"a nested word must be (letters, matching), not {word!r}")
    letters = tuple(word[0])
    roles = ["internal"] * len(letters)
    pairs = records("the matching", word[1], ("call position", "return position"))
    for call, end in pairs:
        if not (
            isinstance(call, Integral)
            and isinstance(end, Integral)
            and 0 <= int(call) < int(end) < len(letters)
        ):
            raise ValueError(f"a matched pair needs 0 <= call < return < {len(letters)}, not {(call, end)!r}")
        if roles[call] != "internal" or roles[end] != "internal":
            raise ValueError(f"the matched pair {(call, end)!r} shares a position with another")
        roles[call], roles[end] = "call", "return"
    open_pairs: list[tuple[Any, ...]] = []
    for pair in sorted(pairs):
        while open_pairs and open_pairs[-1][1] < pair[0]:
            open_pairs.pop()
        if open_pairs and open_pairs[-1][1] < pair[1]:
            raise ValueError(f"the matched pairs {open_pairs[-1]!r} and {pair!r} cross")
        open_pairs.append(pair)
    return list(zip(letters, roles, strict=True))
