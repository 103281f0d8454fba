"""The form that sketches work on: transitions with at most two children, and where they apply."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cqest.arrays.ragged import Segments, group_by
from cqest.arrays.types import Codes, Offsets


class Rows(NamedTuple):
    """Transitions sorted by left state, then label. Those of left state c begin at `starts[c]`."""

    starts: Offsets
    state: Codes
    label: Codes
    left: Codes
    right: Codes
    states: int
    labels: int


class Rules:
    """Distinct transitions `(state, label, left state, right state)`. A missing child is in state 0."""

    def __init__(self, states: int, labels: int, state: Codes, label: Codes, *children: tuple[int, Codes]):
        """Each child is its number of states and its column."""
        missing = (1, np.zeros(len(state), np.int32))
        (left_states, left), (_, right) = (*children, missing, missing)[:2]
        order = group_by(label, labels).items
        starts, by_left = group_by(left[order], left_states)
        order = order[by_left]
        columns = [np.asarray(column[order], np.int32) for column in (state, label, left, right)]
        self.rows = Rows(starts, columns[0], columns[1], columns[2], columns[3], int(states), int(labels))

    def __len__(self) -> int:
        return len(self.rows.state)

    @cached_property
    def alternatives(self) -> tuple[Segments, Segments]:
        """The rows of each pair of a state and a label, and the pairs of each state."""
        rows = self.rows
        order = group_by(rows.label, rows.labels).items
        order = order[group_by(rows.state[order], rows.states).items]
        state, label = rows.state[order], rows.label[order]
        first = np.ones(len(order) + 1, bool)
        first[1:-1] = (state[1:] != state[:-1]) | (label[1:] != label[:-1])
        return Segments(np.flatnonzero(first), order), group_by(state[first[:-1]], rows.states)


class Split(NamedTuple):
    """One way to make a tree: a label from `rules` above trees of the shapes `children`, at most two."""

    rules: Rules
    children: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Shape:
    """The trees that can stand at one kind of place: a node of a fixed tree, or any subtree of one size.

    Shapes come in a list, children first. The last is the root, which has one state. Different splits make
    different trees. A tree is written as its `size` labels in post-order; a shape that is not `labelled`
    only pairs up the children of a wider node, and writes nothing itself.
    """

    states: int
    size: int
    splits: tuple[Split, ...]
    labelled: bool = True


class Span(NamedTuple):
    """A shape at a position. Two subtrees side by side in one tree have no span in common."""

    shape: int
    position: int


def child_spans(shapes: list[Shape], span: Span, split: Split) -> tuple[Span, ...]:
    """A node lies between its children, which leaves only even positions in a full binary tree."""
    if len(split.children) < 2:
        return tuple(Span(child, span.position) for child in split.children)
    left, right = split.children
    return Span(left, span.position), Span(
        right, span.position + shapes[span.shape].size - shapes[right].size
    )


def count_spans(shapes: list[Shape]) -> list[int]:
    """At how many positions each shape occurs."""
    positions = [0] * (len(shapes) - 1) + [1]  # As bit sets.
    for shape in reversed(range(len(shapes))):
        for split in shapes[shape].splits:
            for child in child_spans(shapes, Span(shape, 0), split):
                positions[child.shape] |= positions[shape] << child.position
    return [bits.bit_count() for bits in positions]
