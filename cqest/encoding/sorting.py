"""Ranks integers by sorting them all, which beats hashing where most of them differ."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from cqest.arrays.sort import run_starts
from cqest.encoding.columns import IntegerColumn
from cqest.model.coded import Codes
from cqest.runtime.control import Control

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
    place_bits = len(values).bit_length()
    dropped = max(0, (high - low).bit_length() + place_bits - 64)
    words = values >> np.uint64(dropped)
    words <<= np.uint64(place_bits)
    words |= np.arange(len(values), dtype=np.uint64)
    middle = len(words) // 2
    words.partition(middle)
    control.map(np.ndarray.sort, [words[:middle], words[middle:]])
    order = words.view(np.int64) & ((1 << place_bits) - 1)
    values = values[order] if dropped else np.right_shift(words, np.uint64(place_bits), out=words)
    if dropped and (values[1:] < values[:-1]).any():
        finer = values.argsort(kind="stable")  # Nearly linear on what is nearly in order.
        values, order = values[finer], order[finer]
    ranks, codes = np.cumsum(run_starts([values]), dtype=np.int32), np.empty(len(values), np.int32)
    ranks -= 1
    codes[order] = ranks
    return int(ranks[-1]) + 1, np.split(codes, ends)
