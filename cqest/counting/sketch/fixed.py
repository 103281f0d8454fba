"""Turns an automaton of fixed shape into shapes."""

from __future__ import annotations

import numpy as np

from cqest.control import Control
from cqest.counting.automaton import Automaton, Codes
from cqest.counting.sketch.segments import Places
from cqest.counting.sketch.shapes import Rules, Shape, Split


def shapes_of(automaton: Automaton, control: Control) -> tuple[list[Shape], Places]:
    """The shapes, and each node's place in their post-order.

    A node with more than two children gets unlabelled nodes below it that pair them up from the left.
    """
    control.reserve(60 * automaton.rows, "the automaton's index")
    shapes: list[Shape] = []
    shape_of: list[int] = []
    for node, useful in zip(automaton.nodes, _useful_rows(automaton, control), strict=True):
        children = [(shape_of[c], s[useful]) for c, s in zip(node.children, node.child_states, strict=True)]
        while len(children) > 2:
            control.check()
            (left, left_state), (right, right_state) = children[:2]
            keys = left_state.astype(np.int64) * shapes[right].states + right_state
            _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
            state, label = np.arange(len(first), dtype=np.int32), np.zeros(len(first), np.int32)
            below = [(left, left_state[first]), (right, right_state[first])]
            shapes.append(_shape(shapes, len(first), 1, state, label, below, labelled=False))
            children[:2] = [(len(shapes) - 1, pair.astype(np.int32))]
        control.check()
        shapes.append(
            _shape(shapes, node.states, node.labels, node.state[useful], node.label[useful], children)
        )
        shape_of.append(len(shapes) - 1)
    starts = [0] * len(shape_of)
    for index, node in reversed(list(enumerate(automaton.nodes))):
        start = starts[index]
        for child in node.children:
            starts[child], start = start, start + shapes[shape_of[child]].size
    return shapes, np.array([start + shapes[s].size - 1 for start, s in zip(starts, shape_of, strict=True)])


def _shape(
    shapes: list[Shape],
    states: int,
    labels: int,
    state: Codes,
    label: Codes,
    children: list[tuple[int, Codes]],
    labelled: bool = True,
) -> Shape:
    rules = Rules(
        states, labels, state, label, *((shapes[child].states, column) for child, column in children)
    )
    size = labelled + sum(shapes[child].size for child, _ in children)
    return Shape(states, size, (Split(rules, tuple(child for child, _ in children)),), labelled)


def _useful_rows(automaton: Automaton, control: Control) -> list[np.ndarray]:
    """For each node, a mask of the rows that are part of some run."""
    nodes = automaton.nodes
    masks, alive = [], []
    for node in nodes:
        control.check()
        mask = np.ones(node.rows, bool)
        for child, column in zip(node.children, node.child_states, strict=True):
            mask &= alive[child][column]
        alive.append(np.zeros(node.states, bool))
        alive[-1][node.state[mask]] = True
        masks.append(mask)
    for node, mask in zip(reversed(nodes), reversed(masks), strict=True):
        control.check()
        for child, column in zip(node.children, node.child_states, strict=True):
            wanted = np.zeros(nodes[child].states, bool)
            wanted[column[mask]] = True
            masks[child] &= wanted[nodes[child].state]
    return masks
