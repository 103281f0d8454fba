"""The loops behind `hashing`. Each asks for memory some rows ahead, so that its cache misses overlap."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from cqest.coded import Codes
from cqest.kernel import kernel

Words = NDArray[np.uint64]
Bytes = NDArray[np.uint8]
Offsets = NDArray[np.int64]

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
            _prefetch(slots, slot)
            _prefetch(slots, slot + np.uint64(8))  # The search may run into the next cache line.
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
def fingerprint(offsets: Offsets, data: Bytes, words: Words) -> None:
    """`words[i]` becomes a hash of `data[offsets[i]:offsets[i + 1]]`. Eight bytes must follow the last."""
    for i in range(len(words)):
        start, end = offsets[i], offsets[i + 1]
        state = np.uint64(end - start) * _ODD
        while end - start > 8:
            state = _mix(state ^ _load(data, start))
            start += 8
        words[i] = state ^ (_load(data, start) & _low_bytes(end - start))


@kernel
def all_match(offsets: Offsets, data: Bytes, codes: Codes, known_offsets: Offsets, known: Bytes) -> bool:
    """Whether each string but the NULLs is the `known` one of its code. Both are laid out as above."""
    difference = np.uint64(0)
    for i in range(len(codes)):
        if i + _AHEAD < len(codes):
            _prefetch(known_offsets, max(0, codes[i + _AHEAD]))
            code = max(0, codes[i + _AHEAD // 2])
            _prefetch(known, known_offsets[code])
            _prefetch(known, known_offsets[code + 1] + 7)
        if codes[i] == NULL:
            continue
        start, end, other = offsets[i], offsets[i + 1], known_offsets[codes[i]]
        if known_offsets[codes[i] + 1] - other != end - start:
            return False
        while end - start > 8:
            difference |= _load(data, start) ^ _load(known, other)
            start, other = start + 8, other + 8
        difference |= (_load(data, start) ^ _load(known, other)) & _low_bytes(end - start)
    return not difference


@kernel
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(32))) * _ODD
    word = (word ^ (word >> np.uint64(29))) * _ODD
    return word ^ (word >> np.uint64(32))


@kernel
def _low_bytes(count: int) -> np.uint64:
    half = np.uint64(4 * count)  # A shift by all 64 bits is undefined.
    return ~(~np.uint64(0) << half << half)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def _load(typing: Any, data: Any, position: Any) -> Any:
    """The eight bytes from `data[position]` on. numba runs on little-endian machines only."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(data, types.int64), generate


@intrinsic
def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        type_ = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        address = builder.bitcast(_address(context, builder, signature, arguments), pointer)
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], type_)
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # To read, into all caches, as data.

    return types.void(array, types.int64), generate
