"""Problems whose answers are the first few integers, and whose methods are as good or bad as a test wants."""

import math

import numpy as np

from cqest.counting import race
from cqest.counting.problem import Audit, Trials, Weighed
from cqest.model.options import Options
from cqest.runtime.control import Control


def count(problem, control=None, limit=None, offset=0, **options):
    def after_limit(answers):
        return min(max(0, answers - offset), math.inf if limit is None else limit)

    return race.count(problem, Options(**options), control or Control(), after_limit)


class Coin:
    """A problem of `size` answers whose walk has the bound `bound`, and which has no other method."""

    nodes = 1

    def __init__(self, size, bound, control=None, stop_after=math.inf):
        self.size, self.bound, self.log_bound = size, bound, math.log(bound)
        self.control, self.left, self.work = control, stop_after, 0

    def exact(self, budget):
        return None

    sketcher = exact

    def walk(self, budget):
        return self

    def run(self, n, rng, answers):
        self.left -= n
        if self.left < 0:
            self.control.timeout = 0
        drawn = rng.integers(self.bound, size=n)
        return Trials((drawn < self.size).astype(float), drawn[:, None], self.spend(1000.0 * n))

    def spend(self, work):
        self.work += work
        return work


class Sketchy(Coin):
    """With an FPRAS. Its sketches in turn miss these shares of the answers, the last ones, and then none."""

    nodes = 5

    def __init__(self, size, bound, misses=(), price=1e4):
        super().__init__(size, bound)
        self.misses, self.price, self.alphas, self.audits = iter(misses), price, [], []

    def sketcher(self, budget):
        return self

    def freeze(self, alpha, guided, rng, budget):
        if alpha * self.price > budget:
            return None
        self.alphas.append(alpha)
        return Partial(self, round(self.size * (1 - next(self.misses, 0))), self.spend(alpha * self.price))

    def audit(self, alpha, draws):
        self.audits.append((alpha, draws))
        return self.spend(alpha * self.price)


class Partial:
    exact_count = None

    def __init__(self, problem, covered, work):
        self.problem, self.covered, self.work = problem, covered, work
        self.log_count = math.log(covered) if covered else -math.inf

    def walk(self, n, rng, answers):
        drawn = rng.integers(self.covered, size=(n, 1))
        return Weighed(np.full(n, self.log_count), drawn, self.problem.spend(n * self.problem.price))

    def audit(self, alpha, draws, rng):
        logs = np.where(rng.integers(self.problem.size, size=draws) < self.covered, self.log_count, np.inf)
        shares = np.full(draws, math.log(self.problem.size / draws))
        return Audit(logs, None, self.problem.audit(alpha, draws), shares, None)
