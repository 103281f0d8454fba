"""Sorting rows that are held as columns of codes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.types import Codes, Mask, Offsets

_BLOCK = 1 << 16


def sort_columns(columns: Sequence[Codes], sizes: Sequence[int]) -> list[Codes]:
    """The same rows in lexicographic order, by sorting them packed into words."""
    widths = _widths(sizes)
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


def sorting_order(columns: Sequence[Codes], sizes: Sequence[int]) -> Offsets:
    """The places of the rows in lexicographic order. Equal rows keep theirs."""
    return _sorting_order(columns, _widths(sizes))


def run_starts(columns: Sequence[Codes]) -> Mask:
    """Which rows differ from the one before."""
    starts = np.zeros(len(columns[0]), bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def _widths(sizes: Sequence[int]) -> list[int]:
    return [max(0, size - 1).bit_length() for size in sizes]


def _pack(columns: Sequence[NDArray], widths: Sequence[int]) -> NDArray:
    keys: NDArray[Any] = columns[0].astype(np.int32 if sum(widths) < 32 else np.int64)
    for column, width in zip(columns[1:], widths[1:], strict=True):
        keys <<= width
        keys |= column
    return keys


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
