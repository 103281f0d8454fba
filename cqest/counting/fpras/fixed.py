"""Turns an automaton of fixed shape into shapes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqest.arrays.types import Codes, Offsets
from cqest.counting.automaton import Automaton
from cqest.counting.fpras.shapes import Rules, Shape, Split
from cqest.model import costs
from cqest.runtime.control import Control


@dataclass(eq=False)
class _Table:
    """A node's rows, with no side taken as up. `links` has, for each neighbour, its states and its column."""

    labels: int
    label: Codes
    links: dict[int, tuple[int, Codes]]


def shapes_of(automaton: Automaton, control: Control) -> tuple[list[Shape], Offsets]:
    """The shapes, and each node's place in their post-order.

    A root with several children gives way to the farthest leaf, since a root with one child costs no
    variance, and a long trunk can be guided.
    """
    control.reserve(costs.SKETCH_INDEX_BYTES * automaton.rows, "the automaton's index")
    tables = _useful_rows(automaton, control)
    root = len(tables) - 1
    if len(tables[root].links) > 1:
        parents = _parents(tables, root)
        depths = {root: 0}
        for index, parent in list(parents.items())[1:]:
            depths[index] = depths[parent] + 1
        root = max(depths, key=depths.__getitem__)
    shapes: list[Shape] = []
    shape_of: dict[int, int] = {}
    columns = np.empty(len(tables), np.int64)
    for place, (index, parent) in enumerate(reversed(_parents(tables, root).items())):
        control.check()
        table = tables[index]
        states, state = table.links.pop(parent, (1, np.zeros(len(table.label), np.int32)))
        children = sorted(
            ((shape_of[child], column) for child, (_, column) in table.links.items()), key=lambda c: c[0]
        )
        while len(children) > 2:
            children[:2] = [_pair_up(shapes, children[0], children[1])]
            control.check()
        shapes.append(_shape(shapes, states, table.labels, state, table.label, children))
        shape_of[index], columns[index] = len(shapes) - 1, place
    return shapes, columns


def _parents(tables: list[_Table], root: int) -> dict[int, int]:
    """Each node's parent, or -1, in pre-order."""
    parents, stack = {}, [(root, -1)]
    while stack:
        index, parent = stack.pop()
        parents[index] = parent
        stack += [(child, index) for child in tables[index].links if child != parent]
    return parents


def _pair_up(shapes: list[Shape], left: tuple[int, Codes], right: tuple[int, Codes]) -> tuple[int, Codes]:
    """Add an unlabelled node above two children. Its states are the pairs of theirs that occur."""
    keys = left[1].astype(np.int64) * shapes[right[0]].states + right[1]
    _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
    state, label = np.arange(len(first), dtype=np.int32), np.zeros(len(first), np.int32)
    below = [(child, column[first]) for child, column in (left, right)]
    shapes.append(_shape(shapes, len(first), 1, state, label, below, labelled=False))
    return len(shapes) - 1, pair.astype(np.int32)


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


def _useful_rows(automaton: Automaton, control: Control) -> list[_Table]:
    """Each node's rows that are part of some run."""
    nodes = automaton.nodes
    masks: list[np.ndarray] = []
    alive: list[np.ndarray] = []
    for node in nodes:
        control.check()
        mask = np.ones(node.rows, bool)
        for child, column in zip(node.children, node.child_states, strict=True):
            mask &= alive[child][column]
        alive.append(np.zeros(node.states, bool))
        alive[-1][node.state[mask]] = True
        masks.append(mask)
    tables = [_Table(node.labels, node.label, {}) for node in nodes]
    for index, node in reversed(list(enumerate(nodes))):
        control.check()
        tables[index].label = _selected(node.label, masks[index])
        for child, column in zip(node.children, node.child_states, strict=True):
            below, kept = nodes[child], _selected(column, masks[index])
            wanted = np.zeros(below.states, bool)
            wanted[kept] = True
            masks[child] &= wanted[below.state]
            tables[index].links[child] = (below.states, kept)
            tables[child].links[index] = (below.states, _selected(below.state, masks[child]))
    return tables


def _selected(column: Codes, mask: np.ndarray) -> Codes:
    return column if mask.all() else column[mask]
