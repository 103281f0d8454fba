"""Weighted lists of states or rows, one for each *lane*: the trials that share a prefix of labels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cqest.arrays.ragged import Segments
from cqest.arrays.ranges import locate
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.runtime.kernel import kernel

DEAD = -1
"""The label of a trial that has no live state left."""


class Lists(NamedTuple):
    """Lane i holds items[offsets[i]:offsets[i + 1]], with the logarithms of their weights."""

    offsets: Offsets
    items: Offsets
    logs: Floats

    @classmethod
    def with_room(cls, lanes: int, entries: int) -> Lists:
        return cls(np.zeros(lanes + 1, np.int64), np.empty(entries, np.int64), np.empty(entries))

    def trimmed(self) -> Lists:
        return Lists(self.offsets, self.items[: self.offsets[-1]], self.logs[: self.offsets[-1]])

    def owners(self) -> Offsets:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))


class Lanes(NamedTuple):
    """Lane i holds the trials members[offsets[i]:offsets[i + 1]], and trial t is in lane of_trial[t]."""

    offsets: Offsets
    members: Offsets
    of_trial: Offsets

    @classmethod
    def by_key(cls, keys: Offsets) -> Lanes:
        members = np.argsort(keys)
        ordered = keys[members]
        opens = np.concatenate(([True], ordered[1:] != ordered[:-1]))
        of_trial = np.empty(len(keys), np.int64)
        of_trial[members] = np.cumsum(opens) - 1
        return cls(np.append(np.flatnonzero(opens), len(keys)), members, of_trial)

    @property
    def leaders(self) -> Offsets:
        """One trial of each lane."""
        return self.members[self.offsets[:-1]]


@kernel
def draw_states(
    offsets: Offsets,
    logs: Floats,
    lane_offsets: Offsets,
    members: Offsets,
    uniforms: Floats,
    running: Floats,
    log_totals: Floats,
    picks: Offsets,
) -> None:
    """Fill log_totals (lanes,), and picks (trials,) with an entry of the trial's lane, by weight.

    logs (entries,) are finite, and running (entries,) is scratch. An empty lane is left as it is.
    """
    for lane in range(len(offsets) - 1):
        low, high = offsets[lane], offsets[lane + 1]
        if low == high:
            continue
        top = logs[low]
        for entry in range(low, high):
            top = logs[entry] if logs[entry] > top else top
        total = 0.0
        for entry in range(low, high):
            total += math.exp(logs[entry] - top)
            running[entry] = total
        log_totals[lane] = top + math.log(total)
        for member in range(lane_offsets[lane], lane_offsets[lane + 1]):
            picks[members[member]] = locate(running, low, high, uniforms[members[member]])


@kernel
def find_label(
    live: Lists,
    parents: Offsets,
    wanted: Offsets,
    start: Offsets,
    state: Codes,
    label: Codes,
    index: Segments,
    entries: Offsets,
    found: Lists,
) -> tuple[int, int]:
    """For each new lane, list the rows with its label wanted (lanes,) at the states of its parent lane.

    It searches each state's rows for the label or, if `index` has fewer rows for the label, tests their
    states against entries (states,), which is scratch. Returns the rows found, or -1 if there is no room
    for them, and the steps taken.
    """
    filled = steps = 0
    marked = -1
    for lane in range(len(parents)):
        first, last = live.offsets[parents[lane]], live.offsets[parents[lane] + 1]
        mine = wanted[lane]
        if mine == DEAD:
            pass
        elif len(index.items) and index.starts[mine + 1] - index.starts[mine] < 4 * (last - first):
            if marked != parents[lane]:
                marked = parents[lane]
                for entry in range(first, last):
                    entries[live.items[entry]] = entry + 1
            if filled + index.starts[mine + 1] - index.starts[mine] > len(found.items):
                return -1, steps
            for at in range(index.starts[mine], index.starts[mine + 1]):
                entry = entries[state[index.items[at]]] - 1
                if first <= entry < last:
                    found.items[filled], found.logs[filled] = index.items[at], live.logs[entry]
                    filled += 1
            steps += (index.starts[mine + 1] - index.starts[mine]) // 4
        else:
            for entry in range(first, last):
                row, end = start[live.items[entry]], start[live.items[entry] + 1]
                count = end - row
                while count > 1:
                    half = count >> 1
                    row += half * (label[np.uint64(row + half - 1)] < mine)
                    count -= half
                while row < end and label[row] == mine:
                    if filled == len(found.items):
                        return -1, steps
                    found.items[filled], found.logs[filled] = row, live.logs[entry]
                    filled += 1
                    row += 1
            steps += last - first
        found.offsets[lane + 1] = filled
    return filled, steps


@kernel
def _merge_equal(
    rows: Lists, column: Codes, useful: Floats, as_set: bool, slots: Offsets, merged: Lists
) -> None:
    filled = 0
    for lane in range(len(rows.offsets) - 1):
        first = filled
        for entry in range(np.uint64(rows.offsets[lane]), np.uint64(rows.offsets[lane + 1])):
            key, weight = np.uint32(column[np.uint64(rows.items[entry])]), rows.logs[entry]
            if weight == -math.inf or (len(useful) and useful[key] == -math.inf):
                continue
            slot = slots[key] - 1
            if slot < first:
                merged.items[filled] = key
                merged.logs[filled] = 0.0 if as_set else weight
                filled += 1
                slots[key] = filled
            elif not as_set:
                gap = weight - merged.logs[slot]
                merged.logs[slot] += (gap if gap > 0 else 0.0) + math.log1p(math.exp(-abs(gap)))
        merged.offsets[lane + 1] = filled


def merge_equal(rows: Lists, column: Codes, size: int, as_set: bool, useful: Floats | None = None) -> Lists:
    """Each lane's distinct keys in `column`, with their rows' weights added, or 1 if `as_set`.

    Keys of weight 0 are left out, and so are those whose logarithm in useful (size,) is -inf.
    """
    merged = Lists.with_room(len(rows.offsets) - 1, len(rows.items))
    _merge_equal(
        rows, column, np.empty(0) if useful is None else useful, as_set, np.zeros(size, np.int64), merged
    )
    return merged.trimmed()


@kernel
def _keep_accepted(
    rows: Lists, parents: Offsets, column: Codes, accepted: Lists, marks: Offsets, kept: Lists
) -> None:
    filled = 0
    for lane in range(len(parents)):
        for entry in range(accepted.offsets[lane], accepted.offsets[lane + 1]):
            marks[accepted.items[entry]] = lane + 1
        for entry in range(rows.offsets[parents[lane]], rows.offsets[parents[lane] + 1]):
            if marks[column[rows.items[entry]]] == lane + 1:
                kept.items[filled], kept.logs[filled] = rows.items[entry], rows.logs[entry]
                filled += 1
        kept.offsets[lane + 1] = filled


def keep_accepted(
    rows: Lists, parents: Offsets, column: Codes, size: int, accepted: Lists, room: int
) -> Lists:
    """For each new lane, the rows of its parent lane whose state in `column` the lane has accepted."""
    kept = Lists.with_room(len(parents), room)
    _keep_accepted(rows, parents, column, accepted, np.zeros(size, np.int64), kept)
    return kept.trimmed()
