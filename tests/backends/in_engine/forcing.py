"""Sends every call inside the engine, as if no keys fitted in memory."""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from cqest.backends.in_engine.problem import EngineProblem

MOST_RANKS = 20_000


@contextmanager
def in_engine():
    with patch("cqest.api.queries._or_in_engine", lambda attempt, inside: inside("nothing fits")):
        yield


class EveryRank:
    """A listing made of one trial for each of the walk's ranks. If it is right, the walk is unbiased."""

    def __init__(self, space, answers):
        self.space, self.found, total = space, [np.empty(0, np.int64)], 0.0
        for branch, positions, own in space.split(np.arange(space.count)):
            weights = branch.taken_up(own) if answers else branch.shares(own)
            assert ((weights >= 0) & (weights <= 1)).all()
            self.found.append(positions[weights > 0])
            total += weights.sum()
        self.count = round(total)
        assert abs(self.count - total) < 1e-6

    def unrank(self, ranks):
        return self.space.unrank(np.concatenate(self.found)[ranks])


@contextmanager
def every_rank_tried():
    """Exact results come from the sum or from the walk wherever they can. Yields how often each was used."""
    used, listing = Counter(), EngineProblem.exact

    def by_any_means(problem, budget):
        if all(plan.exact for plan in problem.plans) or problem._space.count > MOST_RANKS:
            found = listing(problem, budget)
            used["as written" if problem.runs_as_written else "sum"] += 1
            return found
        used["walk"] += 1
        return EveryRank(problem._space, bool(problem.query.columns))

    with in_engine(), patch.object(EngineProblem, "exact", by_any_means):
        yield used
