"""Weights held as logarithms, so that no count overflows and no rare one underflows.

Two weights can differ by more than a float's range. So each sum is taken on a common scale, which is fast,
only where that is safe, and otherwise on a scale of its own. A weight of 0 is -inf.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.ragged import Segments
from cqest.arrays.ranges import running_sums
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.runtime.kernel import kernel, may_overflow

TINY = 1e-250
"""A weight that is at least this share of the largest keeps its precision on their common scale."""


def log(values: NDArray) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def from_log(logarithm: float) -> Fraction:
    """e**logarithm, however large."""
    if logarithm == -math.inf:
        return Fraction(0)
    whole, part = divmod(logarithm / math.log(2), 1)
    return Fraction(2**part) * Fraction(2) ** int(whole)


class Weights(NamedTuple):
    """`logs`, and `exp(logs - shift)`, which is at most 1."""

    logs: Floats
    scaled: Floats
    shift: float


def weights_of(logs: Floats) -> Weights:
    shift = float(logs.max(initial=-1e300))
    return Weights(logs, np.exp(logs - shift), shift)


def log_sum(logs: Floats) -> float:
    """The logarithm of the total weight."""
    weights = weights_of(logs)
    total = float(weights.scaled.sum())
    return math.log(total) + weights.shift if total else -math.inf


def common_scale(logs: Floats) -> float | None:
    """The largest logarithm, if all the weights can be held as shares of that one."""
    top = float(logs.max(initial=-np.inf))
    if top == -math.inf:
        return 0.0
    bottom = float(logs.min())
    if bottom == -math.inf:
        bottom = float(np.where(logs == -np.inf, top, logs).min())
    return top if top - bottom < -math.log(TINY) else None


def log_sums(keys: NDArray, size: int, logs: Floats) -> Floats:
    """For each key in range(size), the logarithm of the sum of e**logs over its rows."""
    scale = common_scale(logs)
    if scale is not None:
        return log(np.bincount(keys, np.exp(logs - scale), size)) + scale
    tops = np.full(size, -np.finfo(float).max)
    np.maximum.at(tops, keys, logs)
    return log(np.bincount(keys, np.exp(logs - tops[keys]), size)) + tops


def running_shares(keys: NDArray, start: Offsets, logs: Floats, log_totals: Floats) -> Floats:
    """Each row's share of its key's total, summed along the key's rows."""
    shares = np.exp(logs - np.where(log_totals > -np.inf, log_totals, 0.0)[keys])
    running_sums(start, shares)
    return shares


def log_dot(times: NDArray, logs: Floats) -> Floats:
    """For each row of times (rows, n), the logarithm of the sum of times * e**logs (n,)."""
    terms = np.where(times, logs, -np.inf)
    tops = terms.max(axis=1, initial=-np.finfo(float).max)
    return log((np.exp(terms - tops[:, None]) * times).sum(axis=1)) + tops


def log_totals(segments: Segments, logs: Floats) -> Floats:
    """The log of the total weight of each segment's items."""
    totals = np.empty(len(segments.starts) - 1)
    _log_totals(segments, weights_of(logs), totals)
    return totals


def accumulate(segments: Segments, logs: Floats) -> tuple[Floats, Floats]:
    """Running sums of the items' weights, each segment on a scale of its own, and the log of each total."""
    running, totals = np.empty(len(segments.items)), np.empty(len(segments.starts) - 1)
    _accumulate(segments, weights_of(logs), running, totals)
    return running, totals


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
@may_overflow
def _accumulate(segments: Segments, weights: Weights, running: Floats, totals: Floats) -> None:
    starts, items = segments
    for segment in range(len(totals)):
        totals[segment] = log_total(items, starts[segment], starts[segment + 1], weights)
        tiny = totals[segment] - weights.shift < math.log(TINY)
        total = 0.0
        for i in range(starts[segment], starts[segment + 1]):
            total += math.exp(weights.logs[items[i]] - totals[segment]) if tiny else weights.scaled[items[i]]
            running[i] = total
