from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from cqest.control import Control
from cqest.counting.automaton import Automaton
from cqest.counting.runs import Runs, count_runs
from tests.counting.small_automata import full_chain, make_node, random_automaton, runs_by_tree


def test_ranks_list_every_run_once():
    for seed in range(60):
        automaton = random_automaton(seed)
        truth, runs = runs_by_tree(automaton), Runs(automaton, Control())
        assert runs.count == sum(truth.values())
        assert Counter(map(tuple, runs.unrank(np.arange(runs.count)).tolist())) == truth


@pytest.mark.parametrize("length", [12, 14, 17, 25, 40, 260, 400])
def test_counts_are_exact_past_words_and_floats(length):
    assert count_runs(full_chain(length, 7, 3), Control()) == 7**length * 3 ** (length - 1)


def test_a_dead_state_that_overflows_does_not_spoil_the_count():
    chain = full_chain(400, 7, 3).nodes
    leaf = make_node(2, 3, [(0, 0), (0, 1), (0, 2)])
    gate = make_node(2, 1, [(0, 0, 0)], [399])
    root = make_node(1, 1, [(0, 0, 0, 1), (0, 0, 1, 0)], [400, 401])
    assert count_runs(Automaton((*chain, gate, leaf, root)), Control()) == 0


def test_draws_are_uniform_past_the_range_of_floats():
    nodes = list(full_chain(400, 7, 1).nodes[:-1])
    nodes.append(make_node(2, 4, [(0, 0, 0), (1, 1, 0), (1, 2, 0), (1, 3, 0)], [398]))
    nodes.append(make_node(1, 2, [(0, 0, 0), (0, 1, 1)], [399]))
    labels = Runs(Automaton(tuple(nodes)), Control()).draw(2000, np.random.default_rng(0))
    assert chisquare(np.bincount(labels[:, 399])).pvalue > 1e-3
    assert chisquare(np.bincount(labels[:, 0])).pvalue > 1e-3


def test_threads_share_the_rows_of_a_large_node(monkeypatch):
    monkeypatch.setattr("cqest.counting.runs._THREAD_ROWS", 1)
    assert count_runs(full_chain(40, 7, 3), Control(threads=3)) == 7**40 * 3**39
