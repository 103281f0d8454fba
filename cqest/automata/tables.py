"""Turn the rows of a reduction into the engine's automaton, and find out whether it is ambiguous."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cqest.counting.automaton import Automaton, Node
from cqest.runtime.control import Control

# The test for ambiguity compares all pairs of a node's rows, so it is tried on small automata only.
_MOST_ROWS = 5_000
_MOST_PAIRS = 200_000_000


def distinct_columns(rows: ArrayLike, width: int) -> list[NDArray[np.int32]]:
    """The columns of the rows, once these are sorted and distinct."""
    table = np.unique(np.asarray(rows, dtype=np.int32).reshape(-1, width), axis=0)
    return [np.ascontiguousarray(column) for column in table.T]


def single_answer(present: bool) -> Automaton:
    """The automaton of one answer with nothing in it, or of no answer."""
    rows = np.zeros(int(present), dtype=np.int32)
    return Automaton((Node(1, 1, rows, rows),), unambiguous=True)


def automaton_of(nodes: Sequence[Node], control: Control) -> Automaton:
    """An automaton that is marked unambiguous where that is cheap to prove."""
    return Automaton(tuple(nodes), _deterministic(nodes) or _runs_are_unique(nodes, control))


def _deterministic(nodes: Sequence[Node]) -> bool:
    tables = {id(node.state): node for node in nodes}.values()
    return not any(((np.diff(node.state) == 0) & (np.diff(node.label) == 0)).any() for node in tables)


def _runs_are_unique(nodes: Sequence[Node], control: Control) -> bool:
    """Two runs on a tree part ways at two rows of one state that accept a common subtree."""
    if max(node.rows for node in nodes) > _MOST_ROWS or sum(node.rows**2 for node in nodes) > _MOST_PAIRS:
        return False
    states_overlap: dict[int, NDArray[np.bool_]] = {}
    for index, node in enumerate(nodes):
        control.check()
        first, second = np.nonzero(node.label[:, None] == node.label)
        for child, states in zip(node.children, node.child_states, strict=True):
            common = states_overlap.pop(child)[states[first], states[second]]
            first, second = first[common], second[common]
        if ((first != second) & (node.state[first] == node.state[second])).any():
            return False
        states_overlap[index] = np.zeros((node.states, node.states), dtype=np.bool_)
        states_overlap[index][node.state[first], node.state[second]] = True
    return True
