import math
import threading
import time
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import chisquare

from cqest import CqestWarning, LimitError
from cqest.counting import race
from cqest.counting.intervals import Reading
from cqest.counting.language import Language
from cqest.counting.problem import Trials
from cqest.counting.race.running_estimate import RunningEstimate
from cqest.model.options import Options
from cqest.model.query import Query
from cqest.runtime.control import Control
from tests.counting.small_automata import full_chain, random_automaton, runs_by_tree


class Coin:
    """A problem of `size` answers whose walk has the bound `bound`, and which has no other method."""

    nodes = 1

    def __init__(self, size, bound, control=None, stop_after=math.inf, width=1):
        self.size, self.bound, self.log_bound = size, bound, math.log(bound)
        self.control, self.left, self.width = control, stop_after, width

    def listing(self, budget):
        return None

    sketcher = listing

    def walk(self, budget):
        return self

    def run(self, n, rng, answers):
        self.left -= n
        if self.left < 0:
            self.control.timeout = 0
        drawn = rng.integers(self.bound, size=n)
        return Trials((drawn < self.size).astype(float), np.tile(drawn[:, None], self.width), 10.0 * n)


class SlackLanguage(Language):
    """Only the FPRAS can count this: the walk is hopeless, and nothing is listed."""

    def listing(self, budget):
        return None

    def walk(self, budget):
        return Coin(0, 10**18, width=len(self.automaton.nodes))


def count(problem, control=None, limit=None, offset=0, **options):
    return race.count(
        problem, Options(**options), control or Control(), Query((), (), "", (), limit, offset).after_limit
    )


@pytest.mark.parametrize(
    ("limit", "offset", "truth"), [(None, 0, 1000), (10, 0, 10), (None, 800, 200), (50, 5000, 0), (0, 0, 0)]
)
def test_epsilon_applies_after_limit_and_offset(limit, offset, truth):
    estimate = count(Coin(1000, 9000), limit=limit, offset=offset, seed=1, delta=0.001)
    assert estimate.converged and not estimate.exact
    assert estimate.low <= truth <= estimate.high
    assert abs(estimate.value - truth) <= 0.05 * truth


def test_a_count_that_runs_out_of_time_returns_its_wider_interval():
    control = Control(timeout=1e9)
    with pytest.warns(CqestWarning, match="wider interval") as caught:
        estimate = count(Coin(10**6, 10**8, control, stop_after=20_000), control, epsilon=0.01, seed=0)
    assert caught[0].filename == __file__
    assert not estimate.converged
    assert estimate.low <= 10**6 <= estimate.high <= 10**8 + 1


def test_with_nothing_to_return_a_timeout_is_an_error():
    with pytest.raises(LimitError, match="timeout"):
        count(Coin(1, 2), Control(timeout=0))
    control = Control(timeout=1e9)
    with pytest.raises(LimitError, match="timeout"):
        race.sample(Coin(1, 10**9, control, stop_after=500), 5, Options(), control)


def test_auto_falls_back_on_the_fpras():
    problem = SlackLanguage(full_chain(6, 3, 2), Control(), answers=True)
    estimate = count(problem, seed=0)
    assert (estimate.method, estimate.bounds, estimate.converged) == ("fpras", "proven", True)
    assert estimate.low <= 3**6 <= estimate.high
    with pytest.warns(CqestWarning, match="total variation"):
        assert race.sample(problem, 10, Options(seed=0), Control()).shape == (10, 6)


@pytest.mark.parametrize("method", ["exact", "walk", "fpras"])
def test_counts_pass_the_range_of_floats(method):
    estimate = count(Language(full_chain(400, 7, 2), Control(), answers=False), method=method, seed=0)
    assert estimate.low <= 7**400 <= estimate.high
    assert abs(estimate.value - 7**400) * 20 <= 7**400
    assert float(estimate) == math.inf


@pytest.mark.parametrize("method", ["exact", "walk", "fpras"])
def test_samples_of_a_branching_automaton_are_uniform(method):
    automaton = next(
        automaton
        for automaton in map(random_automaton, range(500))
        if any(len(node.children) > 1 for node in automaton.nodes)
        and 15 < len(runs := runs_by_tree(automaton)) < 60
        and max(runs.values()) > 5 * min(runs.values())
    )
    problem = Language(automaton, Control(), answers=True)
    trees = race.sample(problem, 3000, Options(method=method, seed=0), Control())
    seen = Counter(map(tuple, trees.tolist()))
    assert set(seen) == set(runs)
    assert chisquare(list(seen.values())).pvalue > 1e-3


def test_a_seed_gives_the_same_on_any_number_of_threads():
    results = set()
    for threads in (1, 2, 5):
        control = Control(threads=threads)
        estimate = count(Coin(10**6, 10**8), control, seed=7)
        sample = race.sample(Coin(1000, 9000), 500, Options(seed=7), control, replace=False)
        assert len(np.unique(sample)) == 500
        results.add((estimate.value, estimate.low, estimate.high, sample.tobytes()))
    assert len(results) == 1


def test_crossed_intervals_have_not_converged():
    so_far = RunningEstimate(int, Options(), Control())
    so_far.bound_by(math.log(5000), 1)
    for low, high in ((910, 1000), (800, 900)):
        so_far.narrow(Reading(math.log(low), math.log(high), math.log(high), None), "walk")
    assert so_far.finished and not so_far.estimate().converged


class CrampedSketches(Coin):
    """The FPRAS looks cheap, but only `room` of its runs fit in memory at once."""

    def __init__(self, room):
        super().__init__(10**5, 10**9)
        self.room = threading.Semaphore(room)

    def sketcher(self, budget):
        return SimpleNamespace(nodes=1, predicted_work=lambda alpha: 1e3, run=self.sketch)

    def sketch(self, alpha, rng, answers):
        if not self.room.acquire(blocking=False):
            raise LimitError("the sketch does not fit")
        time.sleep(0.002)
        self.room.release()
        return SimpleNamespace(exact_count=None, log_count=math.log(self.size * rng.uniform(0.99, 1.01)))


def test_the_walk_goes_on_when_the_fpras_does_not_fit():
    estimate = count(CrampedSketches(0), epsilon=0.2, seed=0)
    assert (estimate.method, estimate.converged) == ("walk", True)
    assert estimate.low <= 10**5 <= estimate.high
    with pytest.warns(CqestWarning, match="total variation"):
        assert len(race.sample(CrampedSketches(0), 2000, Options(seed=0), Control())) == 2000


def test_runs_that_fit_only_one_at_a_time_give_the_same_on_many_threads():
    estimates = [count(CrampedSketches(1), Control(threads=n), method="fpras", seed=0) for n in (1, 8)]
    assert estimates[0].converged
    assert replace(estimates[0], seconds=0) == replace(estimates[1], seconds=0)


@pytest.mark.parametrize("method", ["walk", "fpras"])
@pytest.mark.parametrize("options", [{"epsilon": 1e-200}, {"delta": 5e-324, "epsilon": 0.5}])
def test_the_smallest_epsilon_and_delta_work(method, options):
    estimate = count(
        Language(full_chain(3, 2, 2), Control(), answers=False), method=method, seed=0, **options
    )
    assert estimate.converged and estimate.low <= 8 <= estimate.high


def test_an_epsilon_out_of_reach_costs_little_of_the_width_that_is_in_reach():
    widths = []
    for epsilon in (0.005, 1e-7):
        control = Control(timeout=1e9)
        with pytest.warns(CqestWarning, match="wider interval"):
            estimate = count(
                Coin(10**8, 10**9, control, stop_after=200_000), control, epsilon=epsilon, seed=0
            )
        widths.append(estimate.high - estimate.low)
    assert widths[1] < 3 * widths[0]


def test_a_wide_sample_is_refused_before_it_is_drawn():
    drawn = []

    def draw(n, rng):
        drawn.append(n)
        return np.zeros((n, 200), np.int64)

    problem = SimpleNamespace(listing=lambda budget: SimpleNamespace(count=5, draw=draw))
    with pytest.raises(LimitError, match="a sample of 300,000 answers"):
        race.sample(problem, 300_000, Options(), Control(memory=100 << 20))
    assert sum(drawn) < 2000


def test_the_standard_error_is_a_fraction_of_the_value_after_the_offset():
    estimates = [count(Coin(1000, 9000), offset=900, seed=seed, epsilon=0.2) for seed in range(30)]
    spread = np.std([estimate.value for estimate in estimates]) / 100
    assert np.mean([estimate.stderr for estimate in estimates]) == pytest.approx(spread, rel=0.5)
