"""Which trees an automaton accepts, by one bottom-up pass for 64 trees at a time."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from cqest.counting.automaton import Automaton
from cqest.counting.problem import Answers
from cqest.counting.walks.words import LANES
from cqest.model import costs
from cqest.relations.semirings import Bits
from cqest.relations.sums import Factor, sum_up
from cqest.runtime.control import Control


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
        by_label = {}
        for index, node in enumerate(automaton.nodes):
            by_label[index] = Factor(node.label, np.zeros(node.labels, np.uint64))
            np.bitwise_or.at(by_label[index].values, some[:, index], bits)
        by_state = sum_up(automaton.for_sums, Bits(), control, values=by_label)
        found[first : first + LANES] = (by_state[-1][0] & bits) != 0
    return found
