"""Ragged arrays, in compressed sparse rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cqest.arrays.ranges import key_offsets, rows_by_key
from cqest.arrays.types import Codes, Mask, Offsets
from cqest.runtime.kernel import kernel


class Segments(NamedTuple):
    """Segment i is `items[starts[i]:starts[i + 1]]`."""

    starts: Offsets
    items: Codes


def select_segments(segments: Segments, kept: Mask) -> Segments:
    sizes = np.diff(segments.starts)
    return Segments(np.concatenate([[0], np.cumsum(sizes[kept])]), segments.items[np.repeat(kept, sizes)])


def group_by(keys: Codes, size: int) -> Segments:
    """For each key in `range(size)`, the places where it occurs, in order."""
    keys = np.require(keys, np.int32, ["C", "W"])
    starts = key_offsets(keys, size)
    return Segments(starts, rows_by_key(keys, starts))


def transpose(segments: Segments, size: int) -> Segments:
    """For each item in `range(size)`, the segments that hold it, in order."""
    result = Segments(np.zeros(size + 2, np.int64), np.empty(len(segments.items), np.int32))
    _transpose(segments.starts, np.require(segments.items, np.int32, ["C", "W"]), *result)
    return Segments(result.starts[:-1], result.items)


@kernel
def _transpose(starts: Offsets, items: Codes, new_starts: Offsets, new_items: Codes) -> None:
    """A counting sort. `new_starts` (size + 2,) comes in as zeros, and its last entry is scratch."""
    for item in items:
        new_starts[item + 2] += 1
    for i in range(2, len(new_starts)):
        new_starts[i] += new_starts[i - 1]
    for segment in range(len(starts) - 1):
        for i in range(starts[segment], starts[segment + 1]):
            new_items[new_starts[items[i] + 1]] = segment
            new_starts[items[i] + 1] += 1
