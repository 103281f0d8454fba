"""Ranks integers by sorting them all, which beats hashing where most of them differ."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.encoding.columns import IntegerColumn
from cqest.encoding.hash_kernels import Words
from cqest.model.coded import Codes
from cqest.runtime.control import Control
from cqest.runtime.intrinsics import prefetch
from cqest.runtime.kernel import kernel

_AHEAD = 32
_SAMPLE = 1 << 14
_MOST_REPEATS = 8
_ROW_BYTES = 40


def is_worth_sorting(columns: Sequence[IntegerColumn], control: Control) -> bool:
    """Of s random rows of n whose values come d times each, about s²d/2n repeat an earlier one."""
    rows, rng = sum(len(column.values) for column in columns), np.random.default_rng(0)
    if _ROW_BYTES * rows > control.free / 2:
        return False
    picks = [rng.choice(c.values, _SAMPLE * len(c.values) // rows).astype(np.int64) for c in columns]
    repeats = sum(map(len, picks)) - len(np.unique(np.concatenate(picks)))
    return 2 * rows * repeats < _MOST_REPEATS * _SAMPLE**2


def rank_integers(
    columns: Sequence[IntegerColumn], low: int, high: int, control: Control
) -> tuple[int, list[Codes]]:
    """The number of distinct values, and the rank of each row's among them. NULL's place gets any."""
    values = np.concatenate([column.values for column in columns], dtype=np.uint64, casting="unsafe")
    values -= np.uint64(low % 2**64)
    ends = list(accumulate(len(column.values) for column in columns))[:-1]
    for column, part in zip(columns, np.split(values, ends), strict=True):
        if column.nulls is not None:
            np.putmask(part, column.nulls, 0)
    # NumPy sorts words far faster than it finds their order, so each word ends in its own place.
    place_bits, middle = len(values).bit_length(), len(values) // 2
    dropped = max(0, (high - low).bit_length() + place_bits - 64)
    words, codes = np.empty_like(values) if dropped else values, np.empty(len(values), np.int32)
    _pack(values, np.uint64(dropped), np.uint64(place_bits), words)
    words.partition(middle)
    control.map(np.ndarray.sort, [words[:middle], words[middle:]])
    order: NDArray[Any] = words
    if dropped:
        order = (words & np.uint64((1 << place_bits) - 1)).view(np.int64)
        words = values[order]
        if (words[1:] < words[:-1]).any():
            finer = words.argsort(kind="stable")  # Nearly linear on what is nearly in order.
            words, order = words[finer], order[finer]
    shift, mask = np.uint64(0 if dropped else place_bits), np.uint64((1 << place_bits) - 1)
    return int(_number(words, shift, order.view(np.uint64), mask, codes)), np.split(codes, ends)


@kernel
def _pack(values: Words, dropped: np.uint64, place_bits: np.uint64, words: Words) -> None:
    for place in range(len(values)):
        words[place] = values[place] >> dropped << place_bits | np.uint64(place)


@kernel
def _number(words: Words, shift: np.uint64, places: Words, mask: np.uint64, codes: Codes) -> int:
    """Writes the rank of each `words >> shift` (n,), in order, to `codes` at `places & mask` (n,)."""
    rank = 0
    for at in range(len(words)):
        if at and words[at] >> shift != words[at - 1] >> shift:
            rank += 1
        prefetch(codes, places[min(at + _AHEAD, len(words) - 1)] & mask)
        codes[places[at] & mask] = rank
    return rank + 1
