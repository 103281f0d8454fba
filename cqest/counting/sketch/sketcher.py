"""Runs of the FPRAS."""

from __future__ import annotations

import numpy as np

from cqest.control import Control
from cqest.counting.sketch.meter import Meter
from cqest.counting.sketch.passes import Outcome, Pass, lay_out
from cqest.counting.sketch.segments import Places
from cqest.counting.sketch.shapes import Shape


class ShapeSketcher:
    def __init__(self, shapes: list[Shape], control: Control, columns: Places | None = None):
        self._shapes, self._control, self._columns = shapes, control, columns
        self._layout = lay_out(shapes, lambda _: False, control)
        self.nodes = len(shapes)

    def predicted_work(self, alpha: float) -> float:
        return 200 * alpha * sum(len(split.rules) for shape in self._shapes for split in shape.splits)

    def run(self, alpha: float, rng: np.random.Generator, answers: bool) -> Outcome:
        run = Pass(self._shapes, self._layout, Meter(self._control), answers)
        for span in self._layout:
            run.store(span, run.step(span).sketch(alpha, rng))
        return run.outcome(self._columns)
