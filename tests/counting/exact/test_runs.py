from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from cqest.counting.automaton import Automaton, Node
from cqest.counting.exact.count import count_rows
from cqest.counting.exact.runs import Runs
from cqest.model import costs
from cqest.relations import semirings
from cqest.runtime.control import Control
from tests.counting.small_automata import full_chain, make_node, random_automaton, runs_by_tree


def count_runs(automaton, control):
    return count_rows(automaton.for_sums, control)


def test_ranks_list_every_run_once():
    for seed in range(60):
        automaton = random_automaton(seed)
        truth, runs = runs_by_tree(automaton), Runs(automaton, Control())
        assert runs.count == sum(truth.values())
        assert Counter(map(tuple, runs.unrank(np.arange(runs.count)).tolist())) == truth


@pytest.mark.parametrize("length", [12, 14, 17, 25, 40, 260, 400])
@pytest.mark.parametrize("big_integers", [False, True])
def test_counts_are_exact_past_words_and_floats(monkeypatch, length, big_integers):
    monkeypatch.setattr(costs, "SUM_PASS_ROWS", 100 * big_integers)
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
    monkeypatch.setattr(semirings, "_MANY_ROWS", 1)
    assert count_runs(full_chain(40, 7, 3), Control(threads=3)) == 7**40 * 3**39


@pytest.mark.parametrize("many_rows", [1, 1 << 19])
def test_sums_over_shared_columns_equal_those_in_big_integers(monkeypatch, many_rows):
    monkeypatch.setattr(semirings, "_MANY_ROWS", many_rows)
    monkeypatch.setattr(costs, "SUM_PASS_ROWS", 0)
    magnitudes = set()
    for seed in range(200):
        rng = np.random.default_rng(seed)
        rows = int(rng.choice([5, 300, 5000]))
        columns, zeros = list(rng.integers(0, [[1], [3], [3]], (3, rows), np.int32)), np.zeros(rows, np.int32)
        nodes, waiting, size = [], [], rng.integers(2, 14)
        for index in range(size):
            is_root = index == size - 1
            children = [waiting.pop() for _ in waiting[: None if is_root else rng.integers(3)]]
            state, *below = (columns[i] for i in rng.integers(3, size=1 + len(children)))
            nodes.append(Node(1 if is_root else 4, 1, zeros if is_root else state, zeros, children, below))
            waiting.append(index)
        values = []
        for node in nodes:
            products = np.ones(rows, object)
            for child, states in zip(node.children, node.child_states, strict=True):
                products = products * values[child][states]
            values.append(np.array([products[node.state == s].sum() for s in range(node.states)], object))
        assert count_runs(Automaton(tuple(nodes)), Control(threads=1 + seed % 2)) == values[-1][0], seed
        magnitudes.add(int(values[-1][0]).bit_length() // 32)
    assert magnitudes >= {0, 1, 2, 3}
