"""Check the theorem on runs that really sample, which tiny automata would not do by themselves."""

import math

import numpy as np

from cqest.counting.fpras.step import Step
from cqest.counting.fpras.survey import Survey


def force_sampling(monkeypatch, mode):
    """Share no exact layers, raise no α, and make every node draw, or list and thin."""

    def sketch(step, alpha, rng):
        if step.only_counts:
            return step.list_all()
        return step.draw(alpha, rng) if mode == "draw" else step.thin(step.list_all(), alpha, rng)

    monkeypatch.setattr(Survey, "worth_sharing", lambda *_: -1)
    monkeypatch.setattr("cqest.model.costs.SKETCH_WEIGH_WORK", 0)
    monkeypatch.setattr(Step, "sketch", sketch)


def ratios(sketcher, truth, alpha, runs):
    rng = np.random.default_rng(0)
    return np.exp([sketcher.run(alpha, rng, False).log_count - math.log(truth) for _ in range(runs)])


def assert_moments(sketcher, truth, alpha, runs):
    """Ñ/N varies, has mean 1, and has no more variance than the theorem allows."""
    found = ratios(sketcher, truth, alpha, runs)
    assert found.std() > 1e-6
    assert abs(found.mean() - 1) <= 4 * found.std() / math.sqrt(runs)
    squares = (found - 1) ** 2
    assert squares.mean() - 2 * squares.std() / math.sqrt(runs) <= (1 + 1 / alpha) ** sketcher.nodes - 1
