"""Nested words of n letters as trees of n nodes, one to one.

A word that is not empty is `internal(rest)` or `call(return(inside), rest)`, where an empty `rest` or
`inside` is left out. The tree automaton has a state for the words from p to q, and one for what follows a
call to p that pushed h, up to and including a return to r.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, Protocol

from cqest.automata.model import Reduction
from cqest.automata.partition.model import Tree
from cqest.automata.tree_grammar import Transition, grammar_of
from cqest.automata.tree_problem import TreeProblem
from cqest.model import costs
from cqest.runtime.control import Control

# As the end of a word, this stands for any final state.
_FINAL = object()


class NestedWord(NamedTuple):
    """A word whose calls are matched with returns, as `NestedWordAutomaton.sample` gives it.

    Attributes:
        letters: The symbols, in order.
        matching: The sorted pairs `(call position, return position)`, counted from 0. No two cross.

    Examples:
        >>> from cqest.automata import NestedWord
        >>> NestedWord(tuple("(a)"), ((0, 2),)).letters
        ('(', 'a', ')')
    """

    letters: tuple[Hashable, ...]
    matching: tuple[tuple[int, int], ...]


class Transitions(Protocol):
    """As a `NestedWordAutomaton` holds them."""

    calls: tuple[Any, ...]
    internals: tuple[Any, ...]
    returns: tuple[Any, ...]
    initial: tuple[Any, ...]
    final: tuple[Any, ...]


def reduce_to_trees(
    automaton: Transitions, size: int, control: Control, answers: bool
) -> Reduction[NestedWord]:
    initial = [("word", state, _FINAL) for state in automaton.initial]
    if size:
        transitions = _Translation(automaton, control).transitions_from(initial)
    else:  # No tree is empty, so a leaf stands in for the empty word.
        transitions = [(("word", state, _FINAL), ("empty", None), ()) for state in automaton.final]
    grammar = grammar_of(transitions, initial, max(1, size), control)
    problem = TreeProblem(grammar, max(1, size), control, answers=answers)
    return Reduction(problem, lambda found: [_flatten(tree) for tree in grammar.decode(found)])


class _Translation:
    def __init__(self, automaton: Transitions, control: Control):
        self._control = control
        self._calls, self._internals, self._returns = defaultdict(list), defaultdict(list), defaultdict(list)
        # For each pushed symbol, the targets of its returns. A dict keeps them in a repeatable order.
        self._exits: dict[Hashable, dict[Hashable, None]] = defaultdict(dict)
        for source, symbol, target, pushed in automaton.calls:
            self._calls[source].append((symbol, target, pushed))
        for source, symbol, target in automaton.internals:
            self._internals[source].append((symbol, target))
        for source, popped, symbol, target in automaton.returns:
            self._returns[popped, target].append((source, symbol))
            self._exits[popped][target] = None
        self._final = set(automaton.final)
        self._reached = self._summarise()

    def transitions_from(self, initial: list[Any]) -> list[Transition]:
        transitions: list[Transition] = []
        queue, seen = list(initial), set(initial)
        for state in queue:
            self._control.check()
            self._control.reserve(
                costs.NESTED_TRANSITION_BYTES * len(transitions), "the nested words' tree automaton"
            )
            for symbol, children in (self._words if state[0] == "word" else self._insides)(*state[1:]):
                transitions.append((state, symbol, children))
                queue += [child for child in children if child not in seen]
                seen.update(children)
        return transitions

    def _words(self, start: Hashable, end: Hashable) -> Iterator[tuple[Hashable, tuple[Hashable, ...]]]:
        for symbol, target in self._internals[start]:
            for rest in self._optional_word(target, end):
                yield ("internal", symbol), rest
        for symbol, target, pushed in self._calls[start]:
            for after in self._exits_from(target, pushed, self._reached):
                for rest in self._optional_word(after, end):
                    yield ("call", symbol), (("inside", target, pushed, after), *rest)

    def _insides(
        self, start: Hashable, pushed: Hashable, end: Hashable
    ) -> Iterator[tuple[Hashable, tuple[Hashable, ...]]]:
        for source, symbol in self._returns[pushed, end]:
            for inside in self._optional_word(start, source):
                yield ("return", symbol), inside

    def _optional_word(self, start: Hashable, end: Hashable) -> Iterator[tuple[Hashable, ...]]:
        """The children that stand for a word from `start` to `end`: none if it is empty, or else one."""
        ends = self._final if end is _FINAL else {end}
        if start in ends:
            yield ()
        if not ends.isdisjoint(self._reached.get(start, ())):
            yield (("word", start, end),)

    def _exits_from(
        self, start: Hashable, pushed: Hashable, reached: dict[Hashable, set[Hashable]]
    ) -> list[Hashable]:
        inside = {start} | reached.get(start, set())
        return [end for end in self._exits[pushed] if any(s in inside for s, _ in self._returns[pushed, end])]

    def _summarise(self) -> dict[Hashable, set[Hashable]]:
        """For each state, where the nested words that are not empty lead from it."""
        reached: dict[Hashable, set[Hashable]] = {state: set() for state in (*self._internals, *self._calls)}
        before, total = -1, 0
        while total > before:
            before = total
            # Automata tend to be written from the start on, and then this order needs the fewest rounds.
            for state, ends in reversed(reached.items()):
                self._control.check()
                self._control.reserve(60 * total, "the nested words' summaries")
                steps = {target for _, target in self._internals[state]}
                for _, target, pushed in self._calls[state]:
                    steps.update(self._exits_from(target, pushed, reached))
                total -= len(ends)
                ends.update(steps, *(reached.get(step, ()) for step in steps))
                total += len(ends)
        return reached


def _flatten(tree: Tree) -> NestedWord:
    letters: list[Hashable] = []
    matching, calls = [], []
    stack: list[Tree] = [tree]
    while stack:
        (role, symbol), children = stack.pop()
        if role == "return" and children:
            stack += [((role, symbol), ()), children[0]]
            continue
        if role == "call":
            calls.append(len(letters))
        elif role == "return":
            matching.append((calls.pop(), len(letters)))
        if role != "empty":
            letters.append(symbol)
        stack += reversed(children)
    return NestedWord(tuple(letters), tuple(sorted(matching)))
