"""A cheap look at an automaton, to decide where a run spends its work.

Nothing here bears on the guarantee, except that the bounds on contexts are true bounds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cqest.arrays.logs import log_sum, log_sums
from cqest.arrays.types import Floats
from cqest.counting.fpras.contexts import log_context_bounds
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
    draw_work: float  # 0 where nothing is ever drawn.


class Survey:
    def __init__(self, shapes: list[Shape], control: Control):
        self._shapes, self.log_count = shapes, -math.inf
        self.spans = count_spans(shapes)
        meter = Meter(control)
        rows = sum(len(split.rules) for shape in shapes for split in shape.splits)
        bounds = log_context_bounds(shapes, min(costs.SKETCH_CONTEXT_WORK * rows, _MOST_CONTEXT_WORK), meter)
        self.forecasts: dict[int, Forecast] = {}
        self.log_contexts: dict[int, Floats] = {}
        for shape, (log_masses, log_floors) in self._sketch_roughly(bounds, meter).items():
            if self.log_count > -math.inf:
                self._guide_if_it_gains(shape, bounds[shape], log_masses, log_floors)

    def _guide_if_it_gains(
        self, shape: int, log_bounds: Floats, log_masses: Floats, log_floors: Floats
    ) -> None:
        """A state whose bound on contexts is too loose to help keeps its plain scale, which NaN marks."""
        forecast, helped = self.forecasts[shape], log_floors + log_bounds <= self.log_count
        unhelped = float(np.exp(log_masses[~helped] - log_floors[~helped]).sum())
        guided = float(np.exp((log_masses + log_bounds)[helped] - self.log_count).sum()) / (1 - PLAIN_SHARE)
        if _LEAST_GAIN_OF_A_GUIDE * guided < forecast.draws - unhelped:
            forecast.draws = max(1.0, guided + unhelped)
            self.log_contexts[shape] = np.where(helped, log_bounds, math.nan)

    def worth_sharing(self, shape: int, drawing: float) -> float:
        """The most work to spend on listing a shape once, if drawing one of its spans takes `drawing`."""
        return max(2 * drawing, min(_MOST_SHARED_WORK, SHARING_RUNS * self.spans[shape] * drawing))

    def _sketch_roughly(self, bounds: dict[int, Floats], meter: Meter) -> dict[int, tuple[Floats, Floats]]:
        """Make one small sketch of each shape. Returns each state's ln Σ m(τ) and ln floor, on the trunk."""
        rough = Pass(self._shapes, lay_out(self._shapes, lambda _: True, meter.control), meter, False)
        rng, trunk = np.random.default_rng(0), {}
        for span in rough.layout:
            step = rough.step(span)
            self.forecasts[span.shape] = _forecast(step, self._shapes[span.shape])
            if step.only_counts or not any(rough.layout[span]) or not step.shares.any():
                layer = step.list_all()
            else:
                if span.shape in bounds:
                    states = np.concatenate([source.rules.rows.state for source in step.sources])
                    rows = np.concatenate([source.log_masses for source in step.sources])
                    log_masses = log_sums(states, step.states, rows)
                    trunk[span.shape] = log_masses, step.log_floors
                    log_total = log_sum(log_masses + bounds[span.shape])
                    if step.shares.sum() > _DRAWS and log_total > -math.inf:
                        step = rough.step(span)
                        step.guide = log_total - math.log(_DRAWS) - bounds[span.shape]
                layer = step.sketch(_DRAWS / step.shares.sum(), rng)
            rough.store(span, layer)
        self.log_count = rough.outcome(None).log_count
        return trunk


def _forecast(step: Step, shape: Shape) -> Forecast:
    if step.only_counts:
        return Forecast(1, 0)
    seen = np.count_nonzero(step.log_floors > -math.inf)
    if not seen:
        rows = sum(len(split.rules) for split in shape.splits)
        return Forecast(max(1, rows), costs.SKETCH_UNSEEN_DRAW_WORK)
    draws = float(step.shares.sum())
    draw_work = step.drawing_work(_DRAWS) / (_DRAWS * draws)
    if any(source.left.counts is None or source.right.counts is None for source in step.sources):
        # A rough sketch misses states that a fine one has.
        used = max(np.count_nonzero(np.diff(split.rules.alternatives[1].starts)) for split in shape.splits)
        draws *= max(1, used / seen)
    return Forecast(draws, draw_work)
