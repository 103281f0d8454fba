"""Partial trees, and the succinct NFA of their main path.

A partial tree is a hole, written as the size of the subtree that will fill it, or `(symbol, children)`.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from cqest.automata.partition.unrolling import State, Unrolled, splits

Partial = Any
Path = tuple[int, ...]

START, END = State(-1, 0), State(-2, 0)


class Edge(NamedTuple):
    """A transition of the succinct NFA. It reads any tree that the tree automaton accepts from `label`."""

    source: State
    label: State
    target: State


def holes(tree: Partial, path: Path = ()) -> Iterator[tuple[int, Path]]:
    """Each hole's size and place."""
    if isinstance(tree, int):
        yield tree, path
    else:
        for index, child in enumerate(tree[1]):
            yield from holes(child, (*path, index))


def is_complete(tree: Partial) -> bool:
    return next(holes(tree), None) is None


def full_size(tree: Partial) -> int:
    return tree if isinstance(tree, int) else 1 + sum(map(full_size, tree[1]))


def extensions(tree: Partial, symbols: Sequence[Hashable]) -> list[Partial]:
    """The immediate extensions over the smallest hole. Their completions partition those of the tree."""
    size, path = min(holes(tree))
    return [_fill(tree, path, (symbol, sizes)) for symbol in symbols for sizes in splits(size)]


def _fill(tree: Partial, path: Path, filling: Partial) -> Partial:
    if not path:
        return filling
    symbol, children = tree
    return symbol, tuple(_fill(c, path[1:], filling) if i == path[0] else c for i, c in enumerate(children))


def main_path_nfa(automaton: Unrolled, state: State, tree: Partial) -> tuple[tuple[Edge, ...], ...]:
    """An NFA with a layer for each hole, top first, whose words are the ways to complete the tree.

    The smallest hole is always filled first, so all holes hang off one path: where both children of a node
    are incomplete, one of them is a hole. Between two holes the tree is fixed, and `runs` follows it, as
    pairs of the NFA's last state and the tree automaton's present one. The tree has at least one hole.
    """
    layers = []
    runs = {(START, state)}
    while not isinstance(tree, int):
        symbol, children = tree
        aside = min((0, 1), key=lambda i: (not is_complete(children[i]), not isinstance(children[i], int)))
        steps = {
            (source, transition.children[aside], transition.children[1 - aside])
            for source, here in runs
            for transition in automaton.transitions[here]
            if transition.symbol == symbol and transition.children[0].size == full_size(children[0])
        }
        if is_complete(children[aside]):
            runs = {(source, on) for source, off, on in steps if automaton.accepts(off, children[aside])}
        else:
            layers.append(tuple(Edge(*step) for step in sorted(steps)))
            runs = {(on, on) for _, _, on in steps}
        tree = children[1 - aside]
    return (*layers, tuple(Edge(source, here, END) for source, here in sorted(runs)))
