"""Finds by sorting and searching the rows that equal a probe on a key, and pass comparisons with it.

Sorted by the key and a compared column, a probe's rows are one range. That holds for any other column that
rises with the first too, as both ends of a band do. For a column that does not, the range is cut into aligned
blocks, and each block is sorted by that column and searched in turn: a range tree, one level at a time.
A range of a few rows is tested row by row instead.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from cqest.arrays.ranges import envelope, expand_ranges, key_offsets
from cqest.arrays.searches import Bound, Spans, fill_guide, group_spans, narrow_by_guide, passing_runs
from cqest.arrays.sort import run_starts, sorting_order
from cqest.arrays.types import Codes, Mask, Offsets
from cqest.model import costs
from cqest.relations.checks import Check, Limit, passing
from cqest.relations.rows import Rows
from cqest.relations.table import Batch, Table
from cqest.relations.tree import KeyCodes
from cqest.runtime.control import Control

_MOST_SPLITS = 2
"""Of columns that do not rise, and of `<>`. Each more would multiply the work, so the rest are tested."""

_LIKELY_ROWS = 3
_FEW_ROWS = 16
_CHUNK = 1 << 20
_PILOT_PROBES = 1 << 12


class Ranges(NamedTuple):
    """Probe `owners[i]` has the index's rows `rows[low[i]:high[i]]`, at least one. None is all rows."""

    owners: Offsets
    low: Offsets
    high: Offsets
    rows: Codes | None = None

    @classmethod
    def by_owner(cls, parts: Sequence[Ranges]) -> Ranges:
        """The parts, which are from one index, as one. Each probe's ranges stand together, in their order."""
        rows = []
        if any(part.rows is not None for part in parts):
            rows = [
                np.arange(p.high.max(initial=0), dtype=np.int32) if p.rows is None else p.rows for p in parts
            ]
        shifts = np.cumsum([0, *map(len, rows)]) if rows else np.zeros(len(parts), np.int64)
        shifted = [(p.owners, p.low + shift, p.high + shift) for p, shift in zip(parts, shifts, strict=False)]
        owners, low, high = map(np.concatenate, zip(*shifted, strict=True))
        order = np.argsort(owners, kind="stable")
        return cls(owners[order], low[order], high[order], np.concatenate(rows) if rows else None)

    @classmethod
    def first(cls, count: int, spans: Spans) -> Ranges:
        return cls(spans[0][:count], spans[1][:count], spans[2][:count])

    @property
    def spans(self) -> Spans:
        return self.owners, self.low, self.high

    def where(self, keep: Mask) -> Ranges:
        if keep.all():
            return self
        kept = np.flatnonzero(keep)
        return Ranges(self.owners[kept], self.low[kept], self.high[kept], self.rows)

    def blocks(self) -> Iterator[tuple[Offsets, Offsets, Codes]]:
        """Cuts each range into aligned blocks, of 1, 2, 4, ... rows and at most two of each size.

        For each size: the owner of each cut, its block, and the rows of the blocks in use (blocks, size).
        """
        left, size = self, 1
        while len(left.owners):
            owners, low, high, rows = left
            opens, closes = np.flatnonzero(low & 1), np.flatnonzero(high & 1)
            cuts = np.concatenate((low[opens], high[closes] - 1))
            if len(cuts):
                first = cuts.min()
                used = np.zeros(cuts.max() - first + 1, bool)
                used[cuts - first] = True
                starts = ((np.flatnonzero(used) + first) * size).astype(np.int32)
                places = starts[:, None] + np.arange(size, dtype=np.int32)
                yield (
                    np.concatenate((owners[opens], owners[closes])),
                    np.cumsum(used)[cuts - first] - 1,
                    places if rows is None else rows[places],
                )
            low, high, size = (low + 1) >> 1, high >> 1, 2 * size
            left = Ranges(owners, low, high, rows).where(low < high)


class RangeIndex:
    """Holds `table` in an order of its own. Probes have `key`, and what else the checks read.

    `untested` are the checks that `ranges` leaves to its caller.
    """

    def __init__(self, table: Table, key: Sequence[int], checks: Sequence[Check], control: Control):
        self.key, self.checks, self._control = tuple(key), tuple(checks), control
        compared = {
            check: min(own)
            for check in checks
            if check.comparison and len(own := check.scope & table.scope.difference(key)) == 1
        }
        for check in [check for check in compared if not check.is_order][_MOST_SPLITS:]:
            del compared[check]
        variables = [variable for variable, _ in Counter(compared.values()).most_common()]
        self.table = _in_order_of(table, [*key, *variables])
        self._groups = KeyCodes(self.table, key)
        groups = self._groups.encode(self.table.batch)
        self._starts, starts = key_offsets(groups, self._groups.size), run_starts([groups])
        self._guides: dict[int, Codes] = {}
        self._envelopes: dict[int, tuple[Codes, Codes]] = {}
        self._unsorted: list[int] = []
        for variable in variables:
            ceiling = floor = column = self.table.column(variable)
            if not (starts[1:] | (column[1:] >= column[:-1])).all():
                ceiling, floor = np.empty_like(column), np.empty_like(column)
                envelope(column, starts, ceiling, floor)
                self._unsorted.append(variable)
            self._envelopes[variable] = ceiling, floor
        tested = self._unsorted[_MOST_SPLITS:]
        del self._unsorted[_MOST_SPLITS:]
        compared = {check: own for check, own in compared.items() if own not in tested}
        self.untested = tuple(check for check in checks if check not in compared)
        self._compared = tuple(compared)
        self._cases = list(product(*(check.limits(own) for check, own in compared.items())))

    def ranges(self, probes: Batch) -> Iterator[Ranges]:
        """Each matching row is in just one range of its probe. Those do not depend on the other probes."""
        for limits in self._cases:
            runs, wide = self._test_short(self._hull(probes, limits), probes, limits)
            yield runs
            yield from self._split(wide, probes, limits, self._unsorted) if wide else ()

    def work(self, probes: Batch) -> float:
        """A forecast for `ranges`."""
        pilot, levels = _pilot(probes), float(len(self._cases))
        for limits in self._cases if self._unsorted else ():
            hull = self._hull(pilot, limits)
            levels += math.log2(1 + (hull.high - hull.low).sum() / max(1, pilot.count)) ** len(self._unsorted)
        return costs.RANGE_LEVEL_WORK * levels * (probes.count + self.table.count)

    def share(self, probes: Batch) -> float:
        """A guess at the share of the pairs with equal keys that pass the comparisons."""
        pilot, rng, passed = _pilot(probes), np.random.default_rng(0), 0
        for limits in self._cases:
            hull = self._hull(pilot, limits)
            pairs = self._pairs(pilot, hull.owners, rng.integers(hull.low, hull.high), self._compared)
            passed += (hull.high - hull.low)[passing(self._compared, pairs)].sum()
        keyed = self._hull(pilot, ())
        return passed / max(1, (keyed.high - keyed.low).sum())

    def has_match(self, probes: Batch) -> Mask:
        """Which probes have a row that passes all the checks."""
        found = np.zeros(probes.count, bool)
        for limits in self._cases:
            hull = self._hull(probes, limits, found)
            if not self.untested and self._ends_in_a_match(limits):
                found[hull.owners] = True
                continue
            runs, wide = self._test_short(hull, probes, limits)
            if wide:
                # Most probes that have a match show it at once.
                self._try_rows(wide, probes, self.checks, found, _LIKELY_ROWS)
                wide = wide.where(~found[wide.owners])
            for ranges in chain([runs], self._split(wide, probes, limits, self._unsorted) if wide else ()):
                if self.untested:
                    self._try_rows(ranges, probes, self.untested, found, math.inf)
                else:
                    found[ranges.owners] = True
        return found

    def _ends_in_a_match(self, limits: Sequence[Limit]) -> bool:
        """Where an envelope first passes, the row does too. In an overlap, a hull ends in that row."""
        loose = [limit for limit in limits if limit.own in self._unsorted]
        return len(loose) == 1 and sum(limit.is_lower == loose[0].is_lower for limit in limits) == 1

    def _hull(self, probes: Batch, limits: Sequence[Limit], skipped: Mask | None = None) -> Ranges:
        """For each probe, a range that holds all its rows, and no other if all columns rise."""
        groups, spans = self._groups.encode(probes), _room(probes.count)
        skipped = np.zeros(probes.count, bool) if skipped is None else skipped
        hull = Ranges.first(group_spans(self._starts, groups, skipped, spans), spans)
        for limit in limits:
            self._control.check()
            column = self._envelopes[limit.own][not limit.is_lower]
            bits = self.table.sizes([limit.own])[0].bit_length()
            if (guide := self._guides.get(id(column))) is None:
                guide = np.zeros(len(column) + 1, np.int32)
                fill_guide(self._starts, column, bits, guide)
                self._guides[id(column)] = guide
            left = narrow_by_guide(
                self._starts, column, bits, guide, groups, _bound(limit, probes), hull.spans
            )
            hull = Ranges.first(left, spans)
        return hull

    def _test_short(
        self, hull: Ranges, probes: Batch, limits: Sequence[Limit]
    ) -> tuple[Ranges, Ranges | None]:
        """The ranges that need no blocks, and the hulls that do, if there are any."""
        if not self._unsorted:
            return hull, None
        is_short = hull.high - hull.low <= _FEW_ROWS
        runs = hull.where(is_short)
        for limit in (limit for limit in limits if limit.own in self._unsorted):
            spans = _room(1 + (int(runs.high.sum() - runs.low.sum()) + len(runs.low)) // 2)
            column = self.table.column(limit.own)
            runs = Ranges.first(passing_runs(column, _bound(limit, probes), runs.spans, spans), spans)
        return runs, None if is_short.all() else hull.where(~is_short)

    def _split(
        self, ranges: Ranges, probes: Batch, limits: Sequence[Limit], variables: Sequence[int]
    ) -> Iterator[Ranges]:
        if not variables:
            yield ranges
            return
        for owners, blocks, rows in ranges.blocks():
            self._control.check()
            size, words = rows.shape[1], self.table.column(variables[0])[rows].astype(np.int64) << 32 | rows
            words.sort(axis=1)
            column, words = (words.ravel() >> 32).astype(np.int32), words.ravel()
            finer = Ranges(owners, blocks * size, (blocks + 1) * size, words.astype(np.int32))
            for limit in (limit for limit in limits if limit.own == variables[0]):
                limit.narrow(finer.low, finer.high, column, probes.columns[limit.other][owners])
            yield from self._split(finer.where(finer.low < finer.high), probes, limits, variables[1:])

    def _try_rows(
        self, ranges: Ranges, probes: Batch, checks: Sequence[Check], found: Mask, most: float
    ) -> None:
        """Tests ever more rows of each range, up to `most`, until its probe is `found`."""
        tried = 0
        while tried < most and len((ranges := ranges.where(~found[ranges.owners])).owners):
            self._control.check()
            step = min(tried + 1, 1 + _CHUNK // len(ranges.owners))
            end = np.minimum(ranges.high, ranges.low + step)
            which, places = expand_ranges(ranges.low, end)
            owners, rows = ranges.owners[which], places if ranges.rows is None else ranges.rows[places]
            found[owners[passing(checks, self._pairs(probes, owners, rows, checks))]] = True
            ranges, tried = ranges._replace(low=end).where(end < ranges.high), tried + step

    def _pairs(self, probes: Batch, owners: Offsets, rows: Offsets | Codes, checks: Sequence[Check]) -> Batch:
        """What the checks read of these probes and rows."""
        read = frozenset[int]().union(*(check.scope for check in checks))
        pairs = probes.take(owners, read - self.table.scope)
        pairs.columns.update({v: self.table.column(v)[rows] for v in read & self.table.scope})
        return pairs


def _pilot(probes: Batch) -> Batch:
    return probes.take(np.arange(0, probes.count, 1 + probes.count // _PILOT_PROBES))


def _room(count: int) -> Spans:
    return np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)


def _bound(limit: Limit, probes: Batch) -> Bound:
    return probes.columns[limit.other], limit.shift, limit.is_lower


def _in_order_of(table: Table, variables: Sequence[int]) -> Table:
    if not variables or (table.rows.ordered and table.variables[: len(variables)] == tuple(variables)):
        return table
    if len(variables) == len(table.variables):
        return table.sorted(variables)
    order = sorting_order(table.batch[variables], table.sizes(variables))
    rows = Rows([column[order] for column in table.rows.columns], table.rows.sizes, table.count)
    return Table(table.variables, rows, table.sources)
