"""Random small automata, and their trees by brute force."""

from collections import Counter
from itertools import product

import numpy as np

from cqest.counting.automaton import Automaton, Node


def make_node(states, labels, rows, children=()):
    table = np.array(sorted(set(rows)), np.int32).reshape(-1, 2 + len(children))
    state, label, *below = (np.ascontiguousarray(column) for column in table.T)
    return Node(states, labels, state, label, tuple(children), tuple(below))


def random_automaton(seed, size=5, chain=False):
    rng = np.random.default_rng(seed)
    nodes, open_nodes = [], []
    for index in range(size):
        last = index == size - 1
        arity = len(open_nodes) if last or chain else rng.integers(0, min(3, len(open_nodes)) + 1)
        children = [open_nodes.pop() for _ in range(arity)]
        states, labels = 1 if last else int(rng.integers(1, 5)), int(rng.integers(1, 5))
        sizes = [states, labels, *(nodes[child].states for child in children)]
        rows = rng.integers(0, sizes, (rng.integers(3, 12), len(sizes)))
        nodes.append(make_node(states, labels, map(tuple, rows.tolist()), children))
        open_nodes.append(index)
    return Automaton(tuple(nodes))


def runs_by_tree(automaton):
    """The number of runs of each accepted tree, as a tuple of labels."""
    accepted = []
    for index, node in enumerate(automaton.nodes):
        by_state = [Counter() for _ in range(node.states)]
        for row in range(node.rows):
            below = [
                accepted[c][s[row]].items() for c, s in zip(node.children, node.child_states, strict=True)
            ]
            for parts in product(*below):
                tree = sum((labels for labels, _ in parts), ((index, int(node.label[row])),))
                by_state[node.state[row]][tree] += int(np.prod([runs for _, runs in parts]))
        accepted.append(by_state)
    return {tuple(label for _, label in sorted(tree)): runs for tree, runs in accepted[-1][0].items()}


def full_chain(length, labels, states):
    """Every word over `labels` letters, each with states ** (length - 1) runs."""
    rows = list(product(range(states), range(labels), range(states)))
    nodes = [make_node(states, labels, [row[:2] for row in rows])]
    nodes += [make_node(states, labels, rows, [index]) for index in range(length - 2)]
    nodes.append(make_node(1, labels, [row for row in rows if row[0] == 0], [length - 2]))
    return Automaton(tuple(nodes))
