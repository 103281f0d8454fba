"""Turns the walk's trials into an interval for one cell in each group. docs/aggregates.md has the proofs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cqest.arrays.types import Floats, Mask, Offsets
from cqest.counting.intervals import GroupIntervals, rounding_allowance
from cqest.model.aggregation import Cell
from cqest.model.errors import LimitError

_LARGEST_LOG = 600
_CHECKPOINTS = 64


class Extent(NamedTuple):
    """An argument lies from `low` to `high`, and within `unit` times its answer's copies.

    Where terms cancel, rounding may move it by `noise`.
    """

    low: float
    high: float
    unit: float
    noise: float


class Reading(NamedTuple):
    """For each group. It is `narrow` if the value is within epsilon of all the interval."""

    value: Floats
    low: Floats
    high: Floats
    narrow: Mask


class Totals:
    """A count, a sum or an average."""

    def __init__(self, cell: Cell, groups: int, epsilon: float, delta: float, extent: Extent):
        self.cell, self.epsilon, self.span, self.unit, self.noise = cell, epsilon, extent[:2], *extent[2:]
        signs = [sign for sign, end in zip((-1, 1), self.span, strict=True) if sign * end > 0]
        signs = {"sum": signs or [1], "avg": [0, *signs]}.get(cell.kind, [0])
        gap = epsilon / 2 if cell.kind == "avg" else epsilon
        self._bets = {sign: GroupIntervals(groups, delta / len(signs), gap) for sign in signs}
        self._bound = self._allowance = 0.0

    def use_bound(self, log_bound: float, nodes: int) -> None:
        if log_bound + math.log(max(1, self.unit)) > _LARGEST_LOG:
            raise LimitError("the estimates would pass the largest DOUBLE")
        self._bound, self._allowance = (
            math.exp(log_bound),
            max(self._allowance, rounding_allowance(log_bound, nodes)),
        )
        for bets in self._bets.values():
            bets.use_bound(log_bound)

    def add(self, groups: Offsets, weights: Floats, values: Floats, rng: np.random.Generator) -> None:
        """Trials (n,): each one's group, its X over its answer's copies, and its argument."""
        for sign, bets in self._bets.items():
            bets.add_to(groups, np.clip(weights * values * (sign / self.unit), 0, 1) if sign else weights)

    def trials_left(self) -> Floats:
        """Of the two signs, the rarer needs no relative precision."""
        left = {sign: bets.trials_left() for sign, bets in self._bets.items()}
        counted = left.pop(0, 0)
        return np.asarray(np.maximum(counted, np.min(list(left.values()), axis=0) if left else 0))

    @property
    def narrow(self) -> Mask:
        return self.read().narrow

    def read(self) -> Reading:
        count, plus, minus = map(self._total, (0, 1, -1))
        if self.cell.kind not in ("sum", "avg"):
            mean, low, high = count[0], np.maximum(1, np.ceil(count[1])), np.maximum(1, np.floor(count[2]))
            return self._within(mean, low, high, low)
        mean, low, high, magnitude = (
            plus[0] - minus[0],
            plus[1] - minus[2],
            plus[2] - minus[1],
            plus[1] + minus[1],
        )
        if self.cell.kind == "avg":
            _, fewest, most = np.maximum(1, count)
            low, high = np.minimum(low / fewest, low / most), np.maximum(high / fewest, high / most)
            mean, magnitude = mean / np.maximum(count[0], 1e-300), magnitude / most
            least, greatest = (
                end + side * self._allowance * abs(end) for side, end in zip((-1, 1), self.span, strict=True)
            )
            low, high = np.clip(low, least, greatest), np.clip(high, least, greatest)
        noise = self.noise * (self._bound if self.cell.kind == "sum" else 1)
        return self._within(mean, low - noise, high + noise, magnitude - noise)

    def _total(self, sign: int) -> Floats:
        """The mean and the ends (3, groups) for the answers, or for one sign's part of the sum."""
        means = np.array(self._bets.get(sign, next(iter(self._bets.values()))).means()) * (sign in self._bets)
        rounding = np.array([[1], [1 - self._allowance], [1 + self._allowance]])
        return means * rounding * self._bound * (self.unit if sign else 1)

    def _within(self, mean: Floats, low: Floats, high: Floats, magnitude: Floats) -> Reading:
        low, high, error = np.minimum(low, high), np.maximum(low, high), self.epsilon * magnitude
        narrow = high - low <= 2 * error
        value = np.where(narrow, np.clip(mean, high - error, low + error), mean)
        return Reading(np.clip(value, low, high), low, high, narrow)


class Quantiles(Totals):
    """Order statistics of each group's first accepted trials, by Dvoretzky, Kiefer and Wolfowitz."""

    def __init__(self, cell: Cell, groups: int, epsilon: float, delta: float, extent: Extent):
        super().__init__(cell, groups, epsilon, delta / 4, extent)
        self._needed = math.ceil((math.log(4) - math.log(delta)) / (2 * epsilon**2))
        self._early = math.log(8 * _CHECKPOINTS) - math.log(delta)
        self._owners, self._values = np.empty(0, np.int64), np.empty(0)
        self._counts, self._trials = np.zeros(groups, np.int64), 0

    def add(self, groups: Offsets, weights: Floats, values: Floats, rng: np.random.Generator) -> None:
        super().add(groups, weights, values, rng)
        taken = (rng.random(len(weights)) < weights) & (self._counts[groups] < self._needed)
        self._owners, self._values = (
            np.append(self._owners, groups[taken]),
            np.append(self._values, values[taken]),
        )
        self._counts += np.bincount(groups[taken], minlength=len(self._counts))
        self._trials += len(weights)

    def trials_left(self) -> Floats:
        return np.maximum(0, self._needed - self._counts) * self._trials / (0.5 + self._counts)

    @property
    def narrow(self) -> Mask:
        return self._counts >= self._needed

    def read(self) -> Reading:
        """A group that is short of its trials uses as many as the last power of 2."""
        counts, narrow = self._counts, self.narrow
        used = np.where(narrow, self._needed, 2 ** np.floor(np.log2(np.maximum(counts, 0.5)))).astype(
            np.int64
        )
        order = np.argsort(self._owners, kind="stable")
        owners = self._owners[order]
        first = np.arange(len(order)) - (np.cumsum(counts) - counts)[owners] < used[owners]
        values, owners = self._values[order][first], owners[first]
        values = np.append(values[np.lexsort((values, owners))], np.mean(self.span))
        error = np.where(narrow, self.epsilon, np.sqrt(self._early / (2 * np.maximum(used, 1))))
        error += 0 if self.cell.pick == "discrete" else 1 / super().read().low
        share, starts = float(self.cell.fraction), np.cumsum(used) - used

        def at(shares: Floats | float) -> Floats:
            return values[
                np.where(used > 0, starts + np.clip(np.ceil(shares * used), 1, used) - 1, -1).astype(int)
            ]

        low = np.where((share > error) & (used > 0), at(share - error), self.span[0])
        high = np.where((share + error <= 1) & (used > 0), at(share + error), self.span[1])
        return Reading(at(share), low - self.noise, high + self.noise, narrow)
