"""What a steered trial does at one node, given its set of states Q. docs/steering.md has the symbols."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cqest.arrays.ranges import locate
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.counting.fpras.frozen import LABEL, LEFT, RIGHT, FlatLayers, FlatShapes, RowIndex
from cqest.model import costs
from cqest.runtime.kernel import kernel

_BLOCK = 62
"""So many labels go in the bits of a word, which then stays positive."""

_LOG_SAFE_SCALE = 500.0


class Scratch(NamedTuple):
    """What one thread works in. The bits are all 0 between calls."""

    states: Codes  # (states + 1,)
    state_bits: Offsets  # (states,)
    state_marks: Offsets  # (2, states)
    cursors: Offsets  # (states,)
    classes: Codes  # (classes + 1,)
    class_bits: Offsets  # (classes,)
    last_of_label: Offsets  # (labels,)
    listed: Offsets  # (rows, 3): a row of Q, its split, and the next in a ring of the same split and label
    running: Floats  # (rows,) the running sum of their masses
    work: Offsets  # (1,)


def scratch_for(states: int, classes: int, labels: int, rows: int) -> Scratch:
    return Scratch(
        np.empty(states + 1, np.int32),
        np.zeros(states, np.int64),
        np.zeros((2, states), np.int64),
        np.empty(states, np.int64),
        np.empty(classes + 1, np.int32),
        np.zeros(classes, np.int64),
        np.zeros(labels, np.int64),
        np.empty((rows, 3), np.int64),
        np.empty(rows),
        np.zeros(1, np.int64),
    )


@kernel
def follow(
    index: RowIndex,
    scratch: Scratch,
    split: int,
    label: int,
    keys: Codes,
    tested: int,
    allowed: Codes,
    wanted: int,
    found: Codes,
) -> int:
    """Write to `found` the distinct states in column `wanted` of some rows, and return how many.

    The rows have this split and label, one of the `keys`, and an `allowed` state in column `tested`.
    """
    rows, bits, count = index.rows, scratch.state_bits, 0
    for state in allowed:
        bits[state] = 1
    for key in keys:
        row, stop = index.starts[index.first[split] + key], index.starts[index.first[split] + key + 1]
        span = stop - row
        while span > 4:
            half = span >> 1
            row += half * (rows[row + half - 1, LABEL] < label)
            span -= half
        while row < stop and rows[row, LABEL] <= label:
            if rows[row, LABEL] == label and bits[rows[row, tested]] & 1 and bits[rows[row, wanted]] < 2:
                found[count] = rows[row, wanted]
                bits[found[count]] |= 2
                count += 1
            row += 1
    for state in allowed:
        bits[state] = 0
    for state in found[:count]:
        bits[state] = 0
    scratch.work[0] += costs.STEER_ROW_WORK * (len(keys) + count) + len(allowed)
    return count


@kernel
def _ones(word: int) -> int:
    """The number of set bits, in the form that compiles to one instruction."""
    count = 0
    while word:
        word &= word - 1
        count += 1
    return count


@kernel
def _cover(
    layers: FlatLayers, scratch: Scratch, shape: int, states: Codes, rng: np.random.Generator
) -> tuple[float, int, int]:
    """Give each class the `state_bits` of its `states`, which are cleared. Each bit weighs as its class does.

    Returns the logarithm of their total weight, and a class, drawn by that, with its bits.
    """
    (starts, holders), base = layers.holders, layers.first_state[shape]
    classes, bits, count, top = scratch.classes, scratch.class_bits, 0, -math.inf
    for state in states:
        word, scratch.state_bits[state] = scratch.state_bits[state], 0
        low, high, top = (
            starts[base + state],
            starts[base + state + 1],
            max(top, layers.log_masses[base + state]),
        )
        for at in range(np.uint64(low), np.uint64(high)):
            own = np.uint32(holders[at])
            classes[np.uint64(count)] = own
            count += int(bits[own] == 0)
            bits[own] |= word
        scratch.work[0] += costs.STEER_ROW_WORK + high - low
    scaled = top > layers.shifts[shape] - _LOG_SAFE_SCALE
    total, replaced_at, chosen, chosen_bits = 0.0, 0.0, 0, 0
    for own in classes[:count]:
        total += _ones(bits[own]) * (
            layers.scaled[own] if scaled else math.exp(layers.log_weights[own] - top)
        )
        if total > replaced_at:  # The choice so far stays until the total is x with probability total / x.
            replaced_at, chosen, chosen_bits = total / (1 - rng.random()), own, bits[own]
        bits[own] = 0
    scratch.work[0] += costs.SKETCH_ROW_WORK * count
    if not count:
        return -math.inf, 0, 0
    return math.log(total) + (layers.shifts[shape] if scaled else top), chosen, chosen_bits


@kernel
def weigh(
    layers: FlatLayers, scratch: Scratch, shape: int, states: Codes, rng: np.random.Generator
) -> tuple[float, int]:
    """ln Ŵ of the states, and a class that meets them, drawn by weight."""
    for state in states:
        scratch.state_bits[state] = 1
    log_total, chosen, _ = _cover(layers, scratch, shape, states, rng)
    return log_total, chosen


@kernel
def choose_label(
    shapes: FlatShapes,
    layers: FlatLayers,
    scratch: Scratch,
    split: int,
    states: Codes,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Steps 1 and 2 at a node with one split and no second child, done exactly: ln T, and a label."""
    first, starts, rows = shapes.by_state
    cursors, bits, reached = scratch.cursors, scratch.state_bits, scratch.states
    for place, state in enumerate(states):
        cursors[place] = starts[first[split] + state]
    log_total, label, low, no_label = -math.inf, 0, 0, len(scratch.last_of_label)
    while low < no_label:
        count, following = 0, no_label
        for place, state in enumerate(states):
            row, stop = cursors[place], starts[first[split] + state + 1]
            while row < stop and rows[row, LABEL] < low + _BLOCK:
                reached[count] = rows[row, LEFT]
                count += int(bits[rows[row, LEFT]] == 0)
                bits[rows[row, LEFT]] |= 1 << (int(rows[row, LABEL]) - low)
                row += 1
            scratch.work[0] += costs.SKETCH_ROW_WORK * (1 + row - cursors[place])
            cursors[place], following = row, min(following, int(rows[row, LABEL]) if row < stop else no_label)
        log_block, _, word = _cover(layers, scratch, shapes.children[split, LEFT], reached[:count], rng)
        log_total = np.logaddexp(log_total, log_block)
        if word and rng.random() < math.exp(log_block - log_total):
            for _ in range(int(rng.random() * _ones(word))):
                word &= word - 1
            label = low + _ones((word & -word) - 1)
        low = following
    return log_total, label


@kernel
def _list_rows(
    shapes: FlatShapes, layers: FlatLayers, scratch: Scratch, shape: int, states: Codes
) -> tuple[int, float, bool]:
    """List the rows of Q that have a mass. Returns how many, ln Z, and whether any two share a label."""
    (first, starts, rows), listed, running = shapes.by_state, scratch.listed, scratch.running
    count, top, ambiguous = 0, -math.inf, False
    for split in range(shapes.first_split[shape], shapes.first_split[shape + 1]):
        left = layers.log_masses[layers.first_state[shapes.children[split, LEFT]] :]
        right = layers.log_masses[layers.first_state[shapes.children[split, RIGHT]] :]
        before = count
        for state in states:
            for row in range(starts[first[split] + state], starts[first[split] + state + 1]):
                log_mass, label = left[rows[row, LEFT]] + right[rows[row, RIGHT]], rows[row, LABEL]
                if log_mass == -math.inf:
                    continue
                listed[count, 0], listed[count, 1], listed[count, 2] = row, split, count
                last = scratch.last_of_label[label]
                if before <= last < count and rows[listed[last, 0], LABEL] == label:
                    listed[count, 2], listed[last, 2], ambiguous = listed[last, 2], count, True
                scratch.last_of_label[label], running[count], top = count, log_mass, max(top, log_mass)
                count += 1
        scratch.work[0] += costs.STEER_ROW_WORK * (len(states) + count - before)
    total = 0.0
    for at in range(count):
        total += math.exp(running[at] - top)
        running[at] = total
    return count, top + math.log(total), ambiguous


@kernel
def choose_candidate(
    shapes: FlatShapes,
    layers: FlatLayers,
    scratch: Scratch,
    shape: int,
    states: Codes,
    least: int,
    own: Offsets,
    rng: np.random.Generator,
) -> tuple[float, int, int, int]:
    """Steps 1 and 2 at any node: ln T, and the split, the label and the second class of the chosen candidate.

    M is over `least`, unless H is always 1. A replay gives its `own` (4,) combination, as two classes, a
    label and a split, and a trial gives none (0,).
    """
    count, log_total, ambiguous = _list_rows(shapes, layers, scratch, shape, states)
    rows, listed, marks, running = shapes.by_state.rows, scratch.listed, scratch.state_marks, scratch.running
    (starts, holders), (set_starts, members), weights = layers.holders, layers.sets, layers.running
    children, first_state = shapes.children, layers.first_state
    candidates = least + int(2 * math.sqrt(count)) if ambiguous else 1
    classes, total, chosen, second, work = np.zeros(2, np.int64), 0.0, 0, 0, 0
    for candidate in range(candidates):
        drawn = candidate > 0 or not len(own)
        at = locate(running, 0, count, rng.random()) if drawn else 0
        while not drawn and (rows[listed[at, 0], LABEL] != own[2] or listed[at, 1] != own[3]):
            at += 1
        for side in range(2):
            state = first_state[children[listed[at, 1], side]] + rows[listed[at, 0], side]
            held = holders[locate(weights, starts[state], starts[state + 1], rng.random())]
            classes[side] = held if drawn else own[side]
            for place in range(set_starts[classes[side]], set_starts[classes[side] + 1]):
                marks[side, members[place]] = classes[side] + 1
            work += set_starts[classes[side] + 1] - set_starts[classes[side]]
        witnesses, other = 0, -1
        while other != at:
            other, work = listed[at if other < 0 else other, 2], work + costs.SKETCH_ROW_WORK
            left, right = rows[listed[other, 0], LEFT], rows[listed[other, 0], RIGHT]
            witnesses += int(marks[LEFT, left] == classes[LEFT] + 1) & int(
                marks[RIGHT, right] == classes[RIGHT] + 1
            )
        total += 1 / witnesses
        if rng.random() * total <= 1 / witnesses:
            chosen, second = at, classes[RIGHT]
    scratch.work[0] += work + costs.STEER_DRAW_WORK * candidates
    return log_total + math.log(total / candidates), listed[chosen, 1], rows[listed[chosen, 0], LABEL], second
