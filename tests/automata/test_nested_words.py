import itertools
import math
from functools import cache
from random import Random

import pytest

from cqest.automata.nested_words import NestedWordAutomaton
from cqest.automata.nested_words_as_trees import NestedWord
from tests.automata.checks import assert_matches


@cache
def matchings(start, stop):
    if start == stop:
        return [()]
    return matchings(start + 1, stop) + [
        ((start, end), *inside, *rest)
        for end in range(start + 1, stop)
        for inside in matchings(start + 1, end)
        for rest in matchings(end + 1, stop)
    ]


def all_words(size):
    return [NestedWord(w, m) for w in itertools.product("ab", repeat=size) for m in matchings(0, size)]


def has_run(automaton, word):
    """The paper's definition, on whole stacks."""
    calls, returns = {i for i, _ in word.matching}, {j for _, j in word.matching}
    now = {(state, ()) for state in automaton.initial}
    for i, letter in enumerate(word.letters):
        if i in calls:
            now = {(t, (*k, p)) for q, k in now for s, a, t, p in automaton.calls if (s, a) == (q, letter)}
        elif i in returns:
            now = {(t, k[:-1]) for q, k in now for *top, t in automaton.returns if top == [q, k[-1], letter]}
        else:
            now = {(t, k) for q, k in now for s, a, t in automaton.internals if (s, a) == (q, letter)}
    return any(state in automaton.final for state, _ in now)


def random_automaton(seed):
    random, states = Random(seed), range(3)

    def some(chance, *domains):
        return [row for row in itertools.product(*domains) if random.random() < chance]

    return NestedWordAutomaton(
        calls=some(0.15, states, "ab", states, "xy"),
        internals=some(0.2, states, "ab", states),
        returns=some(0.2, states, "xy", "ab", states),
        initial=[0, 1],
        final=random.sample(states, 2),
    )


def test_the_reduction_and_accepts_follow_the_definition():
    for seed, size in itertools.product(range(12), (0, 1, 2, 3, 5)):
        automaton = random_automaton(seed)
        expected = [word for word in all_words(size) if has_run(automaton, word)]
        assert [word for word in all_words(size) if automaton.accepts(word)] == expected
        assert sorted(automaton.sample(size, 1000, replace=False, method="exact")) == sorted(expected)


@pytest.mark.parametrize(("seed", "size"), [(0, 4), (1, 4), (2, 0)])
def test_every_method_matches_brute_force(seed, size):
    automaton = random_automaton(seed)
    assert_matches(automaton, (size,), [w for w in all_words(size) if has_run(automaton, w)], seed)


def test_brackets_are_counted_by_catalan_numbers():
    ambiguous = NestedWordAutomaton(
        calls=[(0, "(", 0, p) for p in "xy"], returns=[(0, p, ")", 0) for p in "xy"], initial=[0], final=[0]
    )
    assert ambiguous.count(80).value == math.comb(80, 40) // 41
    assert ambiguous.count(7).value == 0


@pytest.mark.parametrize(
    ("matching", "cause"),
    [
        ([(0, 2), (1, 3)], "cross"),
        ([(0, 1), (1, 2)], "shares a position"),
        ([(2, 1)], "call < return"),
        ([(0, 4)], "call < return"),
        ([(0,)], "must be a tuple"),
    ],
)
def test_a_faulty_matching_is_refused(matching, cause):
    with pytest.raises(ValueError, match=cause):
        random_automaton(0).accepts(("abab", matching))
