import math
from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from cqest import LimitError
from cqest.counting.automaton import Automaton
from cqest.counting.fpras import AutomatonSketcher, determinise, step
from cqest.runtime.control import Control, OutOfTime
from tests.counting.fpras.automata import PARENTS, chain, language, marks_apart, node, random_automaton


def listing(automaton, answers=True):
    return determinise(automaton, math.inf, Control(), answers=answers)


@pytest.mark.parametrize("small_batches", [False, True])
def test_listing_equals_brute_force(monkeypatch, small_batches):
    if small_batches:
        monkeypatch.setattr(step, "BATCH_TREES", 1)
        monkeypatch.setattr(step, "BATCH_ENTRIES", 1)
    rng = np.random.default_rng(0)
    for parents in PARENTS * 12:
        automaton = random_automaton(rng, parents, labels=3)
        expected, found = language(automaton), listing(automaton)
        assert found.count == listing(automaton, answers=False).count == len(expected)
        assert sorted(map(tuple, found.unrank(np.arange(found.count)).tolist())) == expected


def test_a_root_counts_the_labels_of_more_classes_than_a_word_has_bits():
    edges = np.random.default_rng(1).random((300, 300)) < 0.02
    pairs = list(zip(*np.nonzero(edges), strict=True))
    nodes = (node(300, 300, pairs), node(300, 1, [(s, 0, t) for s, t in pairs], [0]))
    found = listing(Automaton((*nodes, node(1, 300, [(0, s, t) for s, t in pairs], [1]))))
    ends = found.unrank(np.arange(found.count))
    assert sorted(ends[:, [2, 0]].tolist()) == np.argwhere(edges @ edges @ edges).tolist()


def test_counts_are_exact_past_machine_words_and_floats():
    for length in (62, 63, 64, 65, 1100):
        automaton, truth = marks_apart(2, length)
        assert listing(automaton, answers=False).count == truth
    assert (
        AutomatonSketcher(automaton, Control()).run(50, np.random.default_rng(0), False).exact_count == truth
    )


def test_huge_languages_are_drawn_uniformly():
    """A second letter 1 allows only a third letter 0, so one class merges trees of unequal weight."""
    free = [(s, a, t) for s in range(2) for a in range(2) for t in range(2)]
    third = [(0, 0, 0), (0, 1, 0), (0, 1, 1), (0, 2, 0), (1, 0, 0)]
    found = listing(chain([[(0, 0, 0)], [(0, 0, 0), (0, 1, 1)], third, *[free] * 98], {0}, {0}, 2, 3))
    assert found.count == 4 * 2**98
    seen = Counter(map(tuple, found.draw(3000, np.random.default_rng(0))[:, [-2, -3, 0]].tolist()))
    assert len(seen) == 8
    assert chisquare(list(seen.values())).pvalue > 1e-4


def test_the_budget_the_memory_and_the_clock_all_stop_it():
    automaton, _ = marks_apart(40, 80)
    assert determinise(automaton, 0, Control(), answers=False) is None
    assert determinise(automaton, 1e7, Control(), answers=False) is None
    assert determinise(automaton, 1e15, Control(memory=1 << 22), answers=False) is None
    with pytest.raises(LimitError, match="state sets"):
        determinise(automaton, math.inf, Control(memory=1 << 22), answers=False)
    with pytest.raises(OutOfTime):
        determinise(automaton, math.inf, Control(timeout=0.05), answers=False)
