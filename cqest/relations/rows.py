"""Columns of codes, with their sorted forms and statistics, each worked out once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.ranges import key_offsets, narrow_ranges, tally
from cqest.arrays.sort import run_starts, sort_columns
from cqest.arrays.types import Mask, Offsets
from cqest.model.coded import Codes

Degrees = NDArray[np.uint32]

MOST_ROWS = 2**31 - 1
"""A row's number is a code."""


class Rows:
    """`count` rows; column i holds codes in `range(sizes[i])`. If `ordered`, they are sorted and distinct."""

    def __init__(self, columns: Sequence[Codes], sizes: Sequence[int], count: int, ordered: bool = False):
        self.columns, self.sizes, self.count, self.ordered = tuple(columns), tuple(sizes), count, ordered
        self._sorted: dict[tuple[int, ...], Rows] = {}
        self._degrees: dict[int, Degrees] = {}
        self._present: dict[int, Mask] = {}

    @property
    def arrays(self) -> list[NDArray]:
        """All that it holds so far."""
        own = [*self.columns, *self._degrees.copy().values(), *self._present.copy().values()]
        own += [offsets] if (offsets := vars(self).get("_first_offsets")) is not None else []
        return own + [array for rows in self._sorted.copy().values() for array in rows.arrays]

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
            narrow_ranges(low, high, column, values)
        return low, high

    def find(self, values: Sequence[Codes], n: int) -> Offsets:
        """The place of each of n rows among these ordered ones, or -1."""
        low, high = self.ranges(values, n)
        low[low == high] = -1
        return low
