"""Numbers of runs as logarithms, so that no count overflows and no rare state underflows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.logs import common_scale, log, log_sums, running_shares
from cqest.arrays.ranges import key_offsets
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.counting.automaton import Automaton, Node
from cqest.runtime.control import Control
from cqest.runtime.intrinsics import prefetch
from cqest.runtime.kernel import kernel

_AHEAD = 48
_THREAD_ROWS = 1 << 20


@kernel
def add_through(keys: Codes, links: Codes, values: NDArray, sums: NDArray) -> None:
    """sums[keys[r]] += values[links[r]] for each row r."""
    last = len(keys) - 1
    for row in range(len(keys)):
        prefetch(values, links[np.uint64(min(row + _AHEAD, last))])
        sums[np.uint32(keys[row])] += values[np.uint32(links[row])]


def _whole_keys(keys: Codes, shares: int) -> list[slice]:
    """Slices that share no key, so that sums round in the same way however many there are."""
    if shares == 1 or len(keys) < _THREAD_ROWS or (keys[1:] < keys[:-1]).any():
        return [slice(None)]
    cuts = [*np.searchsorted(keys, keys[:: -(-len(keys) // shares)]).tolist(), len(keys)]
    return list(map(slice, cuts, cuts[1:]))


class RunWeights:
    """`values[v][s]` is the logarithm of the number of runs from state s of node v.

    At the nodes in `log_caps` the values are capped, and the nodes above build on the capped ones.
    """

    def __init__(self, automaton: Automaton, control: Control, log_caps: Mapping[int, float] | None = None):
        self.nodes, self.control = automaton.nodes, control
        self.values: list[Floats] = []
        self._totals: list[Floats] = []
        self._starts: dict[tuple[int, int], Offsets] = {}
        self._shares: dict[int, Floats] = {}
        for index, node in enumerate(self.nodes):
            control.check()
            totals = self.sums_by(node, node.state, node.states)
            self._totals.append(totals)
            cap = (log_caps or {}).get(index)
            self.values.append(totals if cap is None else np.minimum(totals, cap))

    def sums_by(self, node: Node, keys: Codes, size: int) -> Floats:
        """The logarithm of the total weight of the node's rows with each key."""
        if not node.children:
            return log(np.diff(self.starts(keys, size)))
        if len(node.children) == 1:
            below = self.values[node.children[0]]
            scale = common_scale(below)
            if scale is not None:
                sums, links, values = np.zeros(size), node.child_states[0], np.exp(below - scale)
                self.control.map(
                    lambda rows: add_through(keys[rows], links[rows], values, sums),
                    _whole_keys(keys, self.control.threads),
                )
                return log(sums) + scale
        return log_sums(keys, size, self.of_rows(node, slice(None)))

    def of_rows(self, node: Node, rows: Offsets | slice, first_child: int = 0) -> Floats:
        """The logarithm of the product of the rows' children's values, from `first_child` on."""
        logs = np.zeros(node.rows if isinstance(rows, slice) else len(rows))
        for child, states in list(zip(node.children, node.child_states, strict=True))[first_child:]:
            logs += self.values[child][states[rows]]
        return logs

    def starts(self, keys: Codes, size: int) -> Offsets:
        """`key_offsets` of one of the automaton's arrays, which several nodes may share."""
        if (id(keys), size) not in self._starts:
            self._starts[id(keys), size] = key_offsets(keys, size)
        return self._starts[id(keys), size]

    def shares(self, index: int) -> Floats:
        """The running shares of a node's rows within each state."""
        if index not in self._shares:
            node = self.nodes[index]
            start, logs = self.starts(node.state, node.states), self.of_rows(node, slice(None))
            self._shares[index] = running_shares(node.state, start, logs, self._totals[index])
        return self._shares[index]
