"""Sketches and runs of the FPRAS: what they share, and how they split their variance among the nodes."""

from __future__ import annotations

import math
import threading
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from cqest.arrays.types import Offsets
from cqest.counting.fpras.layer import Layer
from cqest.counting.fpras.meter import Meter, OverBudget
from cqest.counting.fpras.passes import Layout, Outcome, Pass, lay_out
from cqest.counting.fpras.shapes import Shape, Span
from cqest.counting.fpras.sketches import ExactSketch, SteeringSketch
from cqest.counting.fpras.step import Step
from cqest.counting.fpras.survey import SHARING_RUNS, Survey
from cqest.counting.problem import Sketch
from cqest.model import costs
from cqest.runtime.control import Control

_PILOT_SHARE = 1 / 16
_MOST_UNEVEN = 8


@dataclass(eq=False)
class _Schedule:
    """All that is fixed before a run. `shared` has the exact layers, and `alphas` the other shapes."""

    shared: Pass
    layout: Layout
    alphas: dict[int, float]


class ShapeSketcher:
    """Runs with E[Ñ] = N and E[Ñ²] <= (1 + 1/α)**nodes * N².

    `nodes` is the most nodes of one tree that could drop something. `columns` orders the labels of an answer.
    """

    def __init__(self, shapes: list[Shape], control: Control, columns: Offsets | None = None):
        self._shapes, self._control, self._columns = shapes, control, columns
        rows = sum(len(rules) for rules in {split.rules for shape in shapes for split in shape.splits})
        self._index = control.hold(costs.SKETCH_INDEX_BYTES * rows, "the automaton's index")
        self._room = control.free
        self._lock = threading.RLock()
        self._survey: Survey | None = None
        self._schedules: dict[tuple[float, bool], _Schedule] = {}
        random = {i: 1.0 for i, shape in enumerate(shapes) if any(split.children for split in shape.splits)}
        if [len(split.children) for split in shapes[-1].splits] == [1]:
            del random[len(shapes) - 1]
        self.nodes = max(1, round(_heaviest_tree(shapes, random)))

    @property
    def survey(self) -> Survey:
        with self._lock:
            self._survey = self._survey or Survey(self._shapes, self._control)
            return self._survey

    def freeze(self, alpha: float, guided: bool, rng: np.random.Generator, budget: float) -> Sketch | None:
        if budget == math.inf and not (schedule := self._scheduled(alpha, True)).alphas:
            return ExactSketch(schedule.shared.outcome(self._columns))
        shapes, meter, layers = self._shapes, Meter(self._control, budget), []
        frozen = Pass(shapes, lay_out(shapes, lambda _: True, self._control), meter, False)
        try:
            for span in frozen.layout:
                step = self._guided(frozen, span, self.survey.log_count) if guided else frozen.step(span)
                step.answers = step.only_counts
                meter.expect(min(step.least_work, step.drawing_work(alpha)))
                layers.append(step.sketch(alpha, rng))
                frozen.store(span, layers[-1])
        except OverBudget:
            return None
        return SteeringSketch(shapes, layers, alpha, partial(self.run, answers=True), self._columns, meter)

    def _scheduled(self, alpha: float, answers: bool) -> _Schedule:
        with self._lock:
            if (alpha, answers) not in self._schedules:
                self._schedules.clear()
                self._schedules[alpha, answers] = self._schedule(alpha, answers)
            return self._schedules[alpha, answers]

    def run(self, alpha: float, rng: np.random.Generator, answers: bool) -> Outcome:
        schedule = self._scheduled(alpha, answers)
        if not schedule.alphas:
            return schedule.shared.outcome(self._columns)
        meter = Meter(self._control)
        with closing(meter.account):
            meter.work = schedule.shared.meter.work / SHARING_RUNS
            log_pilot = -math.inf
            if schedule.alphas.keys() & self.survey.log_contexts.keys():
                # The guess at N must be unbiased, and runs that shared one would not be independent.
                share = min(1.0, max(_PILOT_SHARE, self.nodes / alpha))
                log_pilot = self._pass(schedule, share, self.survey.log_count, rng, meter, False).log_count
            return self._pass(schedule, 1.0, log_pilot, rng, meter, answers)

    def _pass(
        self,
        schedule: _Schedule,
        share: float,
        log_guess: float,
        rng: np.random.Generator,
        meter: Meter,
        answers: bool,
    ) -> Outcome:
        meter.held = 0
        run = Pass(self._shapes, schedule.layout, meter, answers, schedule.shared)
        for span in schedule.layout:
            if span.shape in schedule.alphas:
                step = self._guided(run, span, log_guess)
                run.store(span, step.sketch(share * schedule.alphas[span.shape], rng))
        return run.outcome(self._columns)

    def _guided(self, run: Pass, span: Span, log_guess: float) -> Step:
        step = run.step(span)
        contexts = self.survey.log_contexts.get(span.shape)
        if contexts is not None:
            infinite = np.full(len(contexts), math.inf)
            step.guide = np.subtract(log_guess, contexts, out=infinite, where=contexts != -math.inf)
        return step

    def _schedule(self, alpha: float, answers: bool) -> _Schedule:
        shapes, control = self._shapes, self._control
        shared = Pass(
            shapes, lay_out(shapes, lambda _: True, control), Meter(control, room=self._room), answers
        )
        kept: dict[int, float] = {}  # For each exact shape, the share of its classes that a run would keep.
        works = {}
        for span in shared.layout:
            layer, below = None, [kept.get(child.shape, 0.0) for child in shared.children(span)]
            # Above a layer that thinning would halve, each run lists less than is shared here.
            if 2 * self.survey.spans[span.shape] * min(below, default=1) >= 1:
                step = self._guided(shared, span, self.survey.log_count)
                layer = self._list_if_cheap(step, span, alpha) if below else step.list_all()
            if layer is None:
                forecast = self.survey.forecasts[span.shape]
                works[span.shape] = forecast.draws * forecast.draw_work
            else:
                chances = np.exp(step.log_chances(layer, alpha))
                kept[span.shape] = float(chances.mean()) if below and len(layer) else 1.0
                shared.store(span, layer)
        alphas = _share_variance(shapes, works, self.nodes * math.log1p(1 / alpha))
        # A run pays for every row of a node, so it may as well draw for about as long.
        for shape, cost in works.items():
            rows = sum(len(split.rules) for split in shapes[shape].splits)
            alphas[shape] = max(alphas[shape], costs.SKETCH_WEIGH_WORK * rows / cost if cost else 0)
        return _Schedule(shared, lay_out(shapes, kept.__contains__, control), alphas)

    def _list_if_cheap(self, step: Step, span: Span, alpha: float) -> Layer | None:
        if step.only_counts:
            return step.list_all()
        if step.listing_work > self.survey.worth_sharing(span.shape, step.drawing_work(alpha)):
            return None
        # Any finite budget turns a lack of memory into OverBudget, and a sketch may still fit.
        step.meter.budget = 1e300
        try:
            return step.list_all()
        except OverBudget:
            return None
        finally:
            step.meter.budget = math.inf
            step.meter.reserve(0)


def _share_variance(shapes: list[Shape], works: dict[int, float], log_moment: float) -> dict[int, float]:
    """An α for each shape, such that Σ ln(1 + 1/α) over the nodes of any tree is at most `log_moment`.

    Work is least when each term goes with the root of the shape's cost. A cost of 0 marks a shape that never
    drops anything.
    """
    least = math.sqrt(max(works.values(), default=0)) / _MOST_UNEVEN
    shares = {shape: max(least, math.sqrt(cost)) for shape, cost in works.items() if cost}
    total = _heaviest_tree(shapes, shares)
    alphas = {shape: 1 / math.expm1(min(log_moment * share / total, 100)) for shape, share in shares.items()}
    return {shape: alphas.get(shape, math.inf) for shape in works}


def _heaviest_tree(shapes: list[Shape], weights: dict[int, float]) -> float:
    """The largest sum of weights over the nodes of one tree."""
    heaviest: list[float] = []
    for index, shape in enumerate(shapes):
        below = max((sum(heaviest[child] for child in split.children) for split in shape.splits), default=0)
        heaviest.append(weights.get(index, 0) + below)
    return heaviest[-1]
