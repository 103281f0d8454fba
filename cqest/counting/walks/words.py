"""Sets of states for 64 lanes at once: bit i of a state's word says that lane i holds the state."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.types import Codes, Floats, Offsets
from cqest.runtime.intrinsics import prefetch
from cqest.runtime.kernel import kernel

Words = NDArray[np.uint64]

LANES = 64
_BLOCK = 128
_ONE = np.uint64(1)
_LOW_BITS = np.uint64(0x0101010101010101)
_BYTE = np.uint64(255)
_SLICE_ROWS = 1 << 24
_CACHED_STATES, _AHEAD = 1 << 17, 4


@kernel
def _pack(offsets: Offsets, states: Offsets, words: Words, active: Codes) -> int:
    count = 0
    for lane in range(len(offsets) - 1):
        for entry in range(offsets[lane], offsets[lane + 1]):
            state = states[entry]
            active[count] = state
            count += words[state] == 0
            words[state] |= _ONE << np.uint64(lane)
    return count


@kernel
def _ask_ahead(sources: Codes, at: int, words: Words, start: Offsets, target: Codes, reached: Words) -> None:
    """Fetch what later sources will need, in three stages, as each gives the address of the next."""
    prefetch(start, sources[at + 3 * _AHEAD])
    prefetch(words, sources[at + 3 * _AHEAD])
    prefetch(target, start[sources[at + 2 * _AHEAD]])
    source = sources[at + _AHEAD]
    for row in range(np.uint64(start[source]), np.uint64(min(start[source + 1], start[source] + 16))):
        prefetch(reached, target[row])


@kernel
def _push(
    sources: Codes, words: Words, start: Offsets, target: Codes, reached: Words, active: Codes, count: int
) -> tuple[int, int, int]:
    """Move the words of sources (k,) along their rows, until about `_SLICE_ROWS` rows are done.

    Returns the number of active targets, of sources done and of rows done.
    """
    done = rows = 0
    far = len(reached) > _CACHED_STATES
    while done < len(sources) and rows < _SLICE_ROWS:
        source = sources[done]
        if far and done + 3 * _AHEAD < len(sources):
            _ask_ahead(sources, done, words, start, target, reached)
        word = words[source]
        words[source] = 0
        # Unsigned indices spare the test for negative ones, a third of the time here.
        for row in range(np.uint64(start[source]), np.uint64(start[source + 1])):
            state = np.uint32(target[row])
            old = reached[state]
            reached[state] = old | word
            active[np.uint64(count)] = state
            count += old == 0
        rows += start[source + 1] - start[source]
        done += 1
    return count, done, rows


@kernel
def _push_all(words: Words, start: Offsets, target: Codes, reached: Words) -> tuple[int, int]:
    """As `_push` for all states, with no list of sources or targets. Returns the states and rows."""
    sources = rows = 0
    for source in range(len(start) - 1):
        word = words[source]
        if word != 0:
            words[source] = 0
            for row in range(np.uint64(start[source]), np.uint64(start[source + 1])):
                reached[np.uint32(target[row])] |= word
            sources += 1
            rows += start[source + 1] - start[source]
    return sources, rows


@kernel
def _list_active(words: Words, active: Codes) -> int:
    count = 0
    for state in range(len(words)):
        active[count] = state
        count += words[state] != 0
    return count


@kernel
def _collect(active: Codes, by_state: Words, words: Words, before: Codes) -> None:
    """Move the words of active (k,) into words (k,), and fill before (blocks + 1, 64).

    That is how many of the active states before each block each lane holds.
    """
    for at in range(len(active)):
        words[at] = by_state[np.uint32(active[at])]
        by_state[np.uint32(active[at])] = 0
    for block in range(len(before) - 1):
        first = block * _BLOCK
        for shift in range(8):
            sums = np.uint64(0)  # Eight counters of one byte each.
            for at in range(np.uint64(first), np.uint64(min(first + _BLOCK, len(active)))):
                sums += (words[at] >> np.uint64(shift)) & _LOW_BITS
            for byte in range(8):
                lane = 8 * byte + shift
                before[block + 1, lane] = before[block, lane] + np.int32(
                    (sums >> np.uint64(8 * byte)) & _BYTE
                )


@kernel
def _select(
    active: Codes, words: Words, before: Codes, lanes: Offsets, uniforms: Floats, picks: Offsets
) -> None:
    """picks (trials,): a uniform state of each of lanes (trials,) that holds any."""
    for trial in range(len(lanes)):
        lane = lanes[trial]
        if before[-1, lane] == 0:
            continue
        rank = int(uniforms[trial] * before[-1, lane])
        block, count = 0, len(before) - 1
        while count > 1:
            half = count >> 1
            block += half if before[block + half, lane] <= rank else 0
            count -= half
        rank -= before[block, lane]
        at = block * _BLOCK - 1
        while rank >= 0:
            at += 1
            rank -= np.int64((words[at] >> np.uint64(lane)) & _ONE)
        picks[trial] = active[at]


@kernel
def _unpack(active: Codes, words: Words, cursors: Offsets, states: Offsets) -> None:
    """Write each lane's states into states (total,), starting at its place in cursors (64,)."""
    for at in range(len(active)):
        word, lane = words[at], 0
        while word:
            if word & _BYTE == 0:
                word >>= np.uint64(8)
                lane += 8
                continue
            if word & _ONE:
                states[cursors[lane]] = active[at]
                cursors[lane] += 1
            word >>= _ONE
            lane += 1


class Frontier:
    """The sets of up to 64 lanes as they are pushed through nodes, with scratch for `size` states."""

    def __init__(self, size: int):
        self._words, self._spare_words = np.zeros(size, np.uint64), np.zeros(size, np.uint64)
        self._active, self._spare_active = np.empty(size + 1, np.int32), np.empty(size + 1, np.int32)
        self._count = 0
        self.work = 0

    def load(self, offsets: Offsets, states: Offsets) -> None:
        self._count = _pack(offsets, states, self._words, self._active)

    def push(self, start: Offsets, target: Codes, check: Callable[[], None]) -> None:
        """Replace each set by the targets of its states' rows."""
        sources, count = self._active[: self._count], 0
        is_dense = 16 * len(sources) > len(start)  # In order, the rows are read as one stream.
        if is_dense and len(self._words) <= _CACHED_STATES and len(target) <= _SLICE_ROWS:
            done, rows = _push_all(self._words, start, target, self._spare_words)
            sources, count = sources[:0], _list_active(self._spare_words, self._spare_active)
            self.work += 4 * done + rows
        elif is_dense:
            sources = np.flatnonzero(self._words[: len(start) - 1] != 0).astype(np.int32)
        self.work += 4 * len(sources)
        while len(sources):
            check()
            count, done, rows = _push(
                sources, self._words, start, target, self._spare_words, self._spare_active, count
            )
            sources = sources[done:]
            self.work += rows
        self._words, self._spare_words = self._spare_words, self._words
        self._active, self._spare_active = self._spare_active, self._active
        self._count = count

    def take(self) -> PackedSets:
        """The sets as they stand. The frontier is then empty."""
        active = self._active[: self._count].copy()
        self.work += 4 * len(active)
        return PackedSets(active, self._words)


class PackedSets:
    """Finished sets of up to 64 lanes, and their `sizes` (64,)."""

    def __init__(self, active: Codes, by_state: Words):
        self._active, self._words = active, np.empty(len(active), np.uint64)
        self._before = np.zeros((-(-len(active) // _BLOCK) + 1, LANES), np.int32)
        _collect(active, by_state, self._words, self._before)
        self.sizes = self._before[-1].astype(np.int64)

    def pick(self, lanes: Offsets, uniforms: Floats) -> Offsets:
        picks = np.zeros(len(lanes), np.int64)
        _select(self._active, self._words, self._before, lanes, uniforms, picks)
        return picks

    def unpack(self) -> Offsets:
        """All lanes' states, lane after lane."""
        states = np.empty(int(self.sizes.sum()), np.int64)
        _unpack(self._active, self._words, np.cumsum(self.sizes) - self.sizes, states)
        return states
