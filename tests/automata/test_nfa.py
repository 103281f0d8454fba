import itertools
import random

import pytest

from cqest import LimitError
from cqest.automata import NFA, layers
from tests.automata.checks import assert_count, assert_matches, is_uniform


def random_nfa(seed):
    rng = random.Random(seed)
    rows = [row for row in itertools.product(range(4), "ab", range(4)) if rng.random() < 0.3]
    return NFA(rows, rng.sample(range(4), 2), rng.sample(range(4), 2))


def runs(nfa, size):
    """The word of each accepting run."""
    paths = [(state, ()) for state in nfa.initial]
    for _ in range(size):
        paths = [(t, (*word, a)) for state, word in paths for s, a, t in nfa.transitions if s == state]
    return [word for state, word in paths if state in nfa.final]


@pytest.mark.parametrize("seed", range(8))
def test_every_method_matches_brute_force(seed):
    nfa = random_nfa(seed)
    assert_matches(nfa, (4,), set(runs(nfa, 4)), seed)


@pytest.mark.parametrize("subset_steps", [0, 1000])
def test_exact_counts_and_membership_at_every_size(subset_steps, monkeypatch):
    monkeypatch.setattr(layers, "_MOST_SUBSET_STEPS", subset_steps)
    for seed, size in itertools.product(range(30), range(6)):
        nfa = random_nfa(seed)
        words = set(runs(nfa, size))
        assert nfa.count(size, method="exact").value == len(words)
        assert set(filter(nfa.accepts, itertools.product("abc", repeat=min(size, 3)))) == set(
            runs(nfa, min(size, 3))
        )


def test_sampling_runs_instead_of_words_would_be_caught():
    nfa = random_nfa(2)
    words = runs(nfa, 4)
    assert not is_uniform(random.Random(0).choices(words, k=30 * len(set(words))), set(words))


def test_the_empty_word():
    assert NFA([], [0], [0]).sample(0, 2) == [(), ()]
    assert NFA([], [0], [0]).count(1).value == 0
    assert NFA([(0, "a", 1)], [0], [1]).count(0).value == 0
    assert NFA([], [], []).sample(3, 2) == []


def test_an_unambiguous_automaton_is_exact_though_both_its_determinisations_are_huge():
    # Words with an a exactly 40 from the start, after one with an a exactly 40 from the end.
    rows = [("in", a, "in") for a in "ab"] + [("in", "a", 1), (40, "#", 41), (80, "a", "out")]
    rows += [(i, a, i + 1) for i in [*range(1, 40), *range(41, 80)] for a in "ab"]
    rows += [("out", a, "out") for a in "ab"]
    estimate = NFA(rows, ["in"], ["out"]).count(150, timeout=20)
    assert estimate.exact
    assert estimate.value == 70 * 2**147


def test_a_small_automaton_is_exact_on_long_words():
    rows = [(state, a, state) for state in "pq" for a in "ab"] + [("p", "a", "q")]
    assert NFA(rows, ["p"], ["q"]).count(1000).value == 2**1000 - 1


@pytest.mark.parametrize("method", ["walk", "fpras"])
def test_words_that_hold_an_a(method):
    rows = [(state, a, state) for state in "pq" for a in "ab"] + [("p", "a", "q")]
    assert_count(NFA(rows, ["p"], ["q"]).count(70, method=method, epsilon=0.2, seed=1), 2**70 - 1)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"\(source, symbol, target\), not \(0, 1\)"):
        NFA([(0, 1)], [0], [1])
    with pytest.raises(TypeError, match="initial must be a collection"):
        NFA([], "q0", [])
    nfa = NFA([(0, "a", 0)], [0], [0])
    with pytest.raises(ValueError, match="size must be an integer of 0 or more"):
        nfa.count(-1)
    with pytest.raises(ValueError, match="method must be one of"):
        nfa.count(1, method="partition")
    with pytest.raises(LimitError, match="letters needs about"):
        nfa.count(10**12)
