"""Gives Arrow columns that must agree on their codes one int32 code for each value."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cqest.encoding import hashing, sorting
from cqest.encoding.columns import MAX_ROWS, ArrowColumn, IntegerColumn, as_integer_column, hashable_type
from cqest.model.coded import Codes
from cqest.runtime.control import Control

Result = TypeVar("Result")

# Integers are their own codes up to this many possible values a row, and are looked up in a table up to that.
_DENSE = 4
_TABLE = 32
_SMALL_RANGE = 1024
_LARGE_RANGE = 1 << 26  # Past this, arrays indexed by code are too big to leave mostly empty.
_LONG_WORK = 1 << 20
# Fewer rows than this are not worth compiling a kernel or starting a thread.
_MANY_ROWS = 1 << 18
# From here on an engine's parallel sort of text beats Arrow's.
_MANY_VALUES = 100_000

Rank = Callable[[pa.Table], Codes]
"""An engine's dense rank of each value in a table's one column, from 0, and -1 for NULL."""


@dataclass(frozen=True)
class Dictionary:
    """The codes of each column, and the places of NULL in those that have it. NULL's code is the last."""

    size: int
    codes: Sequence[Codes]
    nulls: Sequence[NDArray[np.bool_] | None]


def encode(
    columns: Sequence[IntegerColumn | ArrowColumn],
    rank: Rank,
    control: Control,
    part: str,
    *,
    by_bytes: bool,
    ranked: bool,
) -> Dictionary:
    """Integer columns are used up: their arrays become the codes.

    If `ranked`, the codes follow the engine's order and depend on the data alone. If not, they only tell
    which values are equal. `by_bytes` says that Arrow's order and equality are the engine's.
    """
    integers = [found for column in columns if (found := as_integer_column(column)) is not None]
    if len(integers) == len(columns):
        size, codes = _encode_integers(integers, control, part, ranked)
        nulls = [column.nulls for column in integers]
    else:
        others = [column for column in columns if isinstance(column, ArrowColumn)]
        size, codes = _encode_values(others, rank, control, part, by_bytes, ranked)
        nulls = [column < 0 if column.min(initial=0) < 0 else None for column in codes]
    for column, mask in zip(codes, nulls, strict=True):
        if mask is not None:
            np.putmask(column, mask, size)
    return Dictionary(max(1, size + any(mask is not None for mask in nulls)), codes, nulls)


def rank_by_bytes(values: pa.Table) -> Codes:
    """A `Rank` in Arrow's order, for values that differ and are not NULL."""
    import pyarrow.compute as pc

    return _inverse(pc.sort_indices(values.column(0)).to_numpy())


def _encode_integers(
    columns: list[IntegerColumn], control: Control, part: str, ranked: bool
) -> tuple[int, list[Codes]]:
    low = min((column.low for column in columns if column.low is not None), default=0)
    high = max((column.high for column in columns if column.high is not None), default=0)
    rows = sum(len(column.values) for column in columns)
    dense = min(_DENSE * rows + _SMALL_RANGE, max(rows, _LARGE_RANGE), MAX_ROWS - 1)
    if low >= 0 and high < dense and low <= high - low + _SMALL_RANGE:
        low = 0
    if high - low < dense:
        return high - low + 1, [_offsets(column, low, control) for column in columns]
    if rows >= _MANY_ROWS and ranked and sorting.is_worth_sorting(columns, control):
        return _patiently(partial(sorting.rank_integers, columns, low, high, control), rows, control)
    if rows >= _MANY_ROWS:
        words, places = hashing.hash_integers(columns, control, part)
        if ranked:
            values = words.view(np.uint64 if high >= 2**63 else np.int64)
            _look_up(_inverse(_patiently(values.argsort, len(values), control)), places, control)
        return len(words), places
    if high - low < min(_TABLE * rows, control.memory // 20):
        return _close_gaps(
            [_offsets(column, low, control) for column in columns], columns, high - low, control
        )
    narrow = all(column.values.dtype == np.int32 for column in columns)
    dtype = np.int32 if narrow else np.uint64 if high >= 2**63 else np.int64
    arrays = [pa.chunked_array([pa.array(c.values.astype(dtype, copy=False), mask=c.nulls)]) for c in columns]
    distinct, places = _hash(arrays, control)
    return len(distinct), _look_up(_inverse(np.argsort(distinct.to_numpy())), places, control)


def _offsets(column: IntegerColumn, low: int, control: Control) -> Codes:
    """The values less `low`, which all fit. Wrapping arithmetic makes that right for any 64-bit `low`."""
    codes = column.values.astype(np.int32, copy=False)
    if low:
        codes -= np.uint32(low % 2**32).view(np.int32)
    column.values = codes
    control.check()
    return codes


def _close_gaps(
    offsets: list[Codes], columns: list[IntegerColumn], highest: int, control: Control
) -> tuple[int, list[Codes]]:
    present = np.zeros(highest + 1, np.bool_)
    for codes, column in zip(offsets, columns, strict=True):
        if column.nulls is not None:
            np.putmask(codes, column.nulls, 0)
        present[codes] = True
    used = np.flatnonzero(present)
    ranks = np.empty(highest + 1, np.int32)
    ranks[used] = np.arange(len(used), dtype=np.int32)
    return len(used), _look_up(ranks, offsets, control)


def _encode_values(
    columns: Sequence[ArrowColumn], rank: Rank, control: Control, part: str, by_bytes: bool, ranked: bool
) -> tuple[int, list[Codes]]:
    """NULL gets -1."""
    arrays = [column.array for column in columns]
    control.reserve(sum(3 * column.nbytes + 24 * len(column.array) for column in columns), part)
    field = columns[0].field
    hashable = hashable_type(field.type, sum(column.nbytes for column in columns))
    if hashable is None:
        values = pa.chunked_array([chunk for array in arrays for chunk in array.chunks], field.type)
        ends = np.cumsum([len(array) for array in arrays])
        places = np.split(np.arange(len(values), dtype=np.int32), ends[:-1])
    else:
        arrays = [array.cast(hashable) for array in arrays]
        large = sum(map(len, arrays)) >= _MANY_ROWS and hashing.holds_bytes(hashable)
        hashed = hashing.hash_bytes(arrays, control, part) if large else None
        values, places = hashed or _hash(arrays, control)
        if by_bytes and not ranked:
            return len(values), places
        field = field.with_type(hashable)
    if by_bytes and hashable is not None and len(values) < _MANY_VALUES:
        ranks = rank_by_bytes(pa.table([values], ["value"]))
    else:
        ranks = rank(pa.table([values], schema=pa.schema([field])))
    return int(ranks.max(initial=-1)) + 1, _look_up(ranks, places, control)


def _hash(arrays: list[pa.ChunkedArray], control: Control) -> tuple[pa.Array, list[Codes]]:
    """The values that differ in their bits, and the place of each row's value among them, or -1."""
    whole = pa.chunked_array([chunk for array in arrays for chunk in array.chunks], arrays[0].type)
    if not len(whole):
        return pa.array([], whole.type), [np.empty(0, np.int32) for _ in arrays]
    chunks = _patiently(whole.dictionary_encode, len(whole), control).chunks
    places = np.concatenate([chunk.indices.fill_null(-1).to_numpy() for chunk in chunks])
    return chunks[-1].dictionary, np.split(places, np.cumsum([len(array) for array in arrays])[:-1])


def _inverse(order: NDArray[Any]) -> Codes:
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order), dtype=np.int32)
    return ranks


def _look_up(ranks: Codes, places: list[Codes], control: Control) -> list[Codes]:
    """Replace each place by its rank, and leave -1 as it is."""
    table = np.append(ranks, np.int32(-1))
    blocks = [column[i : i + _MANY_ROWS] for column in places for i in range(0, len(column), _MANY_ROWS)]

    def replace(block: Codes) -> None:
        control.check()
        block[:] = table.take(block)

    if len(blocks) > len(places):
        control.map(replace, blocks)
    else:
        for block in blocks:
            replace(block)
    return places


def _patiently(work: Callable[[], Result], rows: int, control: Control) -> Result:
    """Do work that cannot be stopped. If it may take long, a timeout or Ctrl-C leaves it to end alone."""
    if rows < _LONG_WORK:
        return work()
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="cqest coding").start()
    while not wait([future], timeout=0.1).done:
        control.check()
    return future.result()
