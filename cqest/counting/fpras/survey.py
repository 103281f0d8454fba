"""A cheap look at an automaton, to forecast the work of a run and to decide where to spend it.

Nothing here bears on the guarantee, except that the bounds on contexts are true bounds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cqest.arrays.logs import log_sum
from cqest.arrays.types import Floats
from cqest.counting.fpras.contexts import log_context_bounds
from cqest.counting.fpras.layer import Layer
from cqest.counting.fpras.meter import Meter
from cqest.counting.fpras.passes import Pass, lay_out
from cqest.counting.fpras.shapes import Shape, count_spans
from cqest.counting.fpras.step import PLAIN_SHARE, Step
from cqest.model import costs
from cqest.runtime.control import Control

# A shape is listed once for all runs if that costs no more than sketching it in this many.
SHARING_RUNS = 8

_MOST_SHARED_WORK = 2e9  # The layer stays in memory through all the runs.
_DRAWS = 1000
_MOST_CONTEXT_WORK = 3e8
_LEAST_GAIN_OF_A_GUIDE = 3


@dataclass
class Forecast:
    """What one span of a shape should cost."""

    draws: float  # For each unit of α.
    draw_work: float
    pair_work: list[float]  # Of listing each split, for each pair of classes.
    fixed_work: float
    classes: float  # When nothing is dropped.
    only_counts: bool


class Survey:
    def __init__(self, shapes: list[Shape], control: Control):
        self._shapes = shapes
        self.spans = count_spans(shapes)
        meter = Meter(control)
        rows = sum(len(split.rules) for shape in shapes for split in shape.splits)
        bounds = log_context_bounds(shapes, min(costs.SKETCH_CONTEXT_WORK * rows, _MOST_CONTEXT_WORK), meter)
        self.forecasts: dict[int, Forecast] = {}
        log_guided = self._sketch_roughly(bounds, meter)
        self.log_contexts: dict[int, Floats] = {}
        for shape, log_total in log_guided.items() if self.log_count > -math.inf else ():
            forecast = self.forecasts[shape]
            log_draws = log_total - self.log_count - math.log(1 - PLAIN_SHARE)
            if log_draws < math.log(forecast.draws / _LEAST_GAIN_OF_A_GUIDE):
                forecast.draws = max(1.0, math.exp(log_draws))
                self.log_contexts[shape] = bounds[shape]

    def worth_sharing(self, shape: int, drawing: float) -> float:
        """The most work to spend on listing a shape once, if drawing one of its spans takes `drawing`."""
        return max(2 * drawing, min(_MOST_SHARED_WORK, SHARING_RUNS * self.spans[shape] * drawing))

    def work(self, alpha: float) -> float:
        """Of one run, with its share of what all runs have in common."""
        classes: dict[int, float] = {}
        total, exact = 0.0, set()
        for shape, forecast in self.forecasts.items():
            below = [split.children for split in self._shapes[shape].splits]
            pairs = [math.prod(classes[child] for child in children) for children in below]
            listing = sum(count * work for count, work in zip(pairs, forecast.pair_work, strict=True))
            drawing = math.inf if forecast.only_counts else alpha * forecast.draws * forecast.draw_work
            is_cheap = not any(below) or listing <= self.worth_sharing(shape, drawing)
            if is_cheap and all(child in exact for children in below for child in children):
                exact.add(shape)
                total += (forecast.fixed_work + listing) / SHARING_RUNS
                classes[shape] = min(forecast.classes, max(1.0, listing))
            else:
                total += self.spans[shape] * (forecast.fixed_work + min(listing, drawing))
                classes[shape] = min(forecast.classes, max(1.0, alpha * forecast.draws))
        return total

    def _sketch_roughly(self, bounds: dict[int, Floats], meter: Meter) -> dict[int, float]:
        """Make one small sketch of each shape. Returns ln Σ m(τ) U(state) for those that have bounds."""
        rough = Pass(self._shapes, lay_out(self._shapes, lambda _: True, meter.control), meter, False)
        rng, log_guided = np.random.default_rng(0), {}
        for span in rough.layout:
            step = rough.step(span)
            forecast = self.forecasts[span.shape] = _forecast(step, self._shapes[span.shape])
            if step.only_counts or not any(rough.layout[span]) or not step.shares.any():
                layer = step.list_all()
            else:
                if span.shape in bounds:
                    log_guided[span.shape] = step.log_total_with(bounds[span.shape])
                    if step.shares.sum() > _DRAWS and log_guided[span.shape] > -math.inf:
                        step = rough.step(span)
                        step.guide = log_guided[span.shape] - math.log(_DRAWS) - bounds[span.shape]
                layer = step.sketch(_DRAWS / step.shares.sum(), rng)
            forecast.classes = _classes(layer)
            rough.store(span, layer)
        self.log_count = rough.outcome(None).log_count
        return log_guided


def _forecast(step: Step, shape: Shape) -> Forecast:
    rows = sum(len(split.rules) for split in shape.splits)
    fixed_work = 2 * (costs.SKETCH_SPLIT_WORK * len(shape.splits) + costs.SKETCH_WEIGH_WORK * rows)
    if step.only_counts:
        return Forecast(
            1, 0, [step.listing_work / max(1, len(step.sources[0].left))], costs.SKETCH_SPLIT_WORK, 1, True
        )
    pair_work = [
        source.listing_work / (len(source.left) * len(source.right)) if source.matches else 1.0
        for source in step.sources
    ]
    seen = np.count_nonzero(step.log_floors > -math.inf)
    if not seen:
        return Forecast(max(1, rows), costs.SKETCH_UNSEEN_DRAW_WORK, pair_work, fixed_work, 1, False)
    draws = float(step.shares.sum())
    draw_work = step.drawing_work(_DRAWS) / (_DRAWS * draws)
    if any(source.left.counts is None or source.right.counts is None for source in step.sources):
        # A rough sketch misses states that a fine one has.
        used = max(np.count_nonzero(np.diff(split.rules.alternatives[1].starts)) for split in shape.splits)
        draws *= max(1, used / seen)
    return Forecast(draws, draw_work, pair_work, fixed_work, 1, False)


def _classes(layer: Layer) -> float:
    """Roughly how many classes the layer would have, had nothing been dropped."""
    if layer.counts is not None:
        return max(1, len(layer))
    if 0 < len(layer) < _DRAWS / 8:
        return 2 * len(layer)
    log_trees = log_sum(layer.log_weights) if len(layer) else math.inf
    return math.exp(max(0, min(log_trees, layer.states * math.log(2), 100)))
