"""Small automata for the sketch tests, and their languages by brute force."""

import itertools
import math

import numpy as np

from cqest.counting.automaton import Automaton, Node

# A lone root, a chain, a path rooted in its middle, binary and wide nodes, and a trunk above a fork.
PARENTS = [[], [1, 2, 3, 4], [1, 4, 3, 4], [2, 2, 5, 4, 5], [4, 4, 4, 4], [3, 3, 3, 5, 5], [2, 2, 3, 4]]


def node(states, labels, rows, children=()):
    table = np.array(sorted(set(rows)), np.int32).reshape(-1, 2 + len(children))
    columns = [np.ascontiguousarray(column) for column in table.T]
    return Node(states, labels, columns[0], columns[1], tuple(children), tuple(columns[2:]))


def random_automaton(rng, parents, states=3, labels=2, density=0.4):
    """`parents[i]` is the parent of node i, and the root comes after them."""
    nodes = []
    for index in range(len(parents) + 1):
        children = [child for child, parent in enumerate(parents) if parent == index]
        own = 1 if index == len(parents) else states
        every = itertools.product(range(own), range(labels), *[range(states)] * len(children))
        chance = density / states ** max(0, len(children) - 1) * (1 if children else 1.5)
        nodes.append(node(own, labels, [row for row in every if rng.random() < chance], children))
    return Automaton(tuple(nodes))


def chain(steps, first, last, states, labels):
    """Words read from the root down. Each step is a list of (state, label, next state)."""
    nodes = [node(states, labels, [(s, a) for s, a, target in steps[-1] if target in last])]
    for step in reversed(steps[1:-1]):
        nodes.append(node(states, labels, step, [len(nodes) - 1]))
    nodes.append(
        node(1, labels, [(0, a, target) for s, a, target in steps[0] if s in first], [len(nodes) - 1])
    )
    return Automaton(tuple(nodes))


def language(automaton):
    """The accepted trees, each as a tuple with one label for each node."""
    accepted = []
    for index, own in enumerate(automaton.nodes):
        trees = [set() for _ in range(own.states)]
        for state, label, *below in zip(own.state, own.label, *own.child_states, strict=True):
            options = [accepted[child][s] for child, s in zip(own.children, below, strict=True)]
            for subtrees in itertools.product(*options):
                trees[state].add(frozenset({(index, int(label))}).union(*subtrees))
        accepted.append(trees)
    return sorted(tuple(label for _, label in sorted(tree)) for tree in accepted[-1][0])


def marks_apart(gap, length):
    """Binary words with two 1s `gap` apart, and their number. There are 2**gap state sets."""
    before, after = gap, gap + 1
    step = [(s, a, s) for s in (before, after) for a in range(2)] + [(before, 1, 0), (gap - 1, 1, after)]
    step += [(s, a, s + 1) for s in range(gap - 1) for a in range(2)]
    strands = [1, 2]
    while len(strands) <= length:
        strands.append(strands[-1] + strands[-2])
    without = math.prod(strands[len(range(i, length, gap))] for i in range(gap))
    return chain([step] * length, {before}, {after}, gap + 2, 2), 2**length - without
