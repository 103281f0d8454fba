"""The FPRAS in the race, on mocks whose count and whose faults are known."""

import math
import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from cqest import CqestWarning, LimitError
from cqest.counting import race
from cqest.counting.intervals import BettingInterval, MissedShare
from cqest.model.options import Options
from cqest.runtime.control import Control, OutOfTime
from tests.counting.mocks import Sketchy, count

SIZE, HOPELESS = 10**6, 10**18


@pytest.fixture
def made(monkeypatch):
    """Every interval and bound that is made."""
    found = []
    for kind in BettingInterval, MissedShare:

        def record(self, *arguments, original=kind.__init__):
            original(self, *arguments)
            found.append(self)

        monkeypatch.setattr(kind, "__init__", record)
    return found


def chance_of_failure(made):
    return sum((1 + isinstance(part, BettingInterval)) * math.exp(-part.threshold) for part in made)


@pytest.mark.parametrize("bounds", ["proven", "empirical"])
def test_bad_sketches_give_way_to_finer_ones(bounds):
    problem = Sketchy(SIZE, HOPELESS, misses=[1, 0.9, 0.08])
    estimate = count(problem, seed=0, bounds=bounds)
    assert (estimate.method, estimate.bounds, estimate.converged) == ("fpras", bounds, True)
    assert estimate.low <= SIZE <= estimate.high
    assert problem.alphas == [78 * 4**sketch for sketch in range(4)]


def test_a_sketch_that_counts_far_too_many_gives_way():
    class Boastful(Sketchy):
        def freeze(self, *arguments):
            sketch = super().freeze(*arguments)
            if len(self.alphas) == 1:
                return SimpleNamespace(
                    log_count=sketch.log_count + 30,
                    exact_count=None,
                    work=1,
                    walk=sketch.walk,
                    audit=sketch.audit,
                )
            return sketch

    assert count(Boastful(SIZE, HOPELESS), Control(timeout=20), method="fpras", seed=0).converged


def test_what_the_trials_miss_is_in_the_interval_and_in_the_value():
    estimates = [count(Sketchy(SIZE, HOPELESS, [0.008] * 9), method="fpras", seed=seed) for seed in range(30)]
    assert all(estimate.low <= SIZE <= estimate.high for estimate in estimates)
    assert np.mean([estimate.value for estimate in estimates]) == pytest.approx(SIZE, rel=0.004)


@pytest.mark.parametrize("method", ["auto", "fpras"])
def test_all_intervals_together_spend_delta_and_no_more(made, method):
    count(Sketchy(SIZE, HOPELESS, misses=[0.9] * 3), method=method, delta=0.02, seed=0)
    used = [part for part in made if not isinstance(part, BettingInterval) or part.trials]
    assert len(used) == 8 + (method == "auto")
    assert 0.99 * 0.02 < chance_of_failure(used) <= 0.02


def test_each_audit_is_credited_with_the_variance_of_its_own_alpha_and_draws(made):
    problem = Sketchy(SIZE, HOPELESS)
    count(problem, Control(threads=1), method="fpras", seed=0)
    assert len({alpha for alpha, _ in problem.audits}) > 1
    variances = [(1 + 1 / alpha) ** problem.nodes * (1 + 1 / draws) - 1 for alpha, draws in problem.audits]
    assert made[-1].precision == pytest.approx(sum(1 / variance for variance in variances))


def test_a_sample_waits_for_a_sketch_that_misses_at_most_a_hundredth(made):
    with pytest.warns(CqestWarning, match="0.95, each draw is within 0.01 of uniform"):
        drawn = race.sample(Sketchy(SIZE, HOPELESS, [0.5, 0.015]), 2000, Options(seed=0), Control())
    assert drawn.max() > 0.995 * SIZE
    assert 0.98 * 0.05 < chance_of_failure(made) <= 0.05
    assert made[-1].bound(math.exp(made[-2].read().log_low) / (2 * SIZE)) <= 0.01


def test_without_replacement_the_listing_has_the_answers_that_no_trial_reaches():
    problem = Sketchy(1000, HOPELESS, [0.001] * 9)
    problem.exact = lambda budget: (
        SimpleNamespace(count=1000, unrank=lambda ranks: ranks[:, None]) if budget > 1e9 else None
    )
    drawn = race.sample(problem, 1000, Options(seed=0, method="fpras"), Control(timeout=20), replace=False)
    assert sorted(drawn.ravel()) == list(range(1000))


def test_a_timeout_returns_the_mean_of_the_method_that_knows_best():
    """The walk's trials are all tiny and alike, as when it has yet to see its heavy ones."""

    class Cut(Sketchy):
        def run(self, n, rng, answers):
            return replace(super().run(n, rng, answers), weights=np.full(n, 1e-20))

        def audit(self, alpha, draws):
            raise OutOfTime("no time")

    with pytest.warns(CqestWarning, match="wider interval"):
        estimate = count(Cut(SIZE, HOPELESS), seed=0)
    assert (estimate.value, estimate.method, estimate.converged) == (SIZE, "fpras", False)
    assert 0.7 * SIZE < estimate.low < SIZE
    ends = f"{estimate.low:,} and {estimate.high:,}"
    assert str(estimate).startswith(f"between {ends} (95% interval, proven; best guess 1,000,000;")


@pytest.mark.parametrize("exact_work", [1e8, 1e9, 1e10, math.inf])
@pytest.mark.parametrize("price", [1e4, 3e5, 1e7])
@pytest.mark.parametrize("slack", [30, 300])
def test_auto_costs_a_small_multiple_of_the_best_method(slack, price, exact_work):
    def work_of(method):
        problem = Sketchy(SIZE, slack * SIZE, price=price)

        def listing(budget):
            problem.spend(min(budget, exact_work))
            return SimpleNamespace(count=SIZE) if budget >= exact_work else None

        problem.exact = listing
        assert count(problem, Control(threads=1), method=method, seed=0).converged
        return problem.work

    assert work_of("auto") <= 5 * min(exact_work, work_of("walk"), work_of("fpras"))


class Cramped(Sketchy):
    """Only `room` of its audits fit in memory at once."""

    def __init__(self, room):
        super().__init__(10**5, 10**9)
        self.room = threading.Semaphore(room)

    def audit(self, alpha, draws):
        if not self.room.acquire(blocking=False):
            raise LimitError("the sketch does not fit")
        time.sleep(0.002)
        self.room.release()
        return super().audit(alpha, draws)


def test_the_walk_goes_on_when_the_fpras_does_not_fit():
    estimate = count(Cramped(0), epsilon=0.2, seed=0)
    assert (estimate.method, estimate.converged) == ("walk", True)
    assert estimate.low <= 10**5 <= estimate.high
    assert len(race.sample(Cramped(0), 500, Options(seed=0), Control())) == 500


def test_audits_that_fit_only_one_at_a_time_give_the_same_on_many_threads():
    estimates = [count(Cramped(1), Control(threads=n), method="fpras", seed=0) for n in (1, 8)]
    assert estimates[0].converged
    assert replace(estimates[0], seconds=0) == replace(estimates[1], seconds=0)
