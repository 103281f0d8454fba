"""The frozen sketches of a `ShapeSketcher`."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from cqest.arrays.logs import log_sum
from cqest.arrays.types import Codes, Floats, Offsets
from cqest.counting.fpras.choices import Scratch, scratch_for
from cqest.counting.fpras.frozen import flatten_layers, flatten_shapes
from cqest.counting.fpras.layer import Layer
from cqest.counting.fpras.meter import Meter
from cqest.counting.fpras.passes import Outcome
from cqest.counting.fpras.shapes import Shape
from cqest.counting.fpras.steering import make_trials, replay
from cqest.counting.problem import Audit, Weighed
from cqest.model import costs


class SteeringSketch:
    """`run` makes a fresh run that keeps its answers, and `columns` orders the labels of an answer."""

    exact_count = None

    def __init__(
        self,
        shapes: list[Shape],
        layers: list[Layer],
        alpha: float,
        run: Callable[[float, np.random.Generator], Outcome],
        columns: Offsets | None,
        meter: Meter,
    ):
        self.shapes, self.run, self.columns, self.control = shapes, run, columns, meter.control
        self.log_count, self._least = log_sum(layers[-1].log_weights), math.ceil(alpha)
        entries = sum(len(layer.sets.items) + len(layer) + layer.states for layer in layers)
        entries += sum(map(len, {split.rules for shape in shapes for split in shape.splits}))
        self.work = meter.work + costs.SKETCH_WEIGH_WORK * entries
        self._account = self.control.hold(costs.FROZEN_ENTRY_BYTES * entries, "the frozen sketch")
        self._flat = flatten_shapes(shapes), flatten_layers(layers)
        # All trials have the same Q at the root, and a unary one has summed its labels already.
        self._root = layers[-1].origins
        self._log_root = self.log_count if self._root else 0.0

    def walk(self, n: int, rng: np.random.Generator, answers: bool) -> Weighed:
        (scratch, sets), done = self._scratch(n), 0
        logs, labels = np.empty(n), np.zeros((n, self.shapes[-1].size), np.int64)
        if self._root:
            labels[:, -1] = self._root.draw(np.zeros(n, np.int32), rng).origins[:, 2]
        while done < n:
            self.control.check()
            done += make_trials(*self._flat, scratch, sets, self._least, rng, logs[done:], labels[done:])
        if answers and self.columns is not None:
            labels = labels[:, self.columns]
        return Weighed(logs + self._log_root, labels if answers else None, float(scratch.work[0]))

    def audit(self, alpha: float, draws: int, rng: np.random.Generator) -> Audit:
        run = self.run(alpha, rng)
        draws *= run.log_count > -math.inf
        answers, trees = run.draw_trees(draws, rng)
        (scratch, sets), logs = self._scratch(draws), np.full(draws, math.inf)
        for place, tree in enumerate(trees if self.log_count > -math.inf else ()):
            self.control.check()
            logs[place] = self._log_root + replay(*self._flat, scratch, sets, self._least, rng, tree)
        work = run.work + float(scratch.work[0])
        return Audit(logs, answers, work, _shares(run.log_count, draws), run.exact_count)

    def _scratch(self, trees: int) -> tuple[Scratch, Codes]:
        nodes, states = 2 * self.shapes[-1].size + 1, max(1, *(shape.states for shape in self.shapes))
        rows = max(sum(len(split.rules) for split in shape.splits) for shape in self.shapes)
        labels = max(split.rules.rows.labels for shape in self.shapes for split in shape.splits)
        classes = len(self._flat[1].scaled)
        self.control.reserve(4 * nodes * (states + 2 * trees) + 32 * (rows + classes), "a batch of trials")
        return scratch_for(states, classes, labels, rows), np.empty((nodes, states), np.int32)


class ExactSketch:
    """Nothing was dropped. So the answers are drawn uniformly, and each weighs N."""

    def __init__(self, outcome: Outcome):
        self._outcome, self.work = outcome, outcome.work
        self.log_count, self.exact_count = outcome.log_count, outcome.exact_count

    def walk(self, n: int, rng: np.random.Generator, answers: bool) -> Weighed:
        work = self._outcome.shapes[-1].size * (costs.SKETCH_SPLIT_WORK + n * costs.STEER_DRAW_WORK)
        return Weighed(np.full(n, self.log_count), self._outcome.draw(n, rng) if answers else None, work)

    def audit(self, alpha: float, draws: int, rng: np.random.Generator) -> Audit:
        draws *= self.log_count > -math.inf
        drawn = self.walk(draws, rng, True)
        return Audit(
            drawn.log_weights, drawn.answers, drawn.work, _shares(self.log_count, draws), self.exact_count
        )


def _shares(log_count: float, draws: int) -> Floats:
    return np.full(draws, log_count - math.log(max(1, draws)))
