import itertools
import random
from functools import cache

import pytest

from cqest import LimitError
from cqest.automata import PartitionSizes, TreeAutomaton
from cqest.automata.partition.partial_trees import END, START, extensions, is_complete, main_path_nfa
from cqest.automata.partition.runs import unroll
from cqest.automata.partition.trees import TreeCounter
from cqest.automata.partition.unrolling import from_binary
from cqest.automata.partition.words import WordCounter
from cqest.runtime.control import Control
from tests.automata.checks import assert_count, is_uniform

BINARY = [("a", 0), ("b", 0), ("f", 2)]
RANKED = [("a", 0), ("b", 0), ("f", 1), ("f", 2), ("g", 3)]


def random_rules(symbols, seed):
    rng = random.Random(seed)
    rules = [
        (s, a, below) for s in range(3) for a, k in symbols for below in itertools.product(range(3), repeat=k)
    ]
    return [rule for rule in rules if rng.random() < 0.55 / max(1, len(rule[2])) ** 1.5]


def trees_of(rules, initial, size):
    @cache
    def trees(state, size):
        return {
            (a, forest) for s, a, below in rules if s == state and size for forest in forests(below, size - 1)
        }

    def forests(states, size):
        if not states:
            return [()] if size == 0 else []
        return [
            (t, *rest)
            for n in range(1, size + 1)
            for t in trees(states[0], n)
            for rest in forests(states[1:], size - n)
        ]

    return set().union(*(trees(state, size) for state in initial))


def language(automaton, state):
    return {
        (step.symbol, subtrees)
        for step in automaton.transitions.get(state, [])
        for subtrees in itertools.product(*(language(automaton, child) for child in step.children))
    }


def words_of(automaton, layers, last=END):
    paths = {(START, ())}
    for layer in layers:
        steps = [(edge, tree) for edge in layer for tree in language(automaton, edge.label)]
        paths = {(e.target, (*word, tree)) for state, word in paths for e, tree in steps if e.source == state}
    return {word for state, word in paths if state == last}


def completes(tree, partial):
    if isinstance(partial, int):
        return size_of(tree) == partial
    return (
        tree[0] == partial[0] and len(tree[1]) == len(partial[1]) and all(map(completes, tree[1], partial[1]))
    )


def size_of(tree):
    return 1 + sum(map(size_of, tree[1]))


def test_unrolling_and_the_binary_encoding_keep_the_trees():
    for symbols, seed, size in itertools.product([BINARY, RANKED], range(10), range(6)):
        rules = random_rules(symbols, seed)
        automaton = unroll(rules, [0, 1], size, Control())
        encoded = language(automaton, automaton.root)
        assert set(map(from_binary, encoded)) == trees_of(rules, [0, 1], size)
        assert len(encoded) == len(trees_of(rules, [0, 1], size))


@pytest.mark.parametrize("seed", [1, 5, 8, 12])
def test_the_main_path_nfa_has_a_word_for_each_completion(seed):
    automaton = unroll(random_rules(BINARY, seed), [0, 1], 7, Control())
    trees = language(automaton, automaton.root)
    partials = [7]
    for partial in partials:
        if not is_complete(partial):
            words = words_of(automaton, main_path_nfa(automaton, automaton.root, partial))
            assert len(words) == sum(completes(tree, partial) for tree in trees)
            partials += extensions(partial, automaton.symbols) if words else []
    assert len(partials) > 50


def test_algorithm_3_counts_and_samples_words():
    automaton = unroll(random_rules(BINARY, 12), [0, 1], 7, Control())
    layers = main_path_nfa(automaton, automaton.root, ("f", (3, ("f", (1, 1)))))
    sizes, rng = PartitionSizes(trees=3000, words=1000, rejections=3000), random.Random(0)
    counter = WordCounter(layers, TreeCounter(automaton, sizes, rng, Control()), sizes, rng, Control())
    words = words_of(automaton, layers)
    assert len(words) > 4
    assert counter.count() == pytest.approx(len(words), rel=0.1)
    assert is_uniform(counter.sketch(END), words)


@pytest.mark.parametrize(("symbols", "size"), [(BINARY, 7), (RANKED, 4)])
@pytest.mark.parametrize("seed", [1, 3, 8])
def test_counts_and_samples_match_brute_force(symbols, size, seed):
    rules = random_rules(symbols, seed)
    automaton, trees = TreeAutomaton(rules, [0, 1]), trees_of(rules, [0, 1], size)
    estimate = automaton.count(size, method="partition", epsilon=0.15, delta=0.01, seed=seed)
    assert_count(estimate, len(trees))
    assert (estimate.method, estimate.bounds, estimate.exact) == ("partition", "empirical", False)
    assert is_uniform(automaton.sample(size, 30 * len(trees), method="partition", seed=seed), trees)


def test_the_rejection_step_is_what_makes_samples_uniform(monkeypatch):
    rules = random_rules(BINARY, 1)
    automaton, trees = TreeAutomaton(rules, [0, 1]), trees_of(rules, [0, 1], 5)
    options = {"method": "partition", "seed": 0, "sizes": PartitionSizes(trees=8, words=8)}
    assert is_uniform(automaton.sample(5, 300 * len(trees), **options), trees)
    real = TreeCounter._estimate
    monkeypatch.setattr(TreeCounter, "_estimate", lambda self, s: real(self, s) / (1e6 if s.size == 5 else 1))
    assert not is_uniform(automaton.sample(5, 300 * len(trees), **options), trees)


def test_empty_languages_and_bad_arguments():
    automaton = TreeAutomaton([(0, "a", ()), (0, "f", (0, 0))], [0])
    for size in (0, 4):
        assert automaton.count(size, method="partition").high == 0
        assert automaton.sample(size, 3, method="partition") == []
    assert automaton.count(9, method="partition").value == 14
    with pytest.raises(ValueError, match="sizes is for method='partition'"):
        automaton.count(3, sizes=PartitionSizes())
    with pytest.raises(ValueError, match="cannot give"):
        automaton.count(3, method="partition", epsilon=0)
    with pytest.raises(ValueError, match="replace must be True"):
        automaton.sample(3, 1, method="partition", replace=False)
    with pytest.raises(ValueError, match="trees must be an integer of 1 or more"):
        PartitionSizes(trees=0)
    with pytest.raises(LimitError, match="up to 40 nodes"):
        automaton.count(1001, method="partition")
    with pytest.raises(LimitError, match="no result within"):
        automaton.sample(39, 10**9, method="partition", timeout=0.05)
