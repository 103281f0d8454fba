"""Nondeterministic tree automata of any arity (the paper's #TA and #BTA)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

from cqest.automata.arguments import listed, records
from cqest.automata.model import Reduction
from cqest.automata.partition.model import Tree, TreeModel
from cqest.automata.tree_grammar import Transition, grammar_of
from cqest.automata.tree_problem import TreeProblem
from cqest.runtime.control import Control


class TreeAutomaton(TreeModel):
    """A top-down automaton over ordered trees. A tree is `(symbol, (subtree, ...))`; its size is its nodes.

    Args:
        transitions: Each `(state, symbol, (child_state, ...))` lets `state` accept a node with that symbol
            whose children are accepted by the child states, so a leaf has `()`. A symbol may occur with
            several numbers of children. States and symbols are any hashable values.
        initial: A tree is in the language if one of these states accepts it.

    Raises:
        ValueError: A transition does not have that form.
        TypeError: An argument is no collection, or a state or symbol is not hashable.

    Examples:
        >>> from cqest.automata import TreeAutomaton
        >>> rules = [("any", "a", ()), ("any", "b", ()), ("any", "f", ("any", "any"))]
        >>> rules += [("has", "a", ()), ("has", "f", ("has", "any")), ("has", "f", ("any", "has"))]
        >>> has_an_a = TreeAutomaton(rules, initial=["has"])
        >>> has_an_a.count(5).value
        14
        >>> has_an_a.accepts(("f", (("b", ()), ("a", ()))))
        True
        >>> all(map(has_an_a.accepts, has_an_a.sample(21, 3)))
        True
    """

    transitions: tuple[Transition, ...]
    initial: tuple[Hashable, ...]

    def __init__(self, transitions: Iterable[Transition], initial: Iterable[Hashable]):
        rows = records("transitions", transitions, ("state", "symbol", "child states"))
        for row in rows:
            if not isinstance(row[2], tuple | list):
                raise ValueError(
                    f"the child states of a transition must be a tuple, () for a leaf, not {row!r}"
                )
        starts = listed("initial", initial)
        try:
            self.transitions = tuple(
                dict.fromkeys((state, symbol, tuple(below)) for state, symbol, below in rows)
            )
            self.initial = tuple(dict.fromkeys(starts))
        except TypeError as error:
            raise TypeError(f"states and symbols must be hashable: {error}") from None
        self._by_letter: dict[tuple[Hashable, int], list[Transition]] = defaultdict(list)
        for transition in self.transitions:
            self._by_letter[transition[1], len(transition[2])].append(transition)

    def __repr__(self) -> str:
        return f"<TreeAutomaton with {len(self.transitions):,} transitions>"

    def accepts(self, tree: Tree, /) -> bool:
        """Whether the tree is in the language."""
        accepted: list[set[Hashable]] = []
        for symbol, arity in _post_order(tree):
            below = [accepted.pop() for _ in range(arity)][::-1]
            candidates = self._by_letter.get((symbol, arity), ())
            accepted.append(
                {state for state, _, wanted in candidates if all(map(set.__contains__, below, wanted))}
            )
        return not accepted[0].isdisjoint(self.initial)

    def _reduce(self, size: int, control: Control, answers: bool) -> Reduction[Tree]:
        grammar = grammar_of(self.transitions, self.initial, size, control)
        return Reduction(TreeProblem(grammar, size, control, answers=answers), grammar.decode)


def _post_order(tree: Any) -> list[tuple[Hashable, int]]:
    """Each node's symbol and arity. No recursion, as a tree may be thousands of nodes deep."""
    letters, stack = [], [tree]
    while stack:
        node = stack.pop()
        if not (isinstance(node, tuple | list) and len(node) == 2 and isinstance(node[1], tuple | list)):
            raise ValueError(f"a tree must be (symbol, (subtree, ...)), with () for a leaf, not {node!r}")
        letters.append((node[0], len(node[1])))
        stack.extend(node[1])
    return letters[::-1]
