"""The binary automaton of the paper, unrolled so that each state accepts trees of one size."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cache
from typing import Any, NamedTuple

from cqest.runtime.control import Control

Tree = tuple[Any, tuple["Tree", ...]]
Rule = tuple[Hashable, Hashable, tuple[Hashable, ...]]

APPLY = object()  # The paper's @.
_START = object()


class State(NamedTuple):
    """The paper's sⁱ."""

    number: int
    size: int


class Transition(NamedTuple):
    symbol: Hashable
    children: tuple[State, ...]


def to_binary(rules: Iterable[Rule]) -> list[Rule]:
    """Read f(a, b) as @(@(f, a), b), so that a tree of n nodes becomes a binary one of 2n − 1."""
    binary: list[Rule] = []
    for state, symbol, children in rules:
        while children:
            applied = (APPLY, symbol, children[:-1])
            binary.append((state, APPLY, (applied, children[-1])))
            state, children = applied, children[:-1]
        binary.append((state, symbol, ()))
    return binary


def from_binary(tree: Tree) -> Tree:
    symbol, children = tree
    if symbol is not APPLY:
        return tree
    (symbol, earlier), last = map(from_binary, children)
    return symbol, (*earlier, last)


class Unrolled:
    """`transitions[s]` lists those that accept some tree, for the states s that do, smaller sizes first."""

    def __init__(self, rules: list[Rule], initial: Iterable[Hashable], size: int, control: Control) -> None:
        starts = set(initial)
        rules = rules + [(_START, symbol, children) for state, symbol, children in rules if state in starts]
        numbers: dict[Hashable, int] = {_START: 0}
        numbered = dict.fromkeys(
            (symbol, tuple(numbers.setdefault(name, len(numbers)) for name in (state, *children)))
            for state, symbol, children in rules
        )
        self.root = State(0, size)
        self.transitions: dict[State, list[Transition]] = {}
        for level in range(1, size + 1, 2):
            for symbol, (number, *below) in numbered:
                control.check()
                for sizes in splits(level):
                    children = tuple(map(State, below, sizes))
                    if len(below) == len(sizes) and all(child in self.transitions for child in children):
                        self.transitions.setdefault(State(number, level), []).append(
                            Transition(symbol, children)
                        )
        self.symbols = list(dict.fromkeys(symbol for symbol, _ in numbered))
        self.accepts = cache(self._accepts)

    def _accepts(self, state: State, tree: Tree) -> bool:
        return any(self.starts_with(transition, tree) for transition in self.transitions[state])

    def starts_with(self, transition: Transition, tree: Tree) -> bool:
        """Whether some run on the tree begins with this transition."""
        symbol, subtrees = tree
        return (
            transition.symbol == symbol
            and len(transition.children) == len(subtrees)
            and all(map(self.accepts, transition.children, subtrees))
        )


def splits(size: int) -> list[tuple[int, ...]]:
    """The sizes that a node's children can have. Binary trees have odd sizes."""
    return [()] if size == 1 else [(left, size - 1 - left) for left in range(1, size - 1, 2)]
