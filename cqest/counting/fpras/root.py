"""A root with one child needs no sketch: it is enough to count the labels that fit each class below it."""

from __future__ import annotations

import operator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.logs import log, log_sum, weights_of
from cqest.arrays.ragged import Segments
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.counting.fpras.layer import Layer, single_class
from cqest.counting.fpras.meter import Meter
from cqest.counting.fpras.origins import Choice, capped
from cqest.counting.fpras.shapes import Rows
from cqest.model import costs
from cqest.runtime.kernel import kernel


def root_work(rows: Rows, child: Layer) -> float:
    """A bound on the work of `count_root`."""
    visits = np.minimum(child.popularity, len(child) // 64 + 1)
    return 2 * len(child.sets.items) + 2 * float(visits @ np.diff(rows.starts))


def count_root(rows: Rows, child: Layer, meter: Meter, answers: bool) -> Layer:
    labels = np.zeros(len(child), np.int64)
    done = 0
    while done < len(child):
        done, work = _count_labels(rows, child.sets, done, labels)
        meter.spend(work)
    log_weights = child.log_weights + log(labels)
    count = None
    if child.counts is not None:
        fits = child.total * rows.labels < 2**63
        count = (
            int(child.counts @ labels)
            if fits
            else sum(map(operator.mul, child.counts.tolist(), labels.tolist()))
        )
    origins = RootOrigins(rows, child.sets, child.counts, labels, log_weights, meter) if answers else None
    return single_class(log_sum(log_weights), count, origins)


@dataclass(eq=False)
class RootOrigins:
    """Finds a label only when it is drawn, so the answers are never all held."""

    rows: Rows
    sets: Segments
    counts: NDArray | None
    labels: Offsets
    log_weights: Floats
    meter: Meter

    @property
    def bytes(self) -> int:
        return 4 * len(self.sets.items) + 32 * len(self.labels)

    def draw(self, classes: Codes, rng: np.random.Generator) -> Choice:
        running = np.cumsum(weights_of(self.log_weights).scaled)
        below = np.searchsorted(running, rng.random(len(classes)) * running[-1], side="right")
        return self._choice(below, rng.integers(self.labels[below]))

    def unrank(self, classes: Codes, ranks: Offsets) -> Choice:
        assert self.counts is not None
        trees = capped(self.counts) * self.labels
        ends = np.cumsum(trees)
        below = np.searchsorted(ends, ranks, side="right")
        within, places = np.divmod(ranks - ends[below] + trees[below], self.labels[below])
        return self._choice(below, places)._replace(ranks=np.column_stack([within, np.zeros_like(within)]))

    def _choice(self, below: Offsets, places: Offsets) -> Choice:
        origins = np.zeros((len(below), 3), np.int32)
        origins[:, 0] = below
        order, done = np.argsort(below), 0
        while done < len(order):
            done = _find_labels(self.rows, self.sets, order, done, places, origins)
            self.meter.control.check()
        return Choice(np.zeros(len(below), np.int32), origins)


@kernel
def _count_labels(rows: Rows, sets: Segments, done: int, counts: Offsets) -> tuple[int, int]:
    """Count the labels of the classes from `done` on, 64 at a time in the bits of a word.

    Returns how many classes are done, and the work.
    """
    state_bits, states = np.zeros(len(rows.starts), np.int64), np.empty(len(rows.starts), np.int32)
    label_bits, labels = np.zeros(rows.labels, np.int64), np.empty(rows.labels + 1, np.int32)
    digits = np.zeros(32, np.int64)  # Bit b of digits[d] is binary digit d of class b's count.
    work = 0
    while done < len(counts) and work < costs.KERNEL_CALL_WORK:
        width, state_count, label_count = min(64, len(counts) - done), 0, 0
        for bit in range(width):
            for i in range(sets.starts[done + bit], sets.starts[done + bit + 1]):
                states[state_count] = sets.items[i]
                state_count += state_bits[sets.items[i]] == 0
                state_bits[sets.items[i]] |= np.int64(1) << bit
        for i in range(state_count):
            bits, state_bits[states[i]] = state_bits[states[i]], 0
            for row in range(rows.starts[states[i]], rows.starts[states[i] + 1]):
                labels[label_count] = rows.label[row]
                label_count += label_bits[rows.label[row]] == 0
                label_bits[rows.label[row]] |= bits
            work += 2 * (rows.starts[states[i] + 1] - rows.starts[states[i]])
        for i in range(label_count):
            carry, label_bits[labels[i]] = label_bits[labels[i]], 0
            digit = 0
            while carry:
                digits[digit], carry = digits[digit] ^ carry, digits[digit] & carry
                digit += 1
        for digit in range(32):
            for bit in range(width if digits[digit] else 0):
                counts[done + bit] |= ((digits[digit] >> bit) & 1) << digit
            digits[digit] = 0
        work += 2 * (sets.starts[done + width] - sets.starts[done]) + 8 * label_count + 400
        done += width
    return done, work


@kernel
def _find_labels(
    rows: Rows, sets: Segments, order: Offsets, done: int, places: Offsets, origins: Codes
) -> int:
    """Set `origins[i, 2]` to label number `places[i]` of class `origins[i, 0]`, for i in `order[done:]`.

    Returns how many are done.
    """
    class_of, labels = np.full(rows.labels, -1, np.int32), np.empty(rows.labels + 1, np.int32)
    work = 0
    while done < len(order) and work < costs.KERNEL_CALL_WORK:
        own, found = origins[order[done], 0], 0
        for i in range(sets.starts[own], sets.starts[own + 1]):
            for row in range(rows.starts[sets.items[i]], rows.starts[sets.items[i] + 1]):
                labels[found] = rows.label[row]
                found += class_of[rows.label[row]] != own
                class_of[rows.label[row]] = own
                work += 2
        while done < len(order) and origins[order[done], 0] == own:
            origins[order[done], 2] = labels[places[order[done]]]
            done += 1
    return done
