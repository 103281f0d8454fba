"""Columns as they are gathered from a scan's record batches."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

MAX_ROWS = 2**31 - 1

_INT32 = np.iinfo(np.int32)
_GROWTH = 16
_TAKE_ROWS = 1 << 17


class IntegerColumn:
    """An integer-like column in one array: int32 as long as the values fit, so that it can be its own codes.

    `nulls` is None if there are none. A NULL's place holds some value between `low` and `high`, or 0.
    """

    def __init__(self) -> None:
        self.values: NDArray[Any] = np.empty(0, np.int32)
        self.nulls: NDArray[np.bool_] | None = None
        self.low: int | None = None
        self.high: int | None = None
        self._rows = 0
        self._null_runs: list[tuple[int, NDArray[np.bool_]]] = []

    @property
    def nbytes(self) -> int:
        return self._rows * (self.values.itemsize + bool(self._null_runs))

    def append(self, chunk: pa.Array, max_rows: int) -> None:
        values = _integers(chunk)
        if chunk.null_count:
            nulls = chunk.is_null().to_numpy(zero_copy_only=False)
            self._null_runs.append((self._rows, nulls))
            values = np.where(nulls, values.dtype.type(0) if nulls.all() else values[nulls.argmin()], values)
        if chunk.null_count < len(chunk):
            low, high = int(values.min()), int(values.max())
            self.low = low if self.low is None else min(low, self.low)
            self.high = high if self.high is None else max(high, self.high)
            if self.values.dtype == np.int32 and (low < _INT32.min or high > _INT32.max):
                self._move(len(self.values), np.uint64 if values.dtype == np.uint64 else np.int64)
        end = self._rows + len(values)
        if end > len(self.values):
            # Pages that are never written cost nothing, so grow in big steps and copy seldom.
            self._move(max(end, min(max_rows, _GROWTH * len(self.values))), self.values.dtype)
        self.values[self._rows : end] = values
        self._rows = end

    def finish(self, field: pa.Field) -> None:
        self.values.resize(self._rows, refcheck=False)
        if self._null_runs:
            self.nulls = np.zeros(self._rows, np.bool_)
            for start, nulls in self._null_runs:
                self.nulls[start : start + len(nulls)] = nulls
            self._null_runs.clear()

    def _move(self, capacity: int, dtype: Any) -> None:
        values = np.empty(capacity, dtype)
        values[: self._rows] = self.values[: self._rows]
        self.values = values


class ArrowColumn:
    """Any column, kept in its chunks."""

    def __init__(self) -> None:
        self.chunks: list[pa.Array] = []
        self.field = pa.field("", pa.null())
        self.nbytes = 0

    def append(self, chunk: pa.Array, max_rows: int) -> None:
        self.chunks.append(chunk)
        self.nbytes += chunk.get_total_buffer_size()

    def finish(self, field: pa.Field) -> None:
        self.field = field

    @property
    def array(self) -> pa.ChunkedArray:
        return pa.chunked_array(self.chunks, self.field.type)


def as_integer_column(column: IntegerColumn | ArrowColumn) -> IntegerColumn | None:
    """The column as integers, if it is one, or a wide DECIMAL whose digits all fit in 64 bits.

    Floats come as Arrow only where values that differ at all are kept apart, so their bits stand for them.
    """
    if isinstance(column, IntegerColumn):
        return column
    type_ = column.field.type
    if not (pa.types.is_decimal128(type_) or pa.types.is_floating(type_)):
        return None
    integers, rows = IntegerColumn(), sum(map(len, column.chunks))
    for chunk in filter(len, column.chunks):
        if pa.types.is_floating(type_):
            integers.append(chunk.view(pa.int64() if type_.byte_width == 8 else pa.int32()), rows)
            continue
        words = np.frombuffer(chunk.buffers()[1], np.int64, 2 * len(chunk), 16 * chunk.offset)
        too_wide = words[1::2] != words[::2] >> 63
        if too_wide.any() and (too_wide & chunk.is_valid().to_numpy(zero_copy_only=False)).any():
            return None
        integers.append(chunk, rows)
    integers.finish(column.field)
    return integers


def take(column: pa.ChunkedArray, rows: NDArray[Any]) -> pa.ChunkedArray:
    """`column.take(rows)`, which would first copy the whole column, and fail past 2 GB of text."""
    if isinstance(column.type, pa.BaseExtensionType):
        # Arrow's kernels return freed memory for an extension type that is stored as views.
        storage = pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)
        return column.type.wrap_array(take(storage, rows))
    if len(rows) > _TAKE_ROWS:
        blocks = [take(column, rows[start : start + _TAKE_ROWS]) for start in range(0, len(rows), _TAKE_ROWS)]
        return pa.chunked_array([chunk for block in blocks for chunk in block.chunks])
    if column.num_chunks == 1 or not len(rows):
        return pa.chunked_array([_take(column.chunk(0), rows)] if len(rows) else [], column.type)
    starts = np.cumsum([0] + [len(chunk) for chunk in column.chunks])
    order = np.argsort(rows)
    runs = np.split(rows[order], np.searchsorted(rows[order], starts[1:-1]))
    parts = [_take(column.chunk(i), run - starts[i]) for i, run in enumerate(runs) if len(run)]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return pa.chunked_array([_take(pa.concat_arrays(parts), places)])


def _take(array: pa.Array, rows: NDArray[Any]) -> pa.Array:
    try:
        return array.take(rows)
    except pa.ArrowNotImplementedError:
        # Arrow cannot take from the views that a recent `arrow_output_version` gives, but it can slice them.
        starts = rows.astype(np.int64)
        return pa.LargeListViewArray.from_arrays(starts, np.ones_like(starts), array).flatten()


def hashable_type(type_: pa.DataType, nbytes: int) -> pa.DataType | None:
    """A type that Arrow can hash and sort and that holds the same values, if there is one."""
    if isinstance(type_, pa.BaseExtensionType) or pa.types.is_nested(type_) or pa.types.is_null(type_):
        return None
    if pa.types.is_dictionary(type_):
        return pa.large_string()
    if pa.types.is_decimal(type_):
        return pa.decimal128(type_.precision, type_.scale)
    if pa.types.is_string_view(type_) or (pa.types.is_string(type_) and nbytes >= 2**31):
        return pa.large_string()
    if pa.types.is_binary_view(type_) or (pa.types.is_binary(type_) and nbytes >= 2**31):
        return pa.large_binary()
    return type_


def _integers(chunk: pa.Array) -> NDArray[Any]:
    """Integers with the order and equality of the chunk's values, and anything for its NULLs."""
    if pa.types.is_boolean(chunk.type):
        chunk = chunk.cast(pa.int8())
    elif isinstance(chunk.type, pa.BaseExtensionType):
        chunk = chunk.storage
    width = chunk.type.byte_width
    words = max(1, width // 8)  # A DECIMAL that fits lies in the first of its two words.
    dtype = np.dtype(f"{'u' if pa.types.is_unsigned_integer(chunk.type) else 'i'}{width // words}")
    values = np.frombuffer(chunk.buffers()[1], dtype, words * len(chunk), chunk.offset * width)
    if pa.types.is_floating(chunk.type):
        return _float_ranks(values)
    return values if words == 1 else values[::words].copy()


def _float_ranks(bits: NDArray[Any]) -> NDArray[Any]:
    """A float is a sign and a magnitude, so -0.0 becomes 0. All NaNs become one value above infinity."""
    infinity = np.array(np.inf, f"f{bits.itemsize}").view(bits.dtype)
    ranks = bits & np.iinfo(bits.dtype).max
    nans = ranks > infinity
    if bits.min(initial=0) < 0:
        ranks *= bits >> (8 * bits.itemsize - 1) | 1
    ranks[nans] = infinity + 1
    return ranks
