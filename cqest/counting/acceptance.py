"""Which trees an automaton accepts, by one bottom-up pass for 64 trees at a time."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.types import Codes
from cqest.counting.automaton import Automaton
from cqest.counting.problem import Answers
from cqest.counting.walks.words import LANES, Words
from cqest.model import costs
from cqest.runtime.control import Control
from cqest.runtime.kernel import kernel


def acceptance_work(automaton: Automaton, trees: int) -> float:
    return math.ceil(trees / LANES) * (
        costs.ACCEPT_ROW_WORK * automaton.rows + costs.ACCEPT_NODE_WORK * len(automaton.nodes)
    )


def accepted(automaton: Automaton, labels: Answers, control: Control) -> NDArray[np.bool_]:
    """For labels (trees, nodes), whether each tree has a run."""
    found = np.zeros(len(labels), bool)
    for first in range(0, len(labels), LANES):
        some = labels[first : first + LANES]
        bits = np.uint64(1) << np.arange(len(some), dtype=np.uint64)
        by_state: dict[int, Words] = {}
        for index, node in enumerate(automaton.nodes):
            control.check()
            by_label = np.zeros(node.labels, np.uint64)
            np.bitwise_or.at(by_label, some[:, index], bits)
            keys, words = node.label, by_label
            below = list(zip(node.child_states, map(by_state.pop, node.children), strict=True))
            for states, child_words in below[1:]:
                keys, words = np.arange(node.rows, dtype=np.int32), words[keys] & child_words[states]
            by_state[index] = np.zeros(node.states, np.uint64)
            _pull(node.state, keys, words, *(below[0] if below else (keys, words)), by_state[index])
        found[first : first + LANES] = (by_state[len(automaton.nodes) - 1][0] & bits) != 0
    return found


@kernel
def _pull(state: Codes, left: Codes, left_words: Words, right: Codes, right_words: Words, out: Words) -> None:
    """out[state[r]] |= left_words[left[r]] & right_words[right[r]] for each row r."""
    for row in range(len(state)):
        out[np.uint32(state[row])] |= left_words[np.uint32(left[row])] & right_words[np.uint32(right[row])]
