import os
import random
import subprocess
import sys
from functools import cache
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.validator import violations
from cqest import LimitError
from cqest.hypertree import Decomposition, Node, decompose
from cqest.hypertree.search import least_width

TRIANGLE = {"R": ["x", "y"], "S": ["y", "z"], "T": ["z", "x"]}


def named(edges):
    return {f"e{number}": list(edge) for number, edge in enumerate(edges)}


def clique(size):
    return named(combinations(range(size), 2))


def cycle(length):
    return named((vertex, (vertex + 1) % length) for vertex in range(length))


def grid(side):
    rows = [((i, j), (i, j + 1)) for i in range(side) for j in range(side - 1)]
    return named(rows + [(a[::-1], b[::-1]) for a, b in rows])


def adler():
    """Adler's example, whose hypertree width is 3 although its generalised width is 2."""
    return named([(1, 2, 9), (2, 3, 10), (3, 4), (4, 5, 9), (5, 6, 10), (6, 7, 9), (7, 8, 10), (8, 1)])


def marshals_needed(edges):
    """The hypertree width by its game: the fewest marshals who catch a robber and never yield ground."""
    sets = [frozenset(edge) for edge in edges.values()]

    def reach(start, blocked):
        reached = {start}
        while more := {v for edge in sets if edge & reached for v in edge} - blocked - reached:
            reached |= more
        return frozenset(reached)

    @cache
    def wins(marshals, held, robber):
        for count in range(1, marshals + 1):
            for move in combinations(sets, count):
                after = frozenset().union(*move)
                in_passing = frozenset().union(*(reach(v, held & after) for v in robber))
                if after & robber and in_passing - after <= robber and in_passing <= robber:
                    escapes = {reach(v, after) for v in robber - after}
                    if all(wins(marshals, after, escape) for escape in escapes):
                        return True
        return False

    everything = frozenset().union(*sets)
    return next(k for k in range(1, len(sets) + 1) if wins(k, frozenset(), everything))


def random_hypergraph(rng):
    vertices = rng.randint(4, 9)
    sizes = rng.choice([(2,), (2, 2, 3), (1, 2, 3, 4)])
    return named(rng.sample(range(vertices), rng.choice(sizes)) for _ in range(rng.randint(3, 13)))


def test_width_equals_that_of_the_marshals_game():
    rng = random.Random(1)
    widths = set()
    for edges in [adler(), *(random_hypergraph(rng) for _ in range(150))]:
        result = decompose(edges)
        assert violations(edges, result) == []
        assert (result.width, result.optimal) == (marshals_needed(edges), True), edges
        widths.add(result.width)
    assert widths >= {1, 2, 3}


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(st.integers(0, 13), max_size=4), max_size=25), st.sampled_from([0, 300, 5000]))
def test_any_budget_gives_a_valid_tree_and_an_honest_claim(edge_lists, budget):
    edges = named(edge_lists)
    result, best = least_width(edges, budget), decompose(edges)
    assert violations(edges, result) == violations(edges, best) == []
    assert best.optimal
    assert result.width == best.width if result.optimal else result.width >= best.width


@pytest.mark.parametrize("size", [2, 3, 4, 5, 8, 9, 30])
def test_a_clique_needs_half_its_vertices(size):
    result = decompose(clique(size))
    assert (result.width, result.optimal) == ((size + 1) // 2, True)
    assert violations(clique(size), result) == []


def test_edges_inside_other_edges_can_lower_the_width():
    edges = adler()
    assert decompose(edges).width == 3
    parts = named(part for edge in edges.values() for size in (1, 2, 3) for part in combinations(edge, size))
    assert decompose(parts).width == 2
    assert violations(parts, decompose(parts)) == []


@pytest.mark.parametrize(("edges", "width"), [(cycle(1200), 2), (named((v, v + 1) for v in range(3000)), 1)])
def test_deep_trees_need_no_recursion(edges, width):
    result = decompose(edges)
    assert (result.width, result.optimal) == (width, True)
    assert violations(edges, result) == []
    assert repr(result).startswith("Decomposition(")
    assert len(str(result).splitlines()) == 1 + len(list(result.nodes()))


def test_past_the_budget_the_heuristic_is_close_and_says_so():
    result = least_width(grid(12), 1_500_000)
    assert violations(grid(12), result) == []
    assert not result.optimal
    assert result.width <= 9  # A sweep along the rows takes 7.


def test_names_may_be_any_hashable():
    edges = {None: [1, "1"], (0, 1): iter(["1", None]), 2.5: {None, 1}}
    result = decompose(edges)
    assert result.width == 2
    assert violations({None: [1, "1"], (0, 1): ["1", None], 2.5: [None, 1]}, result) == []


def test_an_acyclic_hypergraph_gets_a_node_for_each_edge():
    edges = {"R": ["x", "y", "x"], "S": ["y"], "T": [], "U": ["z"], "V": ["y", "x"]}
    result = decompose(edges)
    assert violations(edges, result) == []
    assert sorted(node.cover for node in result.nodes()) == [(name,) for name in edges]


def test_no_edges_have_width_zero():
    assert (decompose({}).width, decompose({}).optimal) == (0, True)


def test_the_tree_is_the_same_in_every_process():
    script = (
        "from cqest.hypertree.search import least_width; import random; r = random.Random(0);"
        "print(least_width({e: set(r.sample('abcdefghijklmnop', 3)) for e in range(25)}, 5000))"
    )
    trees = {
        subprocess.check_output([sys.executable, "-c", script], env={**os.environ, "PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(trees) == 1


def test_max_width():
    assert decompose(TRIANGLE, max_width=2).width == decompose(TRIANGLE, 9).width == 2
    with pytest.raises(LimitError, match="max_width=1 is too small: the least width is 2"):
        decompose(TRIANGLE, max_width=1)
    with pytest.raises(LimitError, match="max_width=2 is too small"):
        decompose(adler(), max_width=2)
    with pytest.raises(LimitError, match="work budget ran out"):
        least_width(grid(12), 1000, max_width=4)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ((TRIANGLE, 0), ValueError),
        ((TRIANGLE, 2.0), TypeError),
        ((TRIANGLE, True), TypeError),
        (([["x", "y"]],), TypeError),
        (({"R": "src"},), TypeError),
        (({"R": 3},), TypeError),
        (({"R": [["x"]]},), TypeError),
    ],
)
def test_bad_arguments(arguments, error):
    with pytest.raises(error):
        decompose(*arguments)


def tree(bag, cover, *children):
    return Node(frozenset(bag), tuple(cover), children)


@pytest.mark.parametrize(
    ("root", "condition"),
    [
        (tree("xy", "RS", tree("yz", "S")), 1),
        (tree("xyz", "RS", tree("y", "R", tree("xy", "R"))), 2),
        (tree("xyz", "RS", tree("xyz", "R")), 3),
        (tree("x", "R", tree("xyz", "RS")), 4),
    ],
)
def test_the_validator_catches_each_condition(root, condition):
    assert violations(TRIANGLE, Decomposition(2, True, root))[0].startswith(f"condition {condition}")
