"""A sketch with one layer for each shape, laid out flat for the kernels that it steers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cqest.arrays.logs import weights_of
from cqest.arrays.ragged import Segments
from cqest.arrays.ranges import key_offsets
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.counting.fpras.layer import NO_CHILD, Layer
from cqest.counting.fpras.shapes import Rules, Shape

LEFT, RIGHT, LABEL, STATE = range(4)
"""The columns of a row."""


class RowIndex(NamedTuple):
    """A split's rows with key k are `rows[starts[i]:starts[i + 1]]`, by label, for i = first[split] + k."""

    first: Offsets
    starts: Offsets
    rows: Codes


class FlatShapes(NamedTuple):
    """Shape 0 is the missing child, so the others are numbered from 1. Splits are numbered through."""

    first_split: Offsets  # (shapes + 1,)
    sizes: Offsets  # (shapes,)
    children: Offsets  # (splits, 2) shapes
    by_state: RowIndex
    by_left: RowIndex


class FlatLayers(NamedTuple):
    """Classes are numbered through. A shape's state s is number `first_state[shape] + s` of all states."""

    first_state: Offsets  # (shapes + 1,)
    shifts: Floats  # (shapes,) the logarithm of the heaviest class
    sets: Segments  # for each class: its states, as its shape numbers them
    log_weights: Floats  # its weight
    scaled: Floats  # its weight over that of its shape's heaviest class
    holders: Segments  # for each state: the classes that hold it
    running: Floats  # beside those: the running sum of their weights, on the state's own scale
    log_masses: Floats  # their total weight


def flatten_shapes(shapes: Sequence[Shape]) -> FlatShapes:
    splits = [split for shape in shapes for split in shape.splits]
    tables = {rules: place for place, rules in enumerate(dict.fromkeys(split.rules for split in splits))}

    def index(parts: list[Segments]) -> RowIndex:
        first = _firsts([len(part.starts) - 1 for part in parts])
        return RowIndex(first[[tables[split.rules] for split in splits]], *_joined(parts))

    by_state = [
        Segments(key_offsets(rules.rows.state, rules.rows.states), _table(rules)[rules.alternatives[0].items])
        for rules in tables
    ]
    return FlatShapes(
        _firsts([0, *(len(shape.splits) for shape in shapes)]),
        np.array([0, *(shape.size for shape in shapes)]),
        np.array([(*split.children, -1, -1)[:2] for split in splits], np.int64).reshape(-1, 2) + 1,
        index(by_state),
        index([Segments(rules.rows.starts, _table(rules)) for rules in tables]),
    )


def flatten_layers(layers: Sequence[Layer]) -> FlatLayers:
    layers = [NO_CHILD, *layers]
    weights = [weights_of(layer.log_weights) for layer in layers]
    holders = [
        Segments(layer.classes_of.starts, layer.classes_of.items + int(first))
        for layer, first in zip(layers, _firsts([len(layer) for layer in layers]), strict=False)
    ]
    return FlatLayers(
        _firsts([layer.states for layer in layers]),
        np.array([weight.shift for weight in weights]),
        _joined([layer.sets for layer in layers]),
        np.concatenate([weight.logs for weight in weights]),
        np.concatenate([weight.scaled for weight in weights]),
        _joined(holders),
        np.concatenate([layer.holders.running for layer in layers]),
        np.concatenate([layer.log_masses for layer in layers]),
    )


def _table(rules: Rules) -> Codes:
    return np.column_stack([rules.rows.left, rules.rows.right, rules.rows.label, rules.rows.state])


def _firsts(sizes: Sequence[int] | Offsets) -> Offsets:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _joined(parts: Sequence[Segments]) -> Segments:
    sizes = np.concatenate([np.diff(part.starts) for part in parts])
    return Segments(_firsts(sizes), np.concatenate([part.items for part in parts]))
