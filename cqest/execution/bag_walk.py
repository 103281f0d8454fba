"""The walk for queries without existential variables: bags top-down, and each check as soon as it can be.

A step draws a row of its bag by weight. Where checks fall due and few rows are in question, it lists
them all, keeps those that pass, and multiplies X by their share, as Alley and FaSTest do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cqest.arrays.logs import running_shares
from cqest.arrays.ranges import draw_rows, expand_ranges, running_sums
from cqest.arrays.types import Floats, Offsets
from cqest.model import costs
from cqest.planning.eliminate import Elimination, Step, WeightedTable
from cqest.relations.checks import Check, lookup_work, passing, present_in
from cqest.relations.table import Batch
from cqest.runtime.control import Control

_FEW_ROWS = 8
_ROULETTE = 1 / 8


@dataclass(frozen=True, eq=False)
class LiveTrials:
    """The trials with X > 0: their places among all, their X and their values."""

    places: Offsets
    weights: Floats
    values: Batch
    work: float


@dataclass(frozen=True, eq=False)
class _Stage:
    step: Step
    checks: list[Check]
    ratios: list[tuple[WeightedTable, WeightedTable]]
    reads: frozenset[int]
    running: Floats | None

    @property
    def checking_work(self) -> float:
        ratios = sum(2 * lookup_work(factor.table) for factor, _ in self.ratios)
        return costs.BAG_TRIAL_WORK / 2 + ratios + sum(check.work for check in self.checks)


class BagWalk:
    """Unless `answers`, bags that no check depends on are not drawn, as they leave X as it is."""

    def __init__(self, elimination: Elimination, control: Control, *, answers: bool):
        self.control = control
        self.log_bound, self.nodes = elimination.log_bound, len(elimination.steps)
        self._stages: list[_Stage] = []
        self._kept: list[frozenset[int]] = []
        waiting = list(elimination.checks)
        needed = {v for step in elimination.steps for v in step.own} if answers else set()
        for step in elimination.steps if elimination.log_bound > -math.inf else ():
            due = [check for check in waiting if check.scope.intersection(step.own)]
            waiting = [check for check in waiting if check not in due]
            if not (due or step.relaxed or needed.intersection(step.own)):
                continue
            due += [present_in(factor.table) for factor, _ in step.relaxed if factor.logs is None]
            ratios = [pair for pair in step.relaxed if pair[0].logs is not None]
            reads = frozenset[int]().union(*(c.scope for c in due), *(f.table.scope for f, _ in ratios))
            self._stages.insert(0, _Stage(step, due, ratios, reads, _running(step)))
            self._kept.insert(0, frozenset(needed))
            needed |= reads | step.message.table.scope

    def run(self, n: int, rng: np.random.Generator) -> LiveTrials:
        places, weights, values = np.arange(n), np.ones(n), Batch({}, n)
        work: float = costs.TRIAL_START_WORK * n
        for stage, kept in zip(self._stages, self._kept, strict=True):
            self.control.check()
            step, table = stage.step, stage.step.bag.table
            work += (
                costs.BAG_STEP_WORK + (costs.BAG_TRIAL_WORK + lookup_work(step.message.table)) * values.count
            )
            states = step.message.table.find(values)
            low, high = step.start[states], step.start[states + 1]
            if stage.running is None:
                rows = low + (rng.random(values.count) * (high - low)).astype(np.int64)
            else:
                rows = draw_rows(low, high, stage.running, rng.random(values.count))
            values_kept = [variable for variable in values.columns if variable in kept]
            if stage.reads:
                alive, rows, shares, tried = _check(stage, values, low, high, rows, rng)
                work += tried * stage.checking_work
                weights = weights[alive] * shares
                # A light trial goes on only now and then, with the weight of those that stopped.
                lucky = np.flatnonzero(rng.random(len(alive)) * _ROULETTE < weights)
                alive, rows, weights = alive[lucky], rows[lucky], np.maximum(weights[lucky], _ROULETTE)
                places, values = places[alive], values.take(alive, values_kept)
            else:
                values = Batch({variable: values.columns[variable] for variable in values_kept}, values.count)
            values.columns.update({v: table.column(v)[rows] for v in step.own if v in kept})
            if not values.count:
                break
        return LiveTrials(places, weights, values, work)


def _running(step: Step) -> Floats | None:
    if step.bag.logs is None:
        return None
    assert step.message.logs is not None
    states = np.repeat(np.arange(len(step.start) - 1), np.diff(step.start))
    return running_shares(states, step.start, step.bag.logs, step.message.logs)


def _check(
    stage: _Stage, values: Batch, low: Offsets, high: Offsets, drawn: Offsets, rng: np.random.Generator
) -> tuple[Offsets, Offsets, Floats, int]:
    """The trials that go on, the row of each, the factor for its X, and the number of rows tried."""
    step, listed = stage.step, high - low <= _FEW_ROWS
    owners, rows = expand_ranges(np.where(listed, low, drawn), np.where(listed, high, drawn + 1))
    tried = len(rows)
    batch = values.take(owners, stage.reads.difference(step.own))
    batch.columns.update({v: step.bag.table.column(v)[rows] for v in stage.reads.intersection(step.own)})
    passed = passing(stage.checks, batch)
    owners, rows = owners[passed], rows[passed]
    if stage.running is None:
        shares = 1 / (high - low)[owners]
    else:
        shares = stage.running[rows] - np.where(rows > low[owners], stage.running[rows - 1], 0.0)
    shares[~listed[owners]] = 1.0
    for factor, maximum in stage.ratios:
        candidates = batch.take(passed, factor.table.scope)
        shares *= np.exp(factor.at(candidates) - maximum.at(candidates))
    start = np.append(np.flatnonzero(np.diff(owners, prepend=-1)), len(owners))
    running_sums(start, shares)
    picks = draw_rows(start[:-1], start[1:], shares, rng.random(len(start) - 1))
    return owners[picks], rows[picks], np.minimum(1.0, shares[start[1:] - 1]), tried
