"""A tree automaton in integers, with at most two children to a transition."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cqest.arrays.types import Codes
from cqest.automata.partition.unrolling import Rule, Tree
from cqest.counting.problem import Answers
from cqest.model import costs
from cqest.runtime.control import Control

Transition = Rule

# The state of a missing child, which accepts only the tree of no nodes.
NOTHING = 0


@dataclass(frozen=True, eq=False)
class Grammar:
    """`rules` (n, 4) holds distinct, sorted rows (state, label, left state, right state).

    `kinds[s]` is how many trees state s stands for: 0 for NOTHING, 1 for the automaton's own states, and k
    for the first k children of a wider node. The last state, of a kind of its own, is all the initial states
    in one. A label is an index into `letters`, the pairs (symbol, arity); labels past those pair up children,
    and make no node. An answer is a tree's labels in post-order.
    """

    rules: Codes
    kinds: Codes
    letters: list[tuple[Hashable, int]]

    @property
    def root(self) -> int:
        return len(self.kinds) - 1

    def without_states(self) -> Grammar:
        """The grammar of all trees over the same letters, each with one run."""
        rules = self.rules.copy()
        rules[:, [0, 2, 3]] = self.kinds[rules[:, [0, 2, 3]]]
        return Grammar(np.unique(rules, axis=0), np.arange(self.kinds[-1] + 1, dtype=np.int32), self.letters)

    def decode(self, answers: Answers) -> list[Tree]:
        trees = []
        for labels in answers.tolist():
            stack: list[Tree] = []
            for label in labels:
                symbol, arity = self.letters[label]
                first = len(stack) - arity
                stack[first:] = [(symbol, tuple(stack[first:]))]
            trees.append(stack[0])
        return trees


def grammar_of(
    transitions: Sequence[Transition], initial: Iterable[Hashable], size: int, control: Control
) -> Grammar:
    """Only what can be reached from an initial state, within trees of `size` nodes."""
    control.reserve(costs.TREE_TRANSITION_BYTES * len(transitions), "the tree automaton")
    starts = set(initial)
    transitions = _reachable([transition for transition in transitions if len(transition[2]) < size], starts)
    letters = list(dict.fromkeys((symbol, len(below)) for _, symbol, below in transitions))
    labels = {letter: label for label, letter in enumerate(letters)}
    kinds = [0]
    codes: dict[tuple[Hashable, ...], int] = {}
    rules, root_rules = [], []

    def code(kind: int, *key: Hashable) -> int:
        if key not in codes:
            codes[key] = len(kinds)
            kinds.append(kind)
        return codes[key]

    for index, (state, symbol, below) in enumerate(transitions):
        if not index % 4096:
            control.check()
        left, *rest = [code(1, child) for child in below] or [NOTHING]
        for kind, child in enumerate(rest[:-1], start=2):
            rules.append((code(kind, left, child), len(letters) + kind - 2, left, child))
            left = rules[-1][0]
        rules.append((code(1, state), labels[symbol, len(below)], left, rest[-1] if rest else NOTHING))
        if state in starts:
            root_rules.append(rules[-1][1:])
    rules += [(len(kinds), *rule) for rule in root_rules]
    kinds.append(max(kinds) + 1)
    table = np.unique(np.array(rules, np.int32).reshape(-1, 4), axis=0)
    return Grammar(table, np.array(kinds, np.int32), letters)


def _reachable(transitions: list[Transition], initial: set[Hashable]) -> list[Transition]:
    children: dict[Hashable, list[Hashable]] = defaultdict(list)
    for state, _, below in transitions:
        children[state].extend(below)
    reached, stack = set(initial), list(initial)
    while stack:
        new = set(children[stack.pop()]) - reached
        reached |= new
        stack.extend(new)
    return [transition for transition in transitions if transition[0] in reached]
