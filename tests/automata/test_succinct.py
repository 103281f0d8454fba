import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest

from cqest import CqestWarning, UnsupportedError
from cqest.automata import Cube, Range, SuccinctNFA
from cqest.automata.succinct import nfa as succinct_nfa
from cqest.automata.succinct import problem
from cqest.automata.succinct.classes import split_alphabet
from cqest.counting.race.steered import SteeredWalk
from cqest.runtime.control import Control
from tests.automata.checks import METHODS, assert_count, assert_matches


class Multiples:
    """A user's own set: the multiples of `step` below `stop`."""

    def __init__(self, step, stop):
        self.step, self.stop, self.size = step, stop, -(-stop // step)

    def __contains__(self, letter):
        return 0 <= letter < self.stop and letter % self.step == 0

    def sample(self, rng):
        return rng.randrange(0, self.stop, self.step)


def random_set(kind, rng):
    kind = rng.choice(["range", "cube"]) if kind == "mixed" else kind
    if kind == "range":
        return Range(*sorted(rng.sample(range(5), 2)))
    if kind == "own":
        return Multiples(rng.randint(1, 3), rng.randint(1, 4))
    return Cube("".join(rng.choices("01--", k=rng.randint(1, 2))))


def random_automaton(kind, seed):
    rng = random.Random(seed)
    rows = [(rng.randrange(3), random_set(kind, rng), rng.randrange(3)) for _ in range(8)]
    return SuccinctNFA(rows, [0, 1], [1, 2])


def words_of(nfa, size):
    paths = {(state, ()) for state in nfa.initial}
    for _ in range(size):
        steps = [(s, a, t) for s, letters, t in nfa.transitions for a in range(4) if a in letters]
        paths = {(t, (*word, a)) for state, word in paths for s, a, t in steps if s == state}
    return {word for state, word in paths if state in nfa.final}


def holds_one_of(letters, alphabet):
    """The words with a letter from one of `letters`: a run for each such letter and set."""
    rows = [("p", alphabet, "p"), ("q", alphabet, "q")] + [("p", some, "q") for some in letters]
    return SuccinctNFA(rows, ["p"], ["q"])


@pytest.fixture
def never_written_out(monkeypatch):
    monkeypatch.setattr(succinct_nfa, "_MOST_WRITTEN_OUT", -1)


@pytest.mark.parametrize("kind", ["range", "cube", "mixed", "own", "unsplit cube"])
@pytest.mark.parametrize("seed", range(2))
def test_every_method_matches_brute_force(kind, seed, never_written_out, monkeypatch):
    if kind == "unsplit cube":
        monkeypatch.setattr(problem, "_SPLIT_BUDGET", 0)
    nfa = random_automaton(kind, seed)
    words = words_of(nfa, 3)
    assert set(filter(nfa.accepts, itertools.product(range(5), repeat=3))) == words
    assert_matches(nfa, (3,), words, seed, ("auto", "walk", "fpras") if kind == "own" else METHODS)


@pytest.mark.parametrize("kind", ["mixed", "own"])
def test_small_sets_are_written_out_and_so_exact(kind):
    for seed, size in itertools.product(range(8), range(4)):
        nfa = random_automaton(kind, seed)
        assert nfa.count(size, method="exact").value == len(words_of(nfa, size))


def test_exact_counts_by_classes(never_written_out):
    for kind, seed, size in itertools.product(["range", "mixed"], range(20), range(5)):
        nfa = random_automaton(kind, seed)
        assert nfa.count(size, method="exact").value == len(words_of(nfa, size))


def test_classes_list_each_letter_once():
    rng = random.Random(0)
    for _ in range(30):
        sets = [Cube("".join(rng.choices("01--", k=rng.randint(0, 6)))) for _ in range(3)]
        sets += [Range(*sorted(rng.sample(range(70), 2))) for _ in range(2)]
        classes = split_alphabet(sets, math.inf, Control())
        found = [(classes.letter(c, r), c) for c, size in enumerate(classes.sizes) for r in range(size)]
        assert sorted(a for a, _ in found) == [a for a in range(70) if any(a in s for s in sets)]
        assert all(classes.members[c].tolist() == [a in s for s in sets] for a, c in found)


@pytest.mark.parametrize("kind", ["range", "own"])
def test_sketches_are_unbiased_and_within_the_variance_bound(kind, never_written_out):
    nfa = random_automaton(kind, 3)
    sketcher = nfa._reduce(4, Control(), False).problem.sketcher(math.inf)
    rng = np.random.default_rng(0)
    ratios = np.exp([sketcher.run(1, rng).log_count for _ in range(400)]) / len(words_of(nfa, 4))
    assert ratios.std() > 0.01
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20
    assert (ratios**2).mean() < 2**sketcher.nodes


@pytest.mark.parametrize("kind", ["range", "own"])
def test_steered_trials_and_audits_add_up_to_the_count(kind, never_written_out):
    nfa, rng = random_automaton(kind, 3), np.random.default_rng(0)
    sketcher = nfa._reduce(4, Control(), False).problem.sketcher(math.inf)
    for alpha in (0.3, 5):
        walk = SteeredWalk(sketcher.freeze(alpha, True, rng, math.inf), sketcher.nodes)
        walk.log_bound = math.log(
            0.9 * len(words_of(nfa, 4))
        )  # Many weights then pass B, so that the replays matter.
        weights = walk.run(4000, rng, False).weights
        missed = np.array([walk.missed(walk.sketch.audit(100, 100, rng)) for _ in range(25)])
        error = 4 * math.hypot(weights.std() / math.sqrt(4000), missed.std() / 5)
        assert missed.mean() > 2 * error
        assert abs(weights.mean() + missed.mean() - len(words_of(nfa, 4)) / math.exp(walk.log_bound)) < error


@pytest.mark.parametrize("method", METHODS)
def test_an_alphabet_of_100_bits(method):
    nfa = holds_one_of([Cube("1-" + "-" * 98), Cube("-1" + "-" * 98)], Range(0, 2**100))
    estimate = nfa.count(12, method=method, epsilon=0.2, seed=1)
    assert_count(estimate, 2**1200 - 2 ** (98 * 12))
    assert estimate.exact == (method != "walk")
    words = nfa.sample(12, 20, method=method, seed=1)
    assert len(set(words)) == 20
    assert all(map(nfa.accepts, words))


@pytest.mark.parametrize("method", ["auto", "fpras"])
def test_cubes_that_overlap_in_too_many_ways_to_list(method):
    cubes = [Cube("---" * i + "111" + "---" * (29 - i)) for i in range(30)]
    nfa = holds_one_of(cubes, Cube("-" * 90))
    assert_count(nfa.count(2, method=method, epsilon=0.2, seed=1), 8**60 - 7**60)
    assert all(map(nfa.accepts, nfa.sample(2, 10, method=method, seed=1)))


@pytest.mark.parametrize("method", ["walk", "fpras"])
def test_states_whose_counts_differ_by_more_than_a_float_holds(method):
    one, many = Range(0, 1), Range(1, 2**2000)
    nfa = SuccinctNFA([(0, one, 1), (1, many, 3), (0, many, 2), (2, one, 3), (2, one, 4)], [0], [3, 4])
    assert_count(nfa.count(2, method=method, epsilon=0.2, seed=1), 2 * (2**2000 - 1))
    assert (
        min(Counter(word.index(0) for word in nfa.sample(2, 200, method=method, seed=1))[i] for i in (0, 1))
        > 65
    )


def test_auto_turns_to_sketches_where_words_have_very_many_runs():
    sets = [Multiples(step, 30**20) for step in (2, 3, 5)]
    nfa = SuccinctNFA([(s, letters, t) for s in range(2) for t in range(2) for letters in sets], [0], [0])
    estimate = nfa.count(10, epsilon=0.4, seed=1)
    assert_count(estimate, (22 * 30**19) ** 10)
    assert estimate.method == "fpras"


def test_own_sets_have_no_exact_count():
    nfa = holds_one_of([Multiples(2, 10**30), Multiples(3, 10**30)], Multiples(1, 10**30))
    with pytest.raises(UnsupportedError, match="known only by sampling"):
        nfa.count(3, method="exact")
    assert nfa.count(0).value == 0
    assert nfa.sample(3, 5, seed=2) == nfa.sample(3, 5, seed=2)


def overstated(error):
    letters = Multiples(1, 10**9)
    letters.size, letters.error = int(10**9 * (1 + error)), error
    return SuccinctNFA([(0, letters, 0)], [0], [0])


@pytest.mark.parametrize("method", ["walk", "fpras"])
def test_estimated_sizes_widen_the_interval(method):
    estimate = overstated(0.005).count(4, method=method, epsilon=0.2, seed=1)
    assert_count(estimate, 10**36)
    assert estimate.epsilon == 0.2
    with pytest.warns(CqestWarning, match="wider than epsilon"):
        estimate = overstated(0.2).count(4, method=method, epsilon=0.2, seed=1)
    assert estimate.low <= 10**36 <= estimate.high
    assert not estimate.converged
    with pytest.warns(CqestWarning, match="almost uniform"):
        overstated(0.01).sample(2, 3, method=method)


def test_bad_sets():
    with pytest.raises(TypeError, match="must be a Range, a Cube"):
        SuccinctNFA([(0, "a", 1)], [0], [1])
    with pytest.raises(ValueError, match="string of 0, 1 and -"):
        Cube("1x0")
    with pytest.raises(ValueError, match="stop must be at least"):
        Range(3, 2)
    for claimed in (3, 5):
        liar = Multiples(1, 4)
        liar.size = claimed
        with pytest.raises(ValueError, match="samples hold 4 different letters"):
            SuccinctNFA([(0, liar, 1)], [0], [1]).count(1)
    stray = Multiples(2, 10**9)
    stray.sample = lambda rng: 1
    with pytest.raises(ValueError, match="does not contain"):
        SuccinctNFA([(0, stray, 1)], [0], [1]).count(1)
    assert SuccinctNFA([(0, Range(2, 2), 1)], [0], [1]).count(1).value == 0
