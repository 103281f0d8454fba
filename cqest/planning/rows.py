"""Columns of codes, with their sorted forms and statistics, each worked out once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.counting.ranges import Offsets, key_offsets, tally
from cqest.model.coded import Codes
from cqest.runtime.kernel import kernel

Mask = NDArray[np.bool_]
Degrees = NDArray[np.uint32]

_BLOCK = 1 << 16


class Rows:
    """`count` rows; column i holds codes in `range(sizes[i])`. If `ordered`, they are sorted and distinct."""

    def __init__(self, columns: Sequence[Codes], sizes: Sequence[int], count: int, ordered: bool = False):
        self.columns, self.sizes, self.count, self.ordered = tuple(columns), tuple(sizes), count, ordered
        self._sorted: dict[tuple[int, ...], Rows] = {}
        self._degrees: dict[int, Degrees] = {}
        self._present: dict[int, Mask] = {}

    def where(self, keep: Mask) -> Rows:
        if keep.all():
            return self
        kept = np.flatnonzero(keep)
        return Rows([column[kept] for column in self.columns], self.sizes, len(kept), self.ordered)

    def degrees(self, place: int) -> Degrees:
        """How many rows have each code in one column."""
        if place not in self._degrees:
            self._degrees[place] = tally(self.columns[place], self.sizes[place])
        return self._degrees[place]

    def present(self, place: int) -> Mask:
        """Which codes occur in one column."""
        if place not in self._present:
            if 16 * self.count < self.sizes[place]:
                found = np.zeros(self.sizes[place], bool)
                found[self.columns[place]] = True
            else:
                found = self.degrees(place) > 0
            self._present[place] = found
        return self._present[place]

    def count_among(self, place: int, codes: Mask) -> int:
        """How many rows have one of these codes in one column."""
        if self.count < self.sizes[place]:
            return int(np.count_nonzero(np.take(codes, self.columns[place])))
        return int((self.degrees(place) * codes).sum(dtype=np.uint32))

    def sorted(self, places: Sequence[int]) -> Rows:
        """The distinct rows of these columns, in order."""
        places = tuple(places)
        in_order = self.ordered and places == tuple(range(len(places)))
        if in_order and len(places) == len(self.columns):
            return self
        if places not in self._sorted:
            columns, sizes = [self.columns[p] for p in places], [self.sizes[p] for p in places]
            if not places:
                found = Rows((), (), min(1, self.count), True)
            elif len(places) == 1 and sizes[0] <= 8 * self.count:
                codes = np.flatnonzero(self.present(places[0])).astype(np.int32)
                found = Rows([codes], sizes, len(codes), True)
            else:
                columns = columns if in_order else sort_columns(columns, sizes)
                found = Rows(columns, sizes, self.count, True).where(run_starts(columns))
            self._sorted[places] = found
        return self._sorted[places]

    @cached_property
    def _first_offsets(self) -> Offsets | None:
        sparse = self.sizes[0] > 16 * self.count + 4096
        return None if sparse else key_offsets(self.columns[0], self.sizes[0])

    def ranges(self, prefix: Sequence[Codes], n: int) -> tuple[Offsets, Offsets]:
        """For each of n values of the first columns, the range of ordered rows that start with it."""
        if prefix and self._first_offsets is not None:
            low, high, done = self._first_offsets[prefix[0]], self._first_offsets[1:][prefix[0]], 1
        else:
            low, high, done = np.zeros(n, np.int64), np.full(n, self.count), 0
        for column, values in list(zip(self.columns, prefix, strict=False))[done:]:
            _narrow(low, high, column, values)
        return low, high

    def find(self, values: Sequence[Codes], n: int) -> Offsets:
        """The place of each of n rows among these ordered ones, or -1."""
        low, high = self.ranges(values, n)
        low[low == high] = -1
        return low


@kernel
def _narrow(low: Offsets, high: Offsets, column: Codes, values: Codes) -> None:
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


def run_starts(columns: Sequence[Codes]) -> Mask:
    """Which rows differ from the one before."""
    starts = np.zeros(len(columns[0]), bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def _pack(columns: Sequence[NDArray], widths: Sequence[int]) -> NDArray:
    keys: NDArray[Any] = columns[0].astype(np.int32 if sum(widths) < 32 else np.int64)
    for column, width in zip(columns[1:], widths[1:], strict=True):
        keys <<= width
        keys |= column
    return keys


def sort_columns(columns: Sequence[Codes], sizes: Sequence[int]) -> list[Codes]:
    """The same rows in lexicographic order, by sorting them packed into words."""
    widths = [max(0, size - 1).bit_length() for size in sizes]
    first, *rest = columns
    if len(first) < 4 * _BLOCK or not rest or (first[1:] < first[:-1]).any():
        return _sort_packed(columns, widths)
    # Rows that are in order of their first column, as in an edge list, sort in blocks that fit the cache.
    cuts = [*np.unique(np.searchsorted(first, first[::_BLOCK])).tolist(), len(first)]
    ordered = rest
    for block in map(slice, cuts, cuts[1:]):
        given = [column[block] for column in columns]
        found = _sort_packed(given, widths)
        if found[0] is not given[0]:
            ordered = [column.copy() for column in rest] if ordered is rest else ordered
            for column, values in zip(ordered, found[1:], strict=True):
                column[block] = values
    return [first, *ordered]


def _sort_packed(columns: Sequence[Codes], widths: Sequence[int]) -> list[Codes]:
    if sum(widths) > 63:
        order = _sorting_order(columns, widths)
        return [column[order] for column in columns]
    keys = _pack(columns, widths)
    if not (keys[1:] < keys[:-1]).any():
        return list(columns)
    keys.sort()
    unpacked = [np.empty(len(keys), np.int32) for _ in columns]
    for column, width in zip(reversed(unpacked), reversed(widths), strict=True):
        np.bitwise_and(keys, (1 << width) - 1, out=column, casting="unsafe")
        keys >>= width
    return unpacked


def _sorting_order(columns: Sequence[Codes], widths: Sequence[int]) -> Offsets:
    """Sort by as many columns at a time as fit in a word beside the row's place, the last ones first."""
    places = np.arange(len(columns[0]))
    order, place_width, end = places, len(places).bit_length(), len(columns)
    while end:
        first = end - 1
        while first and sum(widths[first - 1 : end]) + place_width <= 63:
            first -= 1
        keys = _pack(
            [*(column[order] for column in columns[first:end]), places], [*widths[first:end], place_width]
        )
        keys.sort()
        order, end = order[keys & ((1 << place_width) - 1)], first
    return order
