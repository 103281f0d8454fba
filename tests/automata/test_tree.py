import itertools
import math
from functools import cache
from random import Random

import numpy as np
import pytest

from cqest import LimitError
from cqest.automata.tree import TreeAutomaton
from cqest.runtime.control import Control
from tests.automata.checks import assert_count, assert_matches, is_uniform
from tests.counting.fpras.moments import assert_moments, force_sampling

LETTERS = (("a", 0), ("b", 0), ("f", 1), ("f", 2), ("g", 3), ("h", 4))


@cache
def forests(trees, size):
    if not trees:
        return [()] if not size else []
    return [
        (tree, *rest)
        for first in range(1, size + 1)
        for rest in forests(trees - 1, size - first)
        for tree in all_trees(first)
    ]


@cache
def all_trees(size):
    return [(symbol, below) for symbol, arity in LETTERS for below in forests(arity, size - 1)]


def random_automaton(seed):
    random = Random(seed)
    transitions = [
        (state, symbol, below)
        for state in range(3)
        for symbol, arity in LETTERS
        for below in itertools.product(range(3), repeat=arity)
        if random.random() < 0.55 / 2.3**arity
    ]
    return TreeAutomaton(transitions, [0, 1])


def language(automaton, size):
    return [tree for tree in all_trees(size) if automaton.accepts(tree)]


def marks_apart(gap, size):
    """Binary trees over f and g in which some g has a g `gap` steps down its left spine, and their number."""
    rules = [("any", "a", ()), (0, "g", ("any", "any")), ("found", "g", (gap - 1, "any"))]
    for symbol in "fg":
        rules += [("any", symbol, ("any", "any")), *((k + 1, symbol, (k, "any")) for k in range(gap - 1))]
        rules += [("found", symbol, ("found", "any")), ("found", symbol, ("any", "found"))]

    def strand(length):
        return length + 1 if length < 2 else strand(length - 1) + strand(length - 2)

    @cache
    def hanging(trees, inner):
        if not trees:
            return int(inner == 0)
        return sum(without(k) * hanging(trees - 1, inner - k) for k in range(inner + 1))

    @cache
    def without(inner):
        return sum(
            math.prod(strand(len(range(i, spine, gap))) for i in range(gap)) * hanging(spine, inner - spine)
            for spine in range(inner + 1)
        )

    inner = size // 2
    return TreeAutomaton(rules, ["found"]), 2**inner * math.comb(2 * inner, inner) // (inner + 1) - without(
        inner
    )


@pytest.mark.parametrize(("seed", "size"), [(0, 5), (1, 5), (2, 4), (3, 6), (4, 1), (5, 2)])
def test_every_method_matches_brute_force(seed, size):
    automaton = random_automaton(seed)
    assert_matches(automaton, (size,), language(automaton, size), seed)


def test_exact_counts_match_brute_force():
    for seed, size in itertools.product(range(10, 25), range(7)):
        automaton = random_automaton(seed)
        assert automaton.count(size, method="exact").value == (len(language(automaton, size)) if size else 0)


@pytest.mark.parametrize("mode", ["draw", "thin"])
def test_sketches_by_span_keep_the_theorem(monkeypatch, mode):
    force_sampling(monkeypatch, mode)
    automaton = random_automaton(3)
    sketcher = automaton._reduce(6, Control(), False).problem.sketcher(math.inf)
    assert_moments(sketcher, len(language(automaton, 6)), alpha=2, runs=150)


def test_the_two_children_are_sketched_independently(monkeypatch):
    """Both children have the same size, and must agree. One sketch for both would count too many."""
    force_sampling(monkeypatch, "draw")
    rules = [("root", "f", (k, k)) for k in range(6)] + [(k, k, ("leaf",)) for k in range(6)]
    problem = TreeAutomaton([*rules, ("leaf", "a", ())], ["root"])._reduce(5, Control(), False).problem
    assert_moments(problem.sketcher(math.inf), 6, alpha=1, runs=250)


def test_sampled_sketches_draw_trees_almost_uniformly(monkeypatch):
    force_sampling(monkeypatch, "draw")
    automaton, rng = random_automaton(0), np.random.default_rng(0)
    reduction = automaton._reduce(5, Control(), True)
    sketcher = reduction.problem.sketcher(math.inf)
    sketches = [sketcher.run(2000, rng, True) for _ in range(20)]
    assert sketches[0].exact_count is None
    sample = reduction.decode(np.concatenate([sketch.draw(100, rng) for sketch in sketches]))
    assert is_uniform(sample, language(automaton, 5))


def test_an_ambiguous_language_of_known_size():
    automaton, truth = marks_apart(3, 21)
    assert automaton.count(21).value == truth
    automaton, truth = marks_apart(8, 27)
    estimate = automaton.count(27, method="fpras", epsilon=0.4, seed=1)
    assert_count(estimate, truth)
    assert not estimate.exact


def test_the_walk_tests_plain_trees_when_there_are_more_runs():
    rules = [(s, symbol, (t,)) for s in range(3) for t in range(3) for symbol in "ab"]
    rules += [(0, "end", ()), ("first", "a", (0,)), ("first", "a", (1,))]
    assert_count(TreeAutomaton(rules, ["first"]).count(900, method="walk", seed=0), 2**898)


def test_counts_pass_the_range_of_floats_and_deep_trees_need_no_recursion():
    automaton = TreeAutomaton([("q", "a", ("q",)), ("q", "b", ("q",)), ("q", "end", ())], ["q"])
    assert automaton.count(1500).value == 2**1499
    assert automaton.accepts(automaton.sample(1500, 1, seed=0)[0])


@pytest.mark.parametrize("method", ["auto", "exact", "walk", "fpras"])
def test_empty_languages(method):
    for automaton in TreeAutomaton([], []), TreeAutomaton([("q", "f", ("q", "q")), ("q", "a", ())], ["q"]):
        assert automaton.count(0, method=method).value == automaton.count(4, method=method).value == 0
        assert automaton.sample(4, 3, method=method) == []


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="child states"):
        TreeAutomaton([("q", "f", "qq")], ["q"])
    with pytest.raises(TypeError, match="hashable"):
        TreeAutomaton([("q", ["f"], ())], ["q"])
    with pytest.raises(ValueError, match="a tree must be"):
        random_automaton(0).accepts(("f", ("a",)))
    with pytest.raises(LimitError, match="MiB"):
        random_automaton(0).count(10**12)
