"""A tree automaton over a tree of fixed shape, as tables of integers.

This is the automaton of Arenas, Croquevielle, Jayaram and Riveros, already unrolled: a row of a node
is a transition, a choice of one label at each node is a tree, and a choice of matching rows is a run.
"""

from __future__ import annotations

from dataclasses import dataclass

from cqest.arrays.types import Codes
from cqest.relations.sums import SumNode


@dataclass(frozen=True, eq=False)
class Node:
    """The transitions `(state[r], label[r], child_states[0][r], ...)` at one place in the tree.

    States lie in `range(states)` and labels in `range(labels)`, and not all need occur. Rows are distinct
    and sorted by state, then label. `children` are indices of earlier nodes. Nodes may share arrays.
    """

    states: int
    labels: int
    state: Codes
    label: Codes
    children: tuple[int, ...] = ()
    child_states: tuple[Codes, ...] = ()

    @property
    def rows(self) -> int:
        return len(self.state)

    @property
    def for_sums(self) -> SumNode:
        """A run is a row of the join of the nodes on their states."""
        return SumNode(self.state, self.states, tuple(zip(self.children, self.child_states, strict=True)))


@dataclass(frozen=True, eq=False)
class Automaton:
    """Children come before their parent, and the root is last. The root has one state, the initial one.

    Rows that are part of no run are allowed. `unambiguous` promises that no tree has two runs. A batch of
    trees is an array of labels with one column for each node.
    """

    nodes: tuple[Node, ...]
    unambiguous: bool = False

    @property
    def rows(self) -> int:
        return sum(node.rows for node in self.nodes)

    @property
    def for_sums(self) -> list[SumNode]:
        return [node.for_sums for node in self.nodes]
