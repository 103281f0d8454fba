"""Ranges of rows in sorted arrays, and draws from them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.types import Codes, Floats, Mask, Offsets
from cqest.runtime.kernel import kernel

_NEAR = 8


@kernel
def _tally(keys: Codes, counts: NDArray[np.uint32]) -> None:
    for key in keys:
        counts[np.uint32(key)] += 1


def tally(keys: Codes, size: int) -> NDArray[np.uint32]:
    """How often each key in range(size) occurs."""
    counts = np.zeros(size, np.uint32)  # Unlike a kernel, NumPy asks for huge pages, which halves the time.
    _tally(keys, counts)
    return counts


def key_offsets(keys: Codes, size: int) -> Offsets:
    """keys (rows,) in range(size) -> (size + 1,): where each key's rows start once they are sorted."""
    start = np.zeros(size + 1, np.int64)
    _add_up(tally(keys, size), start)
    return start


@kernel
def _add_up(counts: NDArray[np.uint32], start: Offsets) -> None:
    total = 0
    for key in range(len(counts)):
        total += counts[key]
        start[key + 1] = total


def rows_by_key(keys: Codes, start: NDArray[np.integer]) -> Codes:
    """The places of the rows in the order of their keys, given where each key's rows start."""
    rows = np.empty(len(keys), np.int32)
    _distribute(keys, start.copy(), rows)
    return rows


@kernel
def _distribute(keys: Codes, free: NDArray[np.integer], rows: Codes) -> None:
    for row in range(len(keys)):
        key = np.uint32(keys[row])
        rows[free[key]] = row
        free[key] += 1


@kernel
def _fill_ranges(low: Offsets, high: Offsets, owners: Offsets, rows: Offsets) -> None:
    at = 0
    for owner in range(len(low)):
        for row in range(low[owner], high[owner]):
            owners[at] = owner
            rows[at] = row
            at += 1


def expand_ranges(low: Offsets, high: Offsets) -> tuple[Offsets, Offsets]:
    """Every row of every range, in order: the index of its range, and the row."""
    total = int((high - low).sum())
    owners, rows = np.empty(total, np.int64), np.empty(total, np.int64)
    _fill_ranges(low, high, owners, rows)
    return owners, rows


@kernel
def running_sums(start: Offsets, weights: Floats) -> None:
    """Replace weights (rows,) by their running sum within each range of start (ranges + 1,)."""
    for group in range(len(start) - 1):
        for row in range(start[group] + 1, start[group + 1]):
            weights[row] += weights[row - 1]


@kernel
def locate(running: Floats, start: int, stop: int, share: float) -> int:
    """The place in `running[start:stop]`, not empty, that the fraction `share` of its total falls on."""
    target = share * running[stop - 1]
    span = stop - start
    while span > 1:
        half = span >> 1
        start += half * (running[start + half - 1] <= target)
        span -= half
    return start


@kernel
def draw_rows(low: Offsets, high: Offsets, running: Floats, uniforms: Floats) -> Offsets:
    """A row by weight from each range low (n,), high (n,), none empty, given `running_sums` (rows,)."""
    rows = np.empty(len(low), np.int64)
    for draw in range(len(low)):
        rows[draw] = locate(running, low[draw], high[draw], uniforms[draw])
    return rows


@kernel
def narrow_ranges(low: Offsets, high: Offsets, column: Codes, values: Codes) -> None:
    """Shrink each range low (n,), high (n,) of a sorted column to the rows equal to values (n,)."""
    for at in range(len(values)):
        first, end, value = low[at], high[at], values[at]
        count = end - first
        while count > 1:
            half = count >> 1
            first += half * (column[np.uint64(first + half - 1)] < value)
            count -= half
        if count == 0 or column[first] != value:
            high[at] = low[at]
            continue
        last, step = first, 1
        while last + step < end and column[last + step] == value:
            last += step
            step *= 2
        while step > 1:
            step >>= 1
            if last + step < end and column[last + step] == value:
                last += step
        low[at], high[at] = first, last + 1


@kernel
def first_at_least(column: Codes, low: Offsets, high: Offsets, targets: Codes, places: Offsets) -> None:
    """In each range low (n,), high (n,) of a rising column, where values reach targets (n,): places (n,)."""
    last = 0
    for at in range(len(targets)):
        first, end, target = low[at], high[at], targets[at]
        # Targets often come in order, and the place is then just past the last one.
        is_ahead = first <= last < end - _NEAR and (last == first or column[last - 1] < target)
        if is_ahead and column[last + _NEAR] >= target:
            first, end = last, last + _NEAR
        count = end - first
        while count > 1:
            half = count >> 1
            first += half * (column[np.uint64(first + half - 1)] < target)
            count -= half
        last = places[at] = first + (count == 1 and column[first] < target)


@kernel
def envelope(column: Codes, starts: Mask, ceiling: Codes, floor: Codes) -> None:
    """Within each run that opens at `starts`, the greatest value so far, and the least from here on."""
    for row in range(len(column)):
        ceiling[row] = column[row] if starts[row] else max(column[row], ceiling[row - 1])
    for row in range(len(column) - 1, -1, -1):
        is_last = row + 1 == len(column) or starts[row + 1]
        floor[row] = column[row] if is_last else min(column[row], floor[row + 1])
