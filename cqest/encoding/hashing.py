"""Numbers the distinct values of large columns, from 0 and in the order in which they first come."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cqest.encoding.columns import IntegerColumn
from cqest.encoding.hash_kernels import (
    NULL,
    UNKNOWN,
    Bytes,
    Offsets,
    Words,
    all_match,
    find_codes,
    fingerprint,
)
from cqest.model.coded import Codes
from cqest.runtime.control import Control

_BLOCK = 1 << 17
_BLOCKS_A_THREAD = 4
_FULLEST = 0.6


class _Block(NamedTuple):
    """Some rows of a column. `codes` starts as NULL or UNKNOWN."""

    words: Callable[[], Words]
    codes: Codes


def hash_integers(columns: Sequence[IntegerColumn], control: Control, part: str) -> tuple[Words, list[Codes]]:
    """The bits of the distinct values, and the place of each row's value among them, or -1 for NULL."""
    places = [np.full(len(column.values), UNKNOWN, np.int32) for column in columns]
    blocks = []
    # The shortest column is most likely the one that the others refer to.
    for column, codes in sorted(zip(columns, places, strict=True), key=lambda pair: len(pair[1])):
        if column.nulls is not None:
            np.putmask(codes, column.nulls, NULL)
        for start in range(0, len(codes), _BLOCK):
            rows = slice(start, start + _BLOCK)
            blocks.append(_Block(partial(_widened, column.values[rows]), codes[rows]))
    return _Table(control, part).number(blocks), places


def holds_bytes(type_: pa.DataType) -> bool:
    """Whether `hash_bytes` takes the type."""
    return type_ in _OFFSET_TYPES or pa.types.is_decimal128(type_)


def hash_bytes(
    columns: Sequence[pa.ChunkedArray], control: Control, part: str
) -> tuple[pa.Array, list[Codes]] | None:
    """As `hash_integers`, by 64-bit fingerprints. None in the rare case that two values share one."""
    places = [np.full(len(column), UNKNOWN, np.int32) for column in columns]
    chunks, blocks = [], []
    for column, codes in sorted(zip(columns, places, strict=True), key=lambda pair: len(pair[1])):
        ends = np.cumsum([len(chunk) for chunk in column.chunks], dtype=np.int64)
        for chunk, own in zip(column.chunks, np.split(codes, ends), strict=False):
            if chunk.null_count:
                np.putmask(own, chunk.is_null().to_numpy(zero_copy_only=False), NULL)
            if chunk.null_count < len(chunk):
                chunks.append(chunk)
                blocks.append(_Block(partial(_fingerprints, chunk), own))
    _Table(control, part).number(blocks)
    distinct = _first_values(chunks, blocks, columns[0].type, control)
    known = _layout(distinct)

    def matches(index: int) -> bool:
        control.check()
        return all_match(*_layout(chunks[index]), blocks[index].codes, *known)

    return (distinct, places) if all(control.map(matches, range(len(blocks)))) else None


class _Table:
    """A hash table of 64-bit words, which all threads may read and one may write."""

    def __init__(self, control: Control, part: str) -> None:
        self._control, self._part = control, part
        self._slots = np.zeros(4, np.uint64)
        self._distinct = np.empty(0, np.uint64)
        self._count = 0

    def number(self, blocks: Sequence[_Block]) -> Words:
        """Fill in the blocks' codes, and return the word of each code.

        In each round the threads look up the words that are known, and then one adds the others in order.
        """
        threads, mostly_known = self._control.threads, False
        for start in range(0, len(blocks), threads * _BLOCKS_A_THREAD):
            some = blocks[start : start + threads * _BLOCKS_A_THREAD]
            before = self._count
            left = self._control.map(self._look_up, some) if mostly_known and threads > 1 else some
            for block in filter(None, left):
                self._insert(block)
            mostly_known = 4 * (self._count - before) < sum(len(block.codes) for block in some)
        return self._distinct[: self._count]

    def _look_up(self, block: _Block) -> _Block | None:
        """The block, unless it is finished."""
        self._control.check()
        words = block.words()
        find_codes(words, block.codes, self._slots, self._distinct, self._count, False)
        return _Block(lambda: words, block.codes) if block.codes.min() == UNKNOWN else None

    def _insert(self, block: _Block) -> None:
        self._control.check()
        if self._count + len(block.codes) > len(self._distinct):
            self._grow(self._count + len(block.codes))
        self._count = find_codes(block.words(), block.codes, self._slots, self._distinct, self._count, True)

    def _grow(self, room: int) -> None:
        pairs = 1 << int((room + 1) / _FULLEST).bit_length()
        self._control.reserve(24 * pairs, self._part)
        words = self._distinct[: self._count]
        self._slots, self._count = np.zeros(2 * pairs, np.uint64), 0
        self._distinct = np.empty(int(pairs * _FULLEST), np.uint64)
        for start in range(0, len(words), _BLOCK):
            some = words[start : start + _BLOCK]
            self._insert(_Block(some.view, np.full(len(some), UNKNOWN, np.int32)))


_OFFSET_TYPES = {
    pa.string(): np.int32,
    pa.binary(): np.int32,
    pa.large_string(): np.int64,
    pa.large_binary(): np.int64,
}


def _widened(values: NDArray[Any]) -> Words:
    return (values.astype(np.int64) if values.itemsize < 8 else values).view(np.uint64)


def _fingerprints(chunk: pa.Array) -> Words:
    words = np.empty(len(chunk), np.uint64)
    fingerprint(*_layout(chunk), words)
    return words


def _layout(array: pa.Array) -> tuple[Offsets, Bytes]:
    """Where each value starts, and the values' bytes followed by eight more."""
    if array.type in _OFFSET_TYPES:
        offsets = np.frombuffer(array.buffers()[1], _OFFSET_TYPES[array.type], array.offset + len(array) + 1)
        offsets = offsets[array.offset :].astype(np.int64)
    else:
        offsets = np.arange(array.offset, array.offset + len(array) + 1) * array.type.byte_width
    data = np.frombuffer(array.buffers()[-1] or b"", np.uint8)[offsets[0] : offsets[-1]]
    return offsets - offsets[0] if offsets[0] else offsets, np.concatenate([data, np.zeros(8, np.uint8)])


def _first_values(
    chunks: Sequence[pa.Array], blocks: Sequence[_Block], type_: pa.DataType, control: Control
) -> pa.Array:
    """The value of each code. A block brings the codes above the highest one of all blocks before it."""
    counts = np.maximum.accumulate([0, *(int(block.codes.max()) + 1 for block in blocks)])
    parts = [pa.array([], type_)]
    for chunk, block, (first, end) in zip(chunks, blocks, pairwise(counts), strict=True):
        if first < end:
            control.check()
            new = np.flatnonzero(block.codes >= first)
            rows = np.empty(end - first, np.intp)
            rows[block.codes[new] - first] = new
            parts.append(chunk.take(rows))
    return pa.concat_arrays(parts)
