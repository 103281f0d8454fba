import math
from itertools import product

import numpy as np
import pytest
from scipy.stats import chisquare

from cqest.counting.acceptance import accepted
from cqest.counting.walks import LabelWalk
from cqest.runtime.control import Control
from tests.counting.small_automata import full_chain, random_automaton, runs_by_tree


def paths_of(walk, n, seed):
    """Each tree that the trials ended at, with its X and how often it came."""
    trials = walk.run(n, np.random.default_rng(seed), True)
    alive = trials.weights > 0
    trees, first, inverse, seen = np.unique(
        trials.answers[alive], axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    weights = trials.weights[alive]
    assert weights == pytest.approx(weights[first][inverse.ravel()])
    return list(map(tuple, trees.tolist())), weights[first], seen


@pytest.mark.parametrize("chain", [True, False])
@pytest.mark.parametrize("lists_last", [True, False])
def test_every_path_has_probability_times_x_equal_to_one_over_u(chain, lists_last):
    n, ambiguous = 20_000, 0
    for seed in range(40):
        automaton = random_automaton(seed, 4 + seed % 3, chain)
        truth, walk = runs_by_tree(automaton), LabelWalk(automaton, Control())
        if not truth:
            assert walk.log_bound == -math.inf
            continue
        walk.lists_last = lists_last
        trees, weights, seen = paths_of(walk, n, seed)
        assert set(trees) == set(truth)
        assert weights.max() <= 1
        expected = n / (math.exp(walk.log_bound) * weights)
        assert expected.sum() <= n * (1 + 1e-9)
        if seen.sum() < n:
            seen, expected = np.append(seen, n - seen.sum()), np.append(expected, n - expected.sum())
        assert len(seen) == 1 or chisquare(seen, expected).pvalue > 1e-5
        ambiguous += weights.min() < 0.9
    assert ambiguous >= 15


def test_a_deep_chain_does_not_overflow():
    walk = LabelWalk(full_chain(1200, 3, 4), Control())
    assert walk.log_bound == pytest.approx(1200 * math.log(3))
    assert walk.run(8, np.random.default_rng(0), False).weights == pytest.approx(1, abs=1e-5)


def test_a_batch_that_does_not_fit_is_split_and_keeps_the_chances_of_its_paths():
    n, split = 150, 0
    for seed in range(25):
        automaton = random_automaton(seed, 4, chain=seed % 2 == 0)
        truth, walk = runs_by_tree(automaton), LabelWalk(automaton, Control(memory=3000))
        if len(truth) < 2:
            continue
        found = [walk.run(n, np.random.default_rng([seed, i]), True) for i in range(4)]
        roomy = LabelWalk(automaton, Control()).run(n, np.random.default_rng(seed), True)
        split += found[0].work > 2 * roomy.work
        trees, weights, _ = paths_of(LabelWalk(automaton, Control()), 20_000, seed)
        weight_of = dict(zip(trees, weights, strict=True))
        for trials in found:
            alive = trials.weights > 0
            expected = [weight_of[tuple(tree)] for tree in trials.answers[alive].tolist()]
            assert trials.weights[alive] == pytest.approx(expected)
        mean = min(1, len(truth) / math.exp(walk.log_bound))
        total = sum(trials.weights.sum() for trials in found)
        assert abs(total - 4 * n * mean) <= 4.5 * math.sqrt(4 * n * mean * (1 - mean)) + 1
    assert split >= 5


def test_a_split_batch_keeps_the_labels_that_made_it_too_large():
    automaton = full_chain(2, 5, 4)
    roots = [
        LabelWalk(automaton, Control(memory=memory)).run(40, np.random.default_rng(1), True).answers[:, -1]
        for memory in (3000, 1 << 30)
    ]
    assert roots[0].tolist() == roots[1].tolist()


@pytest.mark.parametrize("chain", [True, False])
def test_acceptance_agrees_with_brute_force(chain):
    for seed in range(30):
        automaton = random_automaton(seed, 4, chain)
        trees = np.array(list(product(*(range(node.labels) for node in automaton.nodes))))
        found = trees[accepted(automaton, trees, Control())]
        assert set(map(tuple, found.tolist())) == set(runs_by_tree(automaton))


def test_threads_that_share_a_large_node_give_the_same_bound(monkeypatch):
    monkeypatch.setattr("cqest.relations.semirings._THREAD_ROWS", 1)
    for seed in range(20):
        automaton = random_automaton(seed, chain=True)
        assert len({LabelWalk(automaton, Control(threads=n)).log_bound for n in (1, 2, 5)}) == 1
