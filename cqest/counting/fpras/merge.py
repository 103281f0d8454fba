"""Merges trees that the same states accept into classes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.ragged import Segments
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.counting.fpras.combine import Batch
from cqest.counting.fpras.layer import Layer
from cqest.counting.fpras.meter import Meter
from cqest.counting.fpras.origins import StoredOrigins, capped
from cqest.model import costs
from cqest.model.errors import LimitError
from cqest.runtime.kernel import kernel, may_overflow

MAX_CLASSES = 2**30


class Table(NamedTuple):
    """A hash table of state sets. A class weighs `exp(peaks) * sums`; an empty slot is -1."""

    slots: Codes
    hashes: Offsets
    sets: Segments
    peaks: Floats
    sums: Floats


class Merger:
    """Collects the batches of one node. `count_type` is the type of its exact counts, or None."""

    def __init__(self, states: int, meter: Meter, answers: bool, count_type: type | None = None):
        self._states, self._meter, self._size = states, meter, 0
        sets = Segments(np.zeros(1, np.int64), np.empty(0, np.int32))
        self._table = Table(np.empty(0, np.int32), np.empty(0, np.int64), sets, np.empty(0), np.empty(0))
        self._counts: NDArray | None = None if count_type is None else np.zeros(0, count_type)
        self._records: list[tuple[NDArray, ...]] | None = [] if answers else None
        self._record_count = 0

    def add(self, batch: Batch, split: int, left: Layer, right: Layer) -> None:
        trees = len(batch.origins)
        self._record_count += 0 if self._records is None else trees
        self._make_room(trees, len(batch.sets.items))
        classes = np.empty(trees, np.int32)
        self._size = _merge(self._table, self._size, self._states, batch.sets, batch.log_weights, classes)
        sizes = []
        if self._counts is not None:
            assert left.counts is not None and right.counts is not None
            sizes = [left.counts[batch.origins[:, 0]], right.counts[batch.origins[:, 1]]]
            np.add.at(self._counts, classes, sizes[0].astype(self._counts.dtype) * sizes[1])
            self._meter.spend(
                trees
                * (costs.SKETCH_BIG_COUNT_WORK if self._counts.dtype == object else costs.SKETCH_COUNT_WORK)
            )
        if self._records is not None:
            record = (
                classes,
                np.full(trees, split, np.int32),
                batch.origins.copy(),
                batch.log_weights.copy(),
            )
            self._records.append((*record, np.column_stack([capped(s) for s in sizes])) if sizes else record)

    def layer(self) -> Layer:
        table, size = self._table, self._size
        sets = Segments(table.sets.starts[: size + 1].copy(), table.sets.items)
        sets.items.resize(sets.starts[size], refcheck=False)
        origins = None
        if self._records:
            classes, splits, tops, logs, *sizes = (
                np.concatenate(c) for c in zip(*self._records, strict=True)
            )
            origins = StoredOrigins(size, classes, splits, tops, logs, sizes[0] if sizes else None)
        counts = None if self._counts is None else self._counts[:size].copy()
        return Layer(self._states, sets, table.peaks[:size] + np.log(table.sums[:size]), counts, origins)

    def _make_room(self, trees: int, entries: int) -> None:
        """Arrays grow in place: nothing else refers to them, and a copy would double the peak."""
        table = self._table
        classes, members = len(table.hashes), len(table.sets.items)
        if self._size + trees > classes:
            classes = 1 << (self._size + trees - 1).bit_length()
        if table.sets.starts[self._size] + entries > members:
            members = members // 4 + int(table.sets.starts[self._size]) + entries
        self._meter.reserve(
            costs.SKETCH_CLASS_BYTES * classes + 4 * members + costs.SKETCH_RECORD_BYTES * self._record_count
        )
        if max(classes, self._record_count) > MAX_CLASSES:
            raise LimitError(f"one node has more than {MAX_CLASSES:,} state sets or back-pointers")
        table.sets.items.resize(members, refcheck=False)
        if classes > len(table.hashes):
            for array in (table.hashes, table.peaks, table.sums):
                array.resize(classes, refcheck=False)
            table.sets.starts.resize(classes + 1, refcheck=False)
            if self._counts is not None:
                self._counts.resize(classes, refcheck=False)
            self._table = table._replace(slots=np.full(2 * classes, -1, np.int32))
            _rehash(self._table.slots, table.hashes, self._size)


@kernel
def _rehash(slots: Codes, hashes: Offsets, size: int) -> None:
    for own in range(size):
        slot = hashes[own] & (len(slots) - 1)
        while slots[slot] >= 0:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = own


@kernel
@may_overflow
def _merge(table: Table, size: int, states: int, sets: Segments, log_weights: Floats, classes: Codes) -> int:
    """Add unordered sets to a table of `size` classes. Fills `classes`, and returns the new size."""
    slots, hashes, (starts, members), peaks, sums = table
    tree_of = np.full(states, -1, np.int32)
    for tree in range(len(classes)):
        first, length = sets.starts[tree], sets.starts[tree + 1] - sets.starts[tree]
        code = np.int64(0)
        for i in range(first, first + length):
            mixed = (np.int64(sets.items[i]) + 1) * 0x2545F4914F6CDD1D
            mixed = (mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D
            code += mixed ^ (mixed >> 32)
            tree_of[sets.items[i]] = tree
        slot = code & (len(slots) - 1)
        while slots[slot] >= 0:
            own = slots[slot]
            if hashes[own] == code and starts[own + 1] - starts[own] == length:
                shared = 0
                for i in range(starts[own], starts[own + 1]):
                    shared += tree_of[members[i]] == tree
                if shared == length:
                    break
            slot = (slot + 1) & (len(slots) - 1)
        own, weight = slots[slot], log_weights[tree]
        if own < 0:
            own = slots[slot] = size
            for i in range(length):
                members[starts[own] + i] = sets.items[first + i]
            hashes[own], starts[own + 1], peaks[own], sums[own] = code, starts[own] + length, weight, 1.0
            size += 1
        elif weight > peaks[own]:
            peaks[own], sums[own] = weight, sums[own] * math.exp(peaks[own] - weight) + 1
        else:
            sums[own] += math.exp(weight - peaks[own])
        classes[tree] = own
    return size
