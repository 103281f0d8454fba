"""Kernels that put a label above the children's classes, and find the states that accept the result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cqest.arrays.logs import Weights, log_total
from cqest.arrays.ragged import Segments
from cqest.arrays.ranges import locate
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.counting.fpras.shapes import Rows
from cqest.model import costs
from cqest.runtime.kernel import kernel


class Batch(NamedTuple):
    """New trees. Tree i has the state set `sets[i]`, and `origins[i]` is (left class, right class, label)."""

    sets: Segments
    origins: Codes
    log_weights: Floats


class Holders(NamedTuple):
    """For each state, the classes that hold it, with the running sums of their weights."""

    classes: Segments
    running: Floats


def empty_batch(trees: int, entries: int) -> Batch:
    sets = Segments(np.zeros(trees + 1, np.int64), np.empty(entries, np.int32))
    return Batch(sets, np.empty((trees, 3), np.int32), np.empty(trees))


def head_of(batch: Batch, trees: int) -> Batch:
    sets = Segments(batch.sets.starts[: trees + 1], batch.sets.items[: batch.sets.starts[trees]])
    return Batch(sets, batch.origins[:trees], batch.log_weights[:trees])


@kernel
def list_trees(
    rows: Rows, left: Segments, right: Segments, right_holders: Segments, cursor: Offsets, batch: Batch
) -> tuple[int, int]:
    """List the accepted combinations of a left class, a right class and a label, without their weights.

    Starts at `cursor`, (left class, right classes done), and moves it on until `batch` is full. The batch
    must have room for the trees of one pair of classes. Returns the number of trees and the work.
    """
    size, right_states = len(rows.state), len(right_holders.starts) - 1
    unary = right_states == 1 and len(right.items) == 1 and len(right.starts) == 2
    # Two sets of linked lists: the left class's rows by right state, and the pair's states by label.
    first_row, next_row = np.full(right_states, -1, np.int32), np.empty(size, np.int32)
    first_match, next_match = np.full(rows.labels, -1, np.int32), np.empty(size, np.int32)
    matches, labels = np.empty(size, np.int32), np.empty(rows.labels + 1, np.int32)
    reached, partners = np.empty(right_states, np.int32), np.zeros(len(right.starts), np.int32)
    partner_of, tree_of = np.full(len(right.starts), -1, np.int32), np.full(rows.states, -1, np.int32)
    starts, members = batch.sets
    trees, used, work = 0, 0, 0
    while cursor[0] < len(left.starts) - 1:
        own = cursor[0]
        reached_count, partner_count = 0, 1 if unary else 0
        for i in range(left.starts[own], left.starts[own] if unary else left.starts[own + 1]):
            for row in range(rows.starts[left.items[i]], rows.starts[left.items[i] + 1]):
                state = rows.right[row]
                if first_row[state] < 0:
                    reached[reached_count] = state
                    reached_count += 1
                    for j in range(right_holders.starts[state], right_holders.starts[state + 1]):
                        partners[partner_count] = right_holders.items[j]
                        partner_count += partner_of[right_holders.items[j]] != own
                        partner_of[right_holders.items[j]] = own
                    work += right_holders.starts[state + 1] - right_holders.starts[state]
                next_row[row], first_row[state] = first_row[state], row
                work += costs.SKETCH_ROW_WORK
        while cursor[1] < partner_count:
            other = partners[cursor[1]]
            found, label_count = 0, 0
            if unary:
                for i in range(left.starts[own], left.starts[own + 1]):
                    for row in range(rows.starts[left.items[i]], rows.starts[left.items[i] + 1]):
                        label = rows.label[row]
                        labels[label_count] = label
                        label_count += first_match[label] < 0
                        matches[found], next_match[found] = rows.state[row], first_match[label]
                        first_match[label] = found
                        found += 1
            else:
                for i in range(right.starts[other], right.starts[other + 1]):
                    row = first_row[right.items[i]]
                    while row >= 0:
                        label = rows.label[row]
                        labels[label_count] = label
                        label_count += first_match[label] < 0
                        matches[found], next_match[found] = rows.state[row], first_match[label]
                        first_match[label] = found
                        found += 1
                        row = next_row[row]
                work += right.starts[other + 1] - right.starts[other]
            if (
                trees + label_count >= len(starts)
                or used + found > len(members)
                or (work > costs.KERNEL_CALL_WORK and trees)
            ):
                return trees, work
            for i in range(label_count):
                match, first_match[labels[i]] = first_match[labels[i]], -1
                while match >= 0:
                    members[used] = matches[match]
                    used += tree_of[matches[match]] != trees
                    tree_of[matches[match]] = trees
                    match = next_match[match]
                batch.origins[trees, 0], batch.origins[trees, 1], batch.origins[trees, 2] = (
                    own,
                    other,
                    labels[i],
                )
                trees += 1
                starts[trees] = used
            work += costs.SKETCH_ROW_WORK * found + costs.SKETCH_TREE_WORK * label_count
            cursor[1] += 1
        for i in range(reached_count):
            first_row[reached[i]] = -1
        cursor[0] += 1
        cursor[1] = 0
        if work > costs.KERNEL_CALL_WORK:
            break
    return trees, work


@kernel
def draw_trees(
    rows: Rows,
    left: Segments,
    right: Segments,
    left_holders: Holders,
    right_holders: Holders,
    rates: Weights,
    drawn: Codes,
    shares: Floats,
    batch: Batch,
) -> tuple[int, int]:
    """For each row in `drawn`, draw children that hold its child states, by `shares` (draws, 2) of weight.

    A tree's weight is 1 / Σ rate(state) over all the rows that accept it. Stops early when `batch` could
    overflow. Returns the number of trees and the work.
    """
    held_by = np.full(len(right_holders.classes.starts), -1, np.int32)
    tree_of = np.full(rows.states, -1, np.int32)
    matches = np.empty(len(rows.state) + 1, np.int32)
    starts, members = batch.sets
    used, work = 0, 0
    # A loop of its own, so that the searches overlap in the processor.
    for side, holders, child in ((0, left_holders, rows.left), (1, right_holders, rows.right)):
        bounds, classes = holders.classes
        for tree in range(len(drawn)):
            state = child[drawn[tree]]
            place = locate(holders.running, bounds[state], bounds[state + 1], shares[tree, side])
            batch.origins[tree, side] = classes[place]
    for tree in range(len(drawn)):
        own, other, label = batch.origins[tree, 0], batch.origins[tree, 1], rows.label[drawn[tree]]
        for i in range(right.starts[other], right.starts[other + 1]):
            held_by[right.items[i]] = other
        found = 0
        for i in range(left.starts[own], left.starts[own + 1]):
            row, stop = rows.starts[left.items[i]], rows.starts[left.items[i] + 1]
            span = stop - row
            while span > 8:
                half = span >> 1
                row += half * (rows.label[row + half - 1] < label)
                span -= half
            while row < stop and rows.label[row] <= label:
                matches[found] = rows.state[row]
                found += (rows.label[row] == label) & (held_by[rows.right[row]] == other)
                row += 1
                work += 1
        if used + found > len(members) or (work > costs.KERNEL_CALL_WORK and tree):
            return tree, work
        for i in range(found):
            members[used] = matches[i]
            used += tree_of[matches[i]] != tree
            tree_of[matches[i]] = tree
        starts[tree + 1] = used
        batch.origins[tree, 2] = label
        batch.log_weights[tree] = -log_total(matches, 0, found, rates)
        work += (
            costs.SKETCH_DRAW_WORK
            + costs.SKETCH_ROW_WORK * found
            + costs.SKETCH_PROBE_WORK * (left.starts[own + 1] - left.starts[own])
        )
        work += right.starts[other + 1] - right.starts[other]
    return len(drawn), work
