"""The generic join of Ngo, Ré and Rudra, one variable at a time over batches of partial answers.

It builds bags, predicts their sizes from a sample, tests whether given values extend to an answer, and
finds a joined row that shows it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cqest.arrays.ranges import expand_ranges
from cqest.arrays.sort import run_starts, sort_columns
from cqest.arrays.types import Mask, Offsets
from cqest.model import costs
from cqest.model.coded import Codes
from cqest.relations.checks import Check, lookup_work, passing
from cqest.relations.rows import Rows
from cqest.relations.table import Batch, Table
from cqest.runtime.control import Control
from cqest.runtime.kernel import kernel

_CHUNK = 1 << 18
_PROBES = 300
_EVERY = 1 << 40
_LIKELY_WITNESSES = 2
_OWNER = -1
"""In a search, the column that says which row each partial answer extends."""

Candidates = tuple[Offsets, Offsets, Codes]
"""For each partial answer, a range in an array of codes that is sorted within each range."""


@kernel
def _intersect(left: Candidates, right: Candidates, most: int, ends: Offsets, shared: Codes) -> None:
    """For each row, write up to `most` codes of both ranges to `shared`; ends (n + 1,) delimits them."""
    filled = 0
    for row in range(len(ends) - 1):
        short, long = (left, right)
        if left[1][row] - left[0][row] > right[1][row] - right[0][row]:
            short, long = right, left
        first, end, stop, codes = long[0][row], long[1][row], filled + most, long[2]
        for at in range(short[0][row], short[1][row]):
            code, step = short[2][at], 1
            while first + step < end and codes[np.uint64(first + step)] <= code:
                first += step
                step *= 2
            while step > 1:
                step >>= 1
                if first + step < end and codes[np.uint64(first + step)] <= code:
                    first += step
            if codes[first] == code:
                shared[filled] = code
                filled += 1
                if filled == stop:
                    break
        ends[row + 1] = filled


@dataclass(frozen=True)
class _Step:
    """Gives `variable` its values. Each index ends in it; `allowed` stands for the tables without one."""

    variable: int
    indexes: tuple[Table, ...]
    allowed: Mask | None
    checks: tuple[Check, ...]
    kept: tuple[int, ...]
    forgets: bool


@dataclass(frozen=True)
class Forecast:
    """The predicted number of rows of a join, before projection, and of candidates tried on the way."""

    rows: float
    candidates: float


class Join:
    """Extends values of the `bound` variables to all of `scope`, and keeps the variables `keep`.

    A table that reaches beyond the scope takes part through its projection. Checks outside it are ignored.
    """

    def __init__(
        self,
        tables: Sequence[Table],
        checks: Sequence[Check],
        scope: frozenset[int],
        bound: frozenset[int],
        keep: frozenset[int],
        sizes: Sequence[int],
        control: Control,
    ):
        self.sizes, self.control = sizes, control
        tables = [table for table in tables if table.scope & scope or not table.scope]
        checks = [check for check in checks if check.scope <= scope]
        self._filters = [t.project(bound) for t in tables if t.scope & scope <= bound]
        self._checks = [check for check in checks if check.scope <= bound]
        order = _variable_order(tables, scope, bound)
        place = dict.fromkeys(bound, -1) | {variable: at for at, variable in enumerate(order)}
        last_use = dict(place) | dict.fromkeys(keep, len(order))
        for shared in [table.scope & scope for table in tables] + [check.scope for check in checks]:
            for variable in shared:
                last_use[variable] = max(last_use[variable], *(place[other] for other in shared))
        self._steps = []
        for at, variable in enumerate(order):
            indexes, supports = [], []
            for table in (table for table in tables if variable in table.scope):
                ordered = sorted((v for v in table.variables if v in scope), key=place.__getitem__)
                if ordered[0] == variable:
                    supports.append(table.present(variable))
                else:
                    indexes.append(table.sorted(ordered).sorted(ordered[: ordered.index(variable) + 1]))
            allowed = np.logical_and.reduce(supports) if supports else None
            if allowed is not None and not indexes:
                codes = np.flatnonzero(allowed).astype(np.int32)
                indexes, allowed = (
                    [Table((variable,), Rows([codes], [sizes[variable]], len(codes), True))],
                    None,
                )
            due = tuple(
                check for check in checks if max(map(place.__getitem__, check.scope), default=-1) == at
            )
            kept = tuple(v for v in sorted(place) if place[v] <= at < last_use[v])
            self._steps.append(_Step(variable, tuple(indexes), allowed, due, kept, at in last_use.values()))

    def extend(self, start: Batch) -> Iterator[Batch]:
        """The extensions in chunks, which may repeat each other's rows once a variable is dropped."""
        for depth, chunk, _ in self._explore(start, _EVERY, None):
            if depth == len(self._steps) and chunk.count:
                yield chunk

    def search(self, batch: Batch, found: Mask) -> Iterator[float]:
        """Mark in `found` the rows that have an extension, and yield the work bit by bit."""
        for depth, chunk, work in self._search(batch, found, whole=False):
            if depth == len(self._steps):
                found[chunk.columns[_OWNER]] = True
            yield work

    def witnesses(self, batch: Batch, last_checks: Sequence[Check]) -> Batch:
        """For each row, one extension to the whole scope that passes `last_checks`. There must be one.

        Those checks see only rows that join, and their variables must be kept.
        """
        found = np.zeros(batch.count, bool)
        columns = {step.variable: np.empty(batch.count, np.int32) for step in self._steps}
        for depth, chunk, _ in self._search(batch, found, whole=True):
            if depth == len(self._steps):
                chunk = chunk.take(passing(last_checks, chunk))
                owners, firsts = np.unique(chunk.columns[_OWNER], return_index=True)
                found[owners] = True
                for variable, column in columns.items():
                    column[owners] = chunk.columns[variable][firsts]
        assert found.all(), "a row has no extension"
        return Batch(batch.columns | columns, batch.count)

    def _search(self, batch: Batch, found: Mask, whole: bool) -> Iterator[tuple[int, Batch, float]]:
        """Most rows that have an extension show it at once, and only the rest are searched in full."""
        for witnesses in (_LIKELY_WITNESSES, _EVERY) if self._steps else (_EVERY,):
            open_rows = np.flatnonzero(~found)
            start = batch.take(open_rows)
            start.columns[_OWNER] = open_rows.astype(np.int32)
            yield from self._explore(start, witnesses, found, whole)

    def _explore(
        self, start: Batch, witnesses: int, found: Mask | None, whole: bool = False
    ) -> Iterator[tuple[int, Batch, float]]:
        """Depth first, each chunk of partial answers with the number of steps and the work that it took.

        A step tries at most `witnesses` values. Partial answers whose owner is `found` go no further.
        If `whole`, they carry along the variables that later steps do not need.
        """
        admitting = sum(map(lookup_work, self._filters)) + sum(check.work for check in self._checks)
        stack = [iter([(self._admit(start), admitting * start.count)])]
        while stack:
            self.control.check()
            batch, work = next(stack[-1], (None, 0.0))
            if batch is None:
                stack.pop()
                continue
            depth = len(stack) - 1
            yield depth, batch, costs.JOIN_CHUNK_WORK + work
            if depth < len(self._steps):
                if found is not None and (solved := found[batch.columns[_OWNER]]).any():
                    batch = batch.take(np.flatnonzero(~solved))
                if batch.count:
                    stack.append(self._advance(self._steps[depth], batch, witnesses, whole))

    def forecast(self, start: Batch) -> Forecast:
        """Follow a few hundred partial answers, each picked by the candidates that it would try."""
        stride = max(1, start.count // (8 * _PROBES))
        probes = np.arange(stride // 2, start.count, stride)
        batch = self._admit(start.take(probes))
        weights, tried = np.full(batch.count, start.count / max(1, len(probes))), float(start.count)
        for step in self._steps:
            self.control.check()
            lists = _candidates(step, batch)
            reach = np.cumsum(weights * _shortest(lists))
            if not batch.count or not reach[-1]:
                return Forecast(0.0, tried)
            tried += float(reach[-1])
            if batch.count > _PROBES:
                spacing = reach[-1] / _PROBES
                picks = np.searchsorted(reach, (np.arange(_PROBES) + 0.5) * spacing)
                picks, times = np.unique(picks, return_counts=True)
                batch, lists = (
                    batch.take(picks),
                    [(low[picks], high[picks], codes) for low, high, codes in lists],
                )
                weights = times * spacing / _shortest(lists)
            stride = int(_shortest(lists).sum()) // _CHUNK
            if stride > 1:
                owners, lists = _every_nth(lists, stride)
                batch, weights = batch.take(owners), weights[owners] * stride
            owners, batch = self._grow(step, batch, lists, tuple(batch.columns), _EVERY)
            weights = weights[owners]
        return Forecast(float(weights.sum()), tried)

    def _admit(self, batch: Batch) -> Batch:
        keep = np.ones(batch.count, bool)
        for table in self._filters:
            keep &= table.contains(batch)
        places = np.flatnonzero(keep)
        if len(places) < batch.count:
            batch = batch.take(places)
        places = passing(self._checks, batch)
        return batch if len(places) == batch.count else batch.take(places)

    def _advance(
        self, step: _Step, batch: Batch, witnesses: int, whole: bool
    ) -> Iterator[tuple[Batch, float]]:
        if step.variable not in step.kept and not step.checks and step.allowed is None:
            witnesses = 1
        lists, kept = _candidates(step, batch), step.kept + (_OWNER,) * (_OWNER in batch.columns)
        carried = (*batch.columns, step.variable) if whole else kept
        lookups = sum(map(lookup_work, step.indexes))
        trying = costs.JOIN_CANDIDATE_WORK * len(lists) + sum(check.work for check in step.checks)
        reach = np.cumsum(np.minimum(_shortest(lists), witnesses if len(lists) == 1 else _EVERY))
        cuts = np.searchsorted(reach, np.arange(_CHUNK, reach[-1], _CHUNK)) + 1
        cuts = np.unique(np.concatenate(([0], cuts, [batch.count]))).tolist()
        for part in map(slice, cuts, cuts[1:]):
            piece = Batch({v: column[part] for v, column in batch.columns.items()}, part.stop - part.start)
            ranges = [(low[part], high[part], codes) for low, high, codes in lists]
            _, grown = self._grow(step, piece, ranges, carried, witnesses)
            grown = Batch({variable: grown.columns[variable] for variable in carried}, grown.count)
            tried = int(reach[part.stop - 1] - (reach[part.start - 1] if part.start else 0))
            work = lookups * piece.count + trying * tried + costs.JOIN_ROW_WORK * grown.count
            if step.forgets and grown.count:
                grown = self._one_for_each(kept, grown)
            yield grown, work

    def _one_for_each(self, variables: tuple[int, ...], batch: Batch) -> Batch:
        """One row for each distinct value of the variables."""
        sizes = [self.sizes[v] if v >= 0 else int(batch.columns[v].max()) + 1 for v in variables]
        if len(variables) == len(batch.columns):
            return Table(variables, Rows(batch[variables], sizes, batch.count)).sorted().batch
        numbered = [*batch[variables], np.arange(batch.count, dtype=np.int32)]
        *columns, rows = sort_columns(numbered, [*sizes, batch.count])
        return batch.take(rows[run_starts(columns)].astype(np.int64))

    def _grow(
        self,
        step: _Step,
        batch: Batch,
        lists: list[Candidates],
        kept: Sequence[int],
        most: int,
    ) -> tuple[Offsets, Batch]:
        """The rows of the batch with each value of the step's variable, and the row that each came from."""
        low, high, codes = lists[0]
        for other in lists[1:]:
            room = int(np.minimum(high - low, other[1] - other[0]).sum())
            ends, shared = np.zeros(batch.count + 1, np.int64), np.empty(room, np.int32)
            _intersect((low, high, codes), other, most if other is lists[-1] else _EVERY, ends, shared)
            low, high, codes = ends[:-1], ends[1:], shared
        owners, places = expand_ranges(low, np.minimum(high, low + most))
        values = codes[places]
        if step.allowed is not None:
            places = np.flatnonzero(step.allowed[values])
            owners, values = owners[places], values[places]
        if step.checks:
            tested = batch.take(owners, {v for check in step.checks for v in check.scope} - {step.variable})
            tested.columns[step.variable] = values
            places = passing(step.checks, tested)
            owners, values = owners[places], values[places]
        grown = batch.take(owners, (variable for variable in kept if variable != step.variable))
        grown.columns[step.variable] = np.ascontiguousarray(values)
        return owners, grown


def _candidates(step: _Step, batch: Batch) -> list[Candidates]:
    lists = [
        (*index.rows.ranges(batch[index.variables[:-1]], batch.count), index.rows.columns[-1])
        for index in step.indexes
    ]
    for limit in (limit for check in step.checks if check.is_order for limit in check.limits(step.variable)):
        for low, high, codes in lists:
            limit.narrow(low, high, codes, batch.columns[limit.other])
    return sorted(lists, key=lambda ranges: (ranges[1] - ranges[0]).sum()) if len(lists) > 2 else lists


def _shortest(lists: list[Candidates]) -> Offsets:
    return np.minimum.reduce([high - low for low, high, _ in lists])


def _every_nth(lists: list[Candidates], stride: int) -> tuple[Offsets, list[Candidates]]:
    """Every nth candidate of the shortest ranges, each in a range of its own, and the row that it is for."""
    lengths = _shortest(lists)
    ends = np.cumsum(lengths)
    picks = np.arange(stride // 2, ends[-1], stride)
    owners = np.searchsorted(ends, picks, side="right")
    values = np.empty(len(picks), np.int32)
    shortest = np.argmin([high - low for low, high, _ in lists], axis=0)[owners]
    for index, (low, _, codes) in enumerate(lists):
        own = np.flatnonzero(shortest == index)
        values[own] = codes[(low + lengths - ends)[owners[own]] + picks[own]]
    places = np.arange(len(picks))
    return owners, [(places, places + 1, values), *((low[owners], high[owners], c) for low, high, c in lists)]


def _variable_order(tables: Sequence[Table], scope: frozenset[int], bound: frozenset[int]) -> list[int]:
    """Next is the variable with the fewest values for each partial answer, were columns independent."""
    if len(scope - bound) < 2:
        return list(scope - bound)
    users = {v: [table for table in tables if v in table.scope] for v in sorted(scope)}
    domain = {
        v: math.log(max(1, min((np.count_nonzero(table.present(v)) for table in users[v]), default=1)))
        for v in users
    }
    done, order = set(bound), []

    def log_fan_out(variable: int) -> float:
        fan_out = domain[variable]
        for table in users[variable]:
            spare = math.log(max(1, table.count)) - sum(domain[v] for v in table.variables if v in done)
            if table.scope & done:
                fan_out += min(0.0, max(0.0, spare) - domain[variable])
        return fan_out

    while len(done) < len(scope):
        order.append(min((v for v in users if v not in done), key=log_fan_out))
        done.add(order[-1])
    return order
