import math
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import chisquare

from cqest import CqestWarning, LimitError
from cqest.automata import Range, SuccinctNFA, TreeAutomaton
from cqest.counting import race
from cqest.counting.intervals import Reading, rounding_allowance
from cqest.counting.language import Language
from cqest.counting.race.running_estimate import RunningEstimate
from cqest.model.options import Options
from cqest.runtime.control import Control
from tests.counting.mocks import Coin, count
from tests.counting.small_automata import full_chain, random_automaton, runs_by_tree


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
        estimate = race.count(Coin(10**6, 10**8, control, 20_000), Options(epsilon=0.01, seed=0), control)
    assert caught[0].filename == __file__
    assert not estimate.converged
    assert estimate.low <= 10**6 <= estimate.high <= 10**8 + 1


def test_with_nothing_to_return_a_timeout_is_an_error():
    with pytest.raises(LimitError, match="timeout"):
        count(Coin(1, 2), Control(timeout=0))
    control = Control(timeout=1e9)
    with pytest.raises(LimitError, match="timeout"):
        race.sample(Coin(1, 10**9, control, stop_after=500), 5, Options(), control)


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

    problem = SimpleNamespace(exact=lambda budget: SimpleNamespace(count=5, draw=draw))
    with pytest.raises(LimitError, match="a sample of 300,000 answers"):
        race.sample(problem, 300_000, Options(), Control(memory=100 << 20))
    assert sum(drawn) < 2000


def test_the_standard_error_is_a_fraction_of_the_value_after_the_offset():
    estimates = [count(Coin(1000, 9000), offset=900, seed=seed, epsilon=0.2) for seed in range(30)]
    spread = np.std([estimate.value for estimate in estimates]) / 100
    assert np.mean([estimate.stderr for estimate in estimates]) == pytest.approx(spread, rel=0.5)


def test_the_value_is_the_mean_also_where_the_bound_is_tight():
    for seed in range(20):
        estimate = count(Coin(10**9, 10**9), epsilon=0.01 + seed / 100, seed=seed)
        assert estimate.value == pytest.approx(10**9, rel=1e-8)
        assert (estimate.converged, estimate.exact, estimate.stderr) == (True, False, 0)


@pytest.mark.parametrize(
    ("model", "size", "truth"),
    [
        (SuccinctNFA([(0, Range(0, 2**128), 0)], [0], [0]), 1000, 2 ** (128 * 1000)),
        (SuccinctNFA([(0, Range(0, 3**600), 0)], [0], [0]), 300, 3 ** (600 * 300)),
        (TreeAutomaton([("q", a, ("q",)) for a in range(3)] + [("q", "end", ())], ["q"]), 9001, 3**9000),
    ],
    ids=["long words", "wide letters", "tall trees"],
)
def test_rounding_never_takes_a_tight_bound_below_the_count(model, size, truth):
    estimate = model.count(size, seed=1, method="walk", epsilon=0.2)
    is_held = estimate.low <= truth <= estimate.high
    assert is_held and estimate.converged


@pytest.mark.parametrize(("log_count", "nodes"), [(1.0, 1), (1e8, 10**4)])
def test_both_ends_and_the_bound_allow_for_the_rounding_of_each_node(log_count, nodes):
    least = nodes * (10**8 + 16 * log_count) * 2**-53
    assert least < rounding_allowance(log_count, nodes) < 10 * least
    so_far, allowance = RunningEstimate(int, Options(), Control()), rounding_allowance(50, nodes)
    so_far.bound_by(50.0, nodes)
    assert math.log(so_far.high) - 50 == pytest.approx(allowance, rel=0.01)
    so_far.narrow(Reading(48.0, 49.0, 48.5, None), "walk")
    assert [48 - math.log(so_far.low), math.log(so_far.high) - 49] == pytest.approx([allowance] * 2, rel=0.01)
