"""The semirings that counting needs, with kernels for their sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.logs import common_scale, log, log_sums
from cqest.arrays.ranges import key_offsets, tally
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.relations.sums import Factor, Semiring
from cqest.runtime.control import Control
from cqest.runtime.intrinsics import prefetch
from cqest.runtime.kernel import kernel, may_overflow

_AHEAD = 48
_LONG_TOTAL = 1 << 13
_MANY_ROWS = 1 << 19
_THREAD_ROWS = 1 << 18

Tallies = dict[tuple[int, int], tuple[Codes, NDArray]]
"""By the `id` and the size of an array of keys: the array, which keeps that `id` taken, and its tally."""

INTEGERS = Semiring(np.add, np.multiply, 0, 1, object)


class Counts(Semiring):
    """Whole numbers of 0 or more: in `float64`, or in `uint64` modulo 2**64 or a `prime` below 2**31.

    On large nodes the time goes to cache misses, so values are kept narrow where they can be.
    """

    def __init__(self, dtype: type, control: Control, prime: int = 0, tallies: Tallies | None = None):
        super().__init__(np.add, np.multiply, 0, 1, dtype)
        self._control, self._prime, self._tallies = control, prime, {} if tallies is None else tallies

    def times(self, left: NDArray, right: NDArray) -> NDArray:
        return self.reduced(super().times(left, right))

    def reduced(self, values: NDArray) -> NDArray:
        return values.astype(self.dtype, copy=False) % self._prime if self._prime else values

    def sum_by(self, keys: Codes, size: int, factors: Sequence[Factor]) -> NDArray:
        if not factors:
            return self.reduced(self._tally(keys, size))
        links, values = factors[0]
        if size == len(factors) == 1 and not self._prime and (id(links), len(values)) in self._tallies:
            products = self.times(self._tally(links, len(values)), values)
            if np.isfinite(products).all():  # Else an unused key overflowed.
                return products.sum(keepdims=True)
        if len(keys) > _MANY_ROWS and not self._prime and len(factors) < 3:
            factors = [Factor(links, self._narrowest(values)) for links, values in factors]
        else:
            factors = [Factor(links, values.astype(self.dtype, copy=False)) for links, values in factors]
        return self.reduced(self._in_shares(partial(self._add, keys, size, factors), len(keys), size))

    def _narrowest(self, values: NDArray) -> NDArray:
        narrow = values.dtype == np.uint32 or values.max() < 1 << 32
        return values.astype(np.uint32 if narrow else self.dtype, copy=False)

    def _tally(self, keys: Codes, size: int) -> NDArray:
        if size == 1:
            return np.array([len(keys)], np.uint32)
        if (id(keys), size) not in self._tallies:
            counts = self._in_shares(lambda rows: tally(keys[rows], size), len(keys), size)
            self._tallies[id(keys), size] = keys, counts
        return self._tallies[id(keys), size][1]

    def _in_shares(self, add: Callable[[slice], NDArray], rows: int, size: int) -> NDArray:
        threads = self._control.threads
        if rows <= max(_MANY_ROWS, 2 * threads * size):
            return add(slice(None))
        shares = [slice(rows * i // threads, rows * (i + 1) // threads) for i in range(threads)]
        total, *others = self._control.map(add, shares)
        for other in others:
            total += other
        return total

    def _add(self, keys: Codes, size: int, factors: Sequence[Factor], rows: slice) -> NDArray:
        keys, factors = keys[rows], [Factor(links[rows], values) for links, values in factors]
        if len(factors) > (1 if self._prime else 2):
            with np.errstate(over="ignore", invalid="ignore"):
                return super().sum_by(keys, size, factors)
        sums: NDArray = np.zeros(size, self.dtype)
        arrays = [array for factor in factors for array in factor]
        if size == 1 and len(keys) > _LONG_TOTAL:
            total: Callable[..., Any] = _total if len(factors) == 1 else _total_of_products
            sums[0] = total(*arrays, sums[0])
        else:
            add: Callable[..., None] = _add_through if len(factors) == 1 else _add_products
            add(keys, *arrays, sums)
        return sums


class Reals(Counts):
    """Floats of any sign. Sums round in the same way on any number of threads."""

    def __init__(self, control: Control):
        super().__init__(np.float64, replace(control, threads=1))

    def _narrowest(self, values: NDArray) -> NDArray:
        return values.astype(self.dtype, copy=False)


class Logarithms(Semiring):
    """Weights as logarithms. Sums round in the same way on any number of threads."""

    def __init__(self, control: Control):
        super().__init__(np.logaddexp, np.add, -np.inf, 0, np.float64)
        self._control = control
        self._offsets: dict[tuple[int, int], tuple[Codes, Offsets, bool]] = {}

    def offsets(self, keys: Codes, size: int) -> Offsets:
        """`key_offsets` of an array, which several nodes may share."""
        if (id(keys), size) not in self._offsets:
            if in_order := not (keys[1:] < keys[:-1]).any():
                _mark_ends(keys, start := np.zeros(size + 1, np.int64))
            self._offsets[id(keys), size] = keys, start if in_order else key_offsets(keys, size), in_order
        return self._offsets[id(keys), size][1]

    def sum_by(self, keys: Codes, size: int, factors: Sequence[Factor]) -> NDArray:
        if not factors:
            return log(np.diff(self.offsets(keys, size)))
        links, logs = factors[0]
        scale = common_scale(logs) if len(factors) == 1 else None
        if scale is None:
            return log_sums(keys, size, self.product(factors, len(keys)))
        sums, values = np.zeros(size), np.exp(logs - scale)
        start = self.offsets(keys, size)
        if self._offsets[id(keys), size][2]:
            shares = self._control.threads if len(keys) >= _THREAD_ROWS else 1
            cuts = [0, *keys[:: max(1, -(-len(keys) // shares))][1:].tolist(), size]
            self._control.map(
                lambda ends: _add_runs(start[ends[0] : ends[1] + 1], links, values, sums[slice(*ends)]),
                list(pairwise(cuts)),
            )
        else:
            _add_through(keys, links, values, sums)
        return log(sums) + scale


class Bits(Semiring):
    """64 Boolean sums at once, one in each bit of a word."""

    def __init__(self) -> None:
        super().__init__(np.bitwise_or, np.bitwise_and, 0, 2**64 - 1, np.uint64)

    def sum_by(self, keys: Codes, size: int, factors: Sequence[Factor]) -> NDArray:
        if len(factors) not in (1, 2):
            factors = [Factor.of_rows(self.product(factors, len(keys)))]
        sums = np.zeros(size, np.uint64)
        _or_of_ands(keys, *factors[0], *factors[-1], sums)
        return sums


@kernel
def _mark_ends(keys: Codes, start: Offsets) -> None:
    """`key_offsets` of rising keys (rows,), in start (size + 1,). It is quicker than a tally."""
    for row in range(len(keys)):
        start[np.uint32(keys[row] + 1)] = row + 1
    for key in range(1, len(start)):
        start[key] = max(start[key], start[key - 1])


@kernel
def _add_runs(start: Offsets, links: Codes, values: Floats, sums: Floats) -> None:
    """As `_add_through` for rising keys, whose sums then stay in a register."""
    last = len(links) - 1
    for key in range(len(sums)):
        total = 0.0
        for row in range(start[key], start[key + 1]):
            prefetch(values, links[np.uint64(min(row + _AHEAD, last))])
            total += values[np.uint32(links[np.uint64(row)])]
        sums[key] = total


@kernel
@may_overflow
def _add_through(keys: Codes, links: Codes, values: NDArray, sums: NDArray) -> None:
    """sums[keys[r]] += values[links[r]] for each row r."""
    last = len(keys) - 1
    for row in range(len(keys)):
        prefetch(values, links[np.uint64(min(row + _AHEAD, last))])
        sums[np.uint32(keys[row])] += values[np.uint32(links[row])]


@kernel
@may_overflow
def _add_products(
    keys: Codes, left: Codes, left_values: NDArray, right: Codes, right_values: NDArray, sums: NDArray
) -> None:
    """sums[keys[r]] += left_values[left[r]] * right_values[right[r]] for each row r."""
    for row in range(len(keys)):
        wide = sums.dtype.type(left_values[np.uint32(left[row])])
        sums[np.uint32(keys[row])] += wide * right_values[np.uint32(right[row])]


@kernel
@may_overflow
def _total(links: Codes, values: NDArray, total: Any) -> Any:
    """As `_add_through` for one key, whose sum then stays in a register."""
    for link in links:
        total += values[np.uint32(link)]
    return total


@kernel
@may_overflow
def _total_of_products(
    left: Codes, left_values: NDArray, right: Codes, right_values: NDArray, total: Any
) -> Any:
    for row in range(len(left)):
        total += type(total)(left_values[np.uint32(left[row])]) * right_values[np.uint32(right[row])]
    return total


@kernel
def _or_of_ands(
    keys: Codes, left: Codes, left_words: NDArray, right: Codes, right_words: NDArray, sums: NDArray
) -> None:
    """sums[keys[r]] |= left_words[left[r]] & right_words[right[r]] for each row r."""
    for row in range(len(keys)):
        sums[np.uint32(keys[row])] |= left_words[np.uint32(left[row])] & right_words[np.uint32(right[row])]
