"""Ragged arrays, and sums over them of weights that are stored as logarithms.

Two weights in one sketch can differ by more than a float's range, so no common scale will do. Each sum is
first tried on a common scale, which is fast, and is redone on its own scale if it came out tiny.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqest.counting.automaton import Codes
from cqest.runtime.kernel import kernel

Floats = NDArray[np.float64]
Places = NDArray[np.int64]

TINY = 1e-250


class Segments(NamedTuple):
    """Segment i is `items[starts[i]:starts[i + 1]]`."""

    starts: Places
    items: Codes


class Weights(NamedTuple):
    """`logs`, and `exp(logs - shift)`, which is at most 1."""

    logs: Floats
    scaled: Floats
    shift: float


def weights_of(logs: Floats) -> Weights:
    shift = float(logs.max(initial=-1e300))
    return Weights(logs, np.exp(logs - shift), shift)


def group_by(keys: Codes, size: int) -> Segments:
    """For each key in `range(size)`, the places where it occurs, in order."""
    return transpose(Segments(np.arange(len(keys) + 1), keys), size)


def transpose(segments: Segments, size: int) -> Segments:
    """For each item in `range(size)`, the segments that hold it, in order."""
    result = Segments(np.zeros(size + 2, np.int64), np.empty(len(segments.items), np.int32))
    _transpose(segments.starts, np.require(segments.items, np.int32, ["C", "W"]), *result)
    return Segments(result.starts[:-1], result.items)


def accumulate(segments: Segments, logs: Floats) -> tuple[Floats, Floats]:
    """Running sums of the items' weights, each segment on a scale of its own, and the log of each total."""
    running, totals = np.empty(len(segments.items)), np.empty(len(segments.starts) - 1)
    _accumulate(segments, weights_of(logs), running, totals)
    return running, totals


def log_totals(segments: Segments, logs: Floats) -> Floats:
    """The log of the total weight of each segment's items."""
    totals = np.empty(len(segments.starts) - 1)
    _log_totals(segments, weights_of(logs), totals)
    return totals


def log_sum(logs: Floats) -> float:
    weights = weights_of(logs)
    total = float(weights.scaled.sum())
    return math.log(total) + weights.shift if total else -math.inf


@kernel
def _transpose(starts: Places, items: Codes, new_starts: Places, new_items: Codes) -> None:
    """A counting sort. `new_starts` (size + 2,) comes in as zeros, and its last entry is scratch."""
    for item in items:
        new_starts[item + 2] += 1
    for i in range(2, len(new_starts)):
        new_starts[i] += new_starts[i - 1]
    for segment in range(len(starts) - 1):
        for i in range(starts[segment], starts[segment + 1]):
            new_items[new_starts[items[i] + 1]] = segment
            new_starts[items[i] + 1] += 1


@kernel
def log_total(items: Codes, start: int, stop: int, weights: Weights) -> float:
    """The log of the total weight of `items[start:stop]`."""
    total = 0.0
    for i in range(start, stop):
        total += weights.scaled[items[i]]
    if total > TINY:
        return math.log(total) + weights.shift
    peak, total = -1e300, 0.0
    for i in range(start, stop):
        peak = max(peak, weights.logs[items[i]])
    for i in range(start, stop):
        total += math.exp(weights.logs[items[i]] - peak)
    return math.log(total) + peak if total > 0 else -math.inf


@kernel
def _log_totals(segments: Segments, weights: Weights, totals: Floats) -> None:
    for i in range(len(totals)):
        totals[i] = log_total(segments.items, segments.starts[i], segments.starts[i + 1], weights)


@kernel
def _accumulate(segments: Segments, weights: Weights, running: Floats, totals: Floats) -> None:
    starts, items = segments
    for segment in range(len(totals)):
        totals[segment] = log_total(items, starts[segment], starts[segment + 1], weights)
        tiny = totals[segment] - weights.shift < math.log(TINY)
        total = 0.0
        for i in range(starts[segment], starts[segment + 1]):
            total += math.exp(weights.logs[items[i]] - totals[segment]) if tiny else weights.scaled[items[i]]
            running[i] = total


@kernel
def locate(running: Floats, start: int, stop: int, share: float) -> int:
    """The place in `running[start:stop]`, not empty, that the fraction `share` of its total falls on."""
    target = share * running[stop - 1]
    span = stop - start
    while span > 1:
        half = span >> 1
        start += half * (running[start + half - 1] <= target)
        span -= half
    return start


@kernel
def locate_all(starts: Places, running: Floats, segments: Codes, shares: Floats, places: Places) -> None:
    for i in range(len(segments)):
        places[i] = locate(running, starts[segments[i]], starts[segments[i] + 1], shares[i])
