"""The loops behind `hashing`. Each asks for memory some rows ahead, so that its cache misses overlap."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.types import Codes, Offsets
from cqest.runtime.intrinsics import prefetch
from cqest.runtime.kernel import kernel, may_overflow

Words = NDArray[np.uint64]
Bytes = NDArray[np.uint8]

NULL = -1
UNKNOWN = -2

_AHEAD = 64
_ODD = np.uint64(0x9E3779B97F4A7C15)


@kernel
def find_codes(words: Words, codes: Codes, slots: Words, distinct: Words, count: int, insert: bool) -> int:
    """Replace each UNKNOWN in `codes` by the code of its word, and return the new number of codes.

    `slots` is an open-addressing table of 2^k pairs (word, code + 1) that never fills. If `insert`, a new
    word gets the next code and goes into `distinct`. If not, it stays UNKNOWN and nothing shared is written.
    """
    mask = np.uint64(len(slots) - 2)
    for i in range(len(words)):
        if i + _AHEAD < len(words) and codes[i + _AHEAD] == UNKNOWN:
            slot = _mix(words[i + _AHEAD]) & mask
            prefetch(slots, slot)
            prefetch(slots, slot + np.uint64(8))  # The search may run into the next cache line.
        if codes[i] != UNKNOWN:
            continue
        word = words[i]
        slot = _mix(word) & mask
        while slots[slot + np.uint64(1)] and slots[slot] != word:
            slot = (slot + np.uint64(2)) & mask
        if slots[slot + np.uint64(1)]:
            codes[i] = slots[slot + np.uint64(1)] - np.uint64(1)
        elif insert:
            codes[i], distinct[count] = count, word
            count += 1
            slots[slot], slots[slot + np.uint64(1)] = word, count
    return count


@kernel
@may_overflow
def fingerprint(offsets: Offsets, data: Bytes, words: Words) -> None:
    """`words[i]` becomes a hash of `data[offsets[i]:offsets[i + 1]]`. Eight bytes must follow the last."""
    for i in range(len(words)):
        start, end = offsets[i], offsets[i + 1]
        state = np.uint64(end - start) * _ODD
        while end - start > 8:
            state = _mix(state ^ _word_at(data, start))
            start += 8
        words[i] = state ^ (_word_at(data, start) & _low_bytes(end - start))


@kernel
def all_match(offsets: Offsets, data: Bytes, codes: Codes, known_offsets: Offsets, known: Bytes) -> bool:
    """Whether each string but the NULLs is the `known` one of its code. Both are laid out as above."""
    difference = np.uint64(0)
    for i in range(len(codes)):
        if i + _AHEAD < len(codes):
            prefetch(known_offsets, max(0, codes[i + _AHEAD]))
            code = max(0, codes[i + _AHEAD // 2])
            prefetch(known, known_offsets[code])
            prefetch(known, known_offsets[code + 1] + 7)
        if codes[i] == NULL:
            continue
        start, end, other = offsets[i], offsets[i + 1], known_offsets[codes[i]]
        if known_offsets[codes[i] + 1] - other != end - start:
            return False
        while end - start > 8:
            difference |= _word_at(data, start) ^ _word_at(known, other)
            start, other = start + 8, other + 8
        difference |= (_word_at(data, start) ^ _word_at(known, other)) & _low_bytes(end - start)
    return not difference


@kernel
@may_overflow
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(32))) * _ODD
    word = (word ^ (word >> np.uint64(29))) * _ODD
    return word ^ (word >> np.uint64(32))


@kernel
def _word_at(data: Bytes, position: int) -> np.uint64:
    """The eight bytes from `position` on. LLVM makes this one load."""
    word = np.uint64(0)
    for i in range(8):
        word |= np.uint64(data[np.uint64(position) + np.uint64(i)]) << np.uint64(8 * i)
    return word


@kernel
def _low_bytes(count: int) -> np.uint64:
    half = np.uint64(4 * count)  # A shift by all 64 bits is undefined.
    return ~(~np.uint64(0) << half << half)
