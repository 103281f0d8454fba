"""From a circuit and its vtree to a tree automaton.

A state at a vtree node is a tuple of gates that must all hold, and whose variables all lie under that
node. The empty tuple asks nothing, which is how unmentioned variables count both ways.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from cqest.automata.circuits.gates import Circuit, Gate, GateError
from cqest.automata.circuits.vtree import Vtree
from cqest.automata.tables import distinct_columns
from cqest.counting.automaton import Node
from cqest.model import costs
from cqest.runtime.control import Control

State = tuple[int, ...]


@dataclass(frozen=True)
class Placed:
    """A circuit that respects its vtree. `spans` has each gate's first and last leaf."""

    gates: list[Gate]
    vtree: Vtree
    spans: list[tuple[int, int]]


def place(circuit: Circuit, vtree: Vtree) -> Placed:
    """Check that the inputs of each "and" lie under disjoint subtrees."""
    leaves = {variable: leaf for leaf, variable in enumerate(vtree.variables)}
    subtrees = _Subtrees(vtree)
    spans: list[tuple[int, int]] = []
    for gate in circuit.gates:
        if gate.literal:
            spans.append((leaves[abs(gate.literal)],) * 2)
            continue
        # Widening a span to its subtree does not change which side of a split it is on.
        inputs = sorted(spans[number] for number in gate.inputs)
        if gate.kind == "and" and any(inputs[i][1] >= inputs[i + 1][0] for i in range(len(inputs) - 1)):
            raise GateError(
                gate.name, "does not respect the vtree: its inputs do not lie under separate subtrees"
            )
        spans.append(subtrees.around(inputs[0][0], max(last for _, last in inputs)))
    return Placed(circuit.gates, vtree, spans)


class _Subtrees:
    """The smallest subtree around two leaves is the widest of those that split between them."""

    def __init__(self, vtree: Vtree) -> None:
        splits = [(0, 0, 0)] * (len(vtree.variables) - 1)
        for branch in vtree.branches:
            if branch.children:
                gap = vtree.branches[branch.children[0]].stop - 1
                splits[gap] = (branch.stop - branch.start, branch.start, branch.stop - 1)
        self.widest = [splits]
        while (step := 1 << (len(self.widest) - 1)) < len(self.widest[-1]):
            self.widest.append(list(map(max, self.widest[-1], self.widest[-1][step:])))

    def around(self, first: int, last: int) -> tuple[int, int]:
        if first == last:
            return first, last
        level = (last - first).bit_length() - 1
        return max(self.widest[level][first], self.widest[level][last - (1 << level)])[1:]


def build_nodes(placed: Placed, kept: Collection[int], control: Control) -> tuple[list[Node], dict[int, int]]:
    """The automaton's nodes, and the node of each kept variable. At least one variable is kept.

    Every state can be satisfied, so a subtree without a kept variable accepts from all, and is left out.
    """
    branches, variables = placed.vtree.branches, placed.vtree.variables
    numbers: dict[int, int] = {}
    for index, branch in enumerate(branches):
        if any(c in numbers for c in branch.children) if branch.children else variables[branch.start] in kept:
            numbers[index] = len(numbers)
    output: State = (len(placed.gates) - 1,) if placed.gates else ()
    states: dict[int, dict[State, int]] = {len(branches) - 1: {output: 0}}
    nodes: list[Node] = []
    leaves: dict[int, int] = {}
    total = 0
    for index in reversed(numbers):
        branch, own = branches[index], states.pop(index)
        sides = [(side, child) for side, child in enumerate(branch.children) if child in numbers]
        states.update({child: {} for _, child in sides})
        rows: list[tuple[int, ...]] = []
        for state, number in own.items():
            control.check()
            control.reserve(total * 16 + len(rows) * costs.CIRCUIT_ROW_BYTES, "the circuit's automaton")
            if not branch.children:
                rows += [(number, value) for value in _values(placed, state)]
                continue
            for parts in _splits(placed, state, branches[branch.children[0]].stop):
                below = (states[child].setdefault(parts[side], len(states[child])) for side, child in sides)
                rows.append((number, 0, *below))
        total += len(rows)
        source, label, *child_states = distinct_columns(rows, 2 + len(sides))
        children = tuple(numbers[child] for _, child in sides)
        nodes.append(Node(len(own), 1 if sides else 2, source, label, children, tuple(child_states)))
        if not sides:
            leaves[variables[branch.start]] = numbers[index]
    return nodes[::-1], leaves


def _values(placed: Placed, state: State) -> list[int]:
    """At a leaf, the state is empty, a literal, or an "or" of literals."""
    if not state:
        return [0, 1]
    pending, seen = list(state), set(state)
    for number in pending:
        pending += set(placed.gates[number].inputs) - seen
        seen.update(placed.gates[number].inputs)
    return [int(literal > 0) for number in pending if (literal := placed.gates[number].literal)]


def _splits(placed: Placed, state: State, middle: int) -> Iterator[tuple[State, State]]:
    """The ways to satisfy `state`, as a state for the leaves before `middle` and one for the rest."""
    pending, seen = [state], set(state)
    for gates in pending:
        if len(gates) != 1 or not placed.spans[gates[0]][0] < middle <= placed.spans[gates[0]][1]:
            left = tuple(number for number in gates if placed.spans[number][0] < middle)
            yield left, tuple(number for number in gates if placed.spans[number][0] >= middle)
        elif (gate := placed.gates[gates[0]]).kind == "and":
            pending.append(tuple(sorted(gate.inputs)))
        else:
            pending += [(number,) for number in gate.inputs if number not in seen]
            seen.update(gate.inputs)
