"""Numbers of runs as logarithms, so that no count overflows and no rare state underflows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cqest.arrays.logs import running_shares
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.counting.automaton import Automaton, Node
from cqest.relations.semirings import Logarithms
from cqest.relations.sums import sum_up
from cqest.runtime.control import Control


class RunWeights:
    """`values[v][s]` is the logarithm of the number of runs from state s of node v.

    At the nodes in `log_caps` the values are capped, and the nodes above build on the capped ones.
    """

    def __init__(self, automaton: Automaton, control: Control, log_caps: Mapping[int, float] = {}):
        self.nodes, self._logs = automaton.nodes, Logarithms(control)
        self._totals: list[Floats] = []
        self._shares: dict[int, Floats] = {}

        def capped(index: int, totals: Floats) -> Floats:
            self._totals.append(totals)
            return np.minimum(totals, log_caps[index]) if index in log_caps else totals

        self.values = sum_up(automaton.for_sums, self._logs, control, adjust=capped)

    def sums_by(self, node: Node, keys: Codes, size: int) -> Floats:
        """The logarithm of the total weight of the node's rows with each key."""
        return self._logs.sum_by(keys, size, self._logs.factors(node.for_sums, self.values))

    def of_rows(self, node: Node, rows: Offsets | slice, first_child: int = 0) -> Floats:
        """The logarithm of the product of the rows' children's values, from `first_child` on."""
        logs = np.zeros(node.rows if isinstance(rows, slice) else len(rows))
        for child, states in list(zip(node.children, node.child_states, strict=True))[first_child:]:
            logs += self.values[child][states[rows]]
        return logs

    def starts(self, keys: Codes, size: int) -> Offsets:
        return self._logs.offsets(keys, size)

    def shares(self, index: int) -> Floats:
        """The running shares of a node's rows within each state."""
        if index not in self._shares:
            node = self.nodes[index]
            start, logs = self.starts(node.state, node.states), self.of_rows(node, slice(None))
            self._shares[index] = running_shares(node.state, start, logs, self._totals[index])
        return self._shares[index]
