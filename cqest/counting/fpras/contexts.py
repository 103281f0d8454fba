"""Upper bounds on how many contexts each state has, along the trunk.

The *trunk* is the root and the nodes below it, down to the first that has not exactly one child. A context
of a state there is a word of labels that leads to it from the root. A state with few contexts matters little
to the count, however many trees it accepts, and needs no fine sketch.
"""

from __future__ import annotations

import numpy as np

from cqest.arrays.logs import log_totals
from cqest.arrays.ragged import Segments
from cqest.arrays.types import Floats
from cqest.counting.fpras.layer import NO_CHILD, Layer
from cqest.counting.fpras.meter import Meter, OverBudget
from cqest.counting.fpras.shapes import Rules, Shape
from cqest.counting.fpras.step import Source, Step


def log_context_bounds(shapes: list[Shape], budget: float, meter: Meter) -> dict[int, Floats]:
    """ln U(s) for each shape of the trunk.

    The subset construction, run downwards, counts the words exactly for as long as `budget` lasts. From there
    on, a state has at most the sum of the bounds of the rows that lead to it.
    """
    shape = len(shapes) - 1
    bounds: dict[int, Floats] = {shape: np.zeros(1)}
    words: Layer | None = NO_CHILD
    exact = Meter(meter.control, budget)
    while len(shapes[shape].splits) == 1 and len(shapes[shape].splits[0].children) == 1:
        rules, (child,) = shapes[shape].splits[0]
        rows = rules.rows
        if not any(split.children for split in shapes[child].splits):
            break  # A leaf is always listed in full.
        if words is not None:
            words = _extend(words, rules, shapes[child].states, exact)
        if words is not None:
            bounds[child] = words.log_masses
        else:
            meter.spend(3 * len(rules))
            bounds[child] = log_totals(Segments(rows.starts, rows.state), bounds[shape])
        shape = child
    meter.spend(exact.work)
    return bounds


def _extend(words: Layer, rules: Rules, states: int, meter: Meter) -> Layer | None:
    """The words one label longer, by the states that they lead to, or None if that is over budget."""
    rows = rules.rows
    try:
        meter.expect(20 * len(rules))
        downwards = Rules(states, rows.labels, rows.left, rows.label, (rows.states, rows.state))
        step = Step(
            states, [Source(downwards, Layer(words.states, words.sets, words.log_weights))], meter, False
        )
        meter.expect(step.listing_work / 2)
        return step.list_all()
    except OverBudget:
        return None
