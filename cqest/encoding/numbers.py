"""Arrow's numbers as arrays that lose no digit, and back. A decimal is its digits, without the point."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

DIGITS = 38
_WORD = 1 << 64


def as_numbers(column: pa.ChunkedArray) -> NDArray:
    """float64, int64, or Python's ints where that is too narrow. NULL is 0. Text must spell integers."""
    values = column.combine_chunks()
    if isinstance(values, pa.ExtensionArray):
        values = values.storage
    if pa.types.is_floating(values.type):
        return values.cast(pa.float64()).fill_null(0).to_numpy()
    if pa.types.is_signed_integer(values.type) or pa.types.is_boolean(values.type):
        return values.cast(pa.int64()).fill_null(0).to_numpy()
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.decimal128(DIGITS, values.type.scale))
    elif pa.types.is_integer(values.type):
        values = values.cast(pa.decimal128(DIGITS, 0))
    else:
        values = values.cast(pa.string()).cast(pa.decimal256(2 * DIGITS, 0))
    if not len(values):
        return np.empty(0, np.int64)
    words = np.frombuffer(values.buffers()[1], np.int64, len(values) * values.type.byte_width // 8)
    is_valid = values.is_valid().to_numpy(zero_copy_only=False)
    low, high = words.reshape(len(values), -1)[:, :2].T * is_valid
    if (high == low >> 63).all():
        return low.copy()
    return high.astype(object) * _WORD + low.astype(np.uint64).astype(object)


def as_arrow(numbers: NDArray, scale: int | None, null: NDArray[np.bool_]) -> pa.Array:
    """Floats if there is no `scale`. Integers have at most `DIGITS` digits."""
    if scale is None or (scale == 0 and numbers.dtype != object):
        return pa.array(numbers, mask=null)
    words = np.empty((len(numbers), 2), np.uint64)
    words[:, 0] = numbers % _WORD if numbers.dtype == object else numbers
    words[:, 1] = (numbers >> 63 >> 1).astype(np.int64)
    buffers = [pa.array(~null).buffers()[1], pa.py_buffer(words)]
    return pa.Array.from_buffers(pa.decimal128(DIGITS, scale), len(numbers), buffers)
