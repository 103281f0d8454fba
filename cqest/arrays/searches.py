"""Narrows many ranges of rows at once, each by a value of its own probe.

Range i belongs to probe `owners[i]`, and has the rows from `low[i]` to before `high[i]`. Kernels that
return a number have written that many ranges, none of them empty.
"""

from __future__ import annotations

import numpy as np

from cqest.arrays.types import Codes, Mask, Offsets
from cqest.runtime.intrinsics import prefetch
from cqest.runtime.kernel import kernel

Spans = tuple[Offsets, Offsets, Offsets]
"""`owners`, `low` and `high`."""

Bound = tuple[Codes, int, bool]
"""values (probes,), a shift, and whether a row passes with at least their sum, or else with less."""

_BLOCK = 256


@kernel
def group_spans(start: Offsets, groups: Codes, skipped: Mask, spans: Spans) -> int:
    """The rows of each probe's group, given their `key_offsets`. groups (probes,), skipped (probes,)."""
    owners, low, high = spans
    count = 0
    for probe in range(len(groups)):
        group = np.int64(groups[probe])
        first, end = start[np.uint64(group)], start[np.uint64(group + 1)]
        owners[count], low[count], high[count] = probe, first, end
        count += (first < end) & (not skipped[probe])
    return count


@kernel
def fill_guide(start: Offsets, column: Codes, bits: int, guide: Codes) -> None:
    """Spreads the codes below 2**bits over as many buckets as a group has rows. `column` rises in a group.

    guide (rows + 1,) starts as zeros, and gets the first row of each bucket.
    """
    for group in range(len(start) - 1):
        first, end = start[group], start[group + 1]
        for row in range(first, end):
            guide[np.uint64(first + (column[np.uint64(row)] * (end - first) >> bits) + 1)] += 1
    total = 0
    for bucket in range(len(guide)):
        total += guide[bucket]
        guide[bucket] = total


@kernel
def narrow_by_guide(
    start: Offsets, column: Codes, bits: int, guide: Codes, groups: Codes, bound: Bound, spans: Spans
) -> int:
    """Shrinks the ranges in place to the rows that pass, by a search in one bucket of `fill_guide`."""
    (owners, low, high), (values, shift, is_lower) = spans, bound
    count, buckets = 0, np.empty(_BLOCK, np.int64)
    for block in range(0, len(owners), _BLOCK):
        size = min(_BLOCK, len(owners) - block)
        # Loops without a branch let the cache misses overlap.
        for at in range(size):
            owner = np.uint64(owners[block + at])
            group = np.int64(groups[owner])
            first, end = start[np.uint64(group)], start[np.uint64(group + 1)]
            buckets[at] = first + (min(values[owner] + shift, (1 << bits) - 1) * (end - first) >> bits)
            prefetch(guide, buckets[at])
        for at in range(size):
            prefetch(column, guide[np.uint64(buckets[at])])
        for at in range(size):
            owner, place = owners[block + at], np.int64(guide[np.uint64(buckets[at])])
            target, rows = values[np.uint64(owner)] + shift, guide[np.uint64(buckets[at] + 1)] - place
            while rows > 1:
                half = rows >> 1
                place += half * (column[np.uint64(place + half - 1)] < target)
                rows -= half
            place += (rows == 1) & (column[np.uint64(place - (place == len(column)))] < target)
            first, end = low[block + at], high[block + at]
            first, end = (max(first, place), end) if is_lower else (first, min(end, place))
            owners[count], low[count], high[count] = owner, first, end
            count += first < end
    return count


@kernel
def passing_runs(column: Codes, bound: Bound, spans: Spans, runs: Spans) -> int:
    """Tests every row. `runs` needs room for one more than every other row of each range."""
    (owners, low, high), (values, shift, is_lower) = spans, bound
    count = 0
    for at in range(len(owners)):
        prefetch(column, low[min(at + 16, len(owners) - 1)])
        owner, first = owners[at], low[at]
        target = values[np.uint64(owner)] + shift
        for row in range(low[at], high[at]):
            fails = (column[np.uint64(row)] >= target) != is_lower
            runs[0][count], runs[1][count], runs[2][count] = owner, first, row
            count += fails & (first < row)
            first = row + 1 if fails else first
        runs[0][count], runs[1][count], runs[2][count] = owner, first, high[at]
        count += first < high[at]
    return count
