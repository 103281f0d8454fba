"""What is known of a hypergraph's width before any search: its cyclic core, and a lower bound."""

from __future__ import annotations

from collections import deque

from cqest.hypertree.hypergraph import Hypergraph, bits


def remove_ears(graph: Hypergraph) -> tuple[int, dict[int, int | None]]:
    """The GYO reduction: the vertices that survive it, and each removed edge's parent, in order of removal.

    An ear is an edge whose shared vertices all lie in one other edge, its parent; it has no parent if it
    shares none. No vertex survives exactly when the hypergraph is acyclic, and the parents are then a
    forest of join trees.
    """
    edges = list(graph.edges)
    holders: list[dict[int, None]] = [{} for _ in graph.incident]
    for number, edge in enumerate(edges):
        for vertex in bits(edge):
            holders[vertex][number] = None
    for vertex, held in enumerate(holders):
        if len(held) == 1:
            edges[next(iter(held))] ^= 1 << vertex
            held.clear()

    parents: dict[int, int | None] = {}
    waiting = deque(reversed(range(len(edges))))
    while waiting:
        ear = waiting.popleft()
        if ear in parents:
            continue
        shared = edges[ear]
        if not shared:
            parents[ear] = None
            continue
        rarest = min((holders[vertex] for vertex in bits(shared)), key=len)
        parent = next((other for other in rarest if other != ear and not shared & ~edges[other]), None)
        if parent is None:
            continue
        parents[ear] = parent
        for vertex in bits(shared):
            del holders[vertex][ear]
            if len(holders[vertex]) == 1:
                holders[vertex].clear()
                edges[parent] ^= 1 << vertex
                waiting.append(parent)
    return sum(1 << vertex for vertex, held in enumerate(holders) if held), parents


def without_twins(graph: Hypergraph, vertices: int) -> int:
    """One of each group of `vertices` that lie in the same edges: the others go wherever it goes."""
    return sum({tuple(graph.incident[vertex]): 1 << vertex for vertex in bits(vertices)}.values())


def clique_bound(graph: Hypergraph) -> int:
    """A lower bound on the width: vertices that are pairwise neighbours must share a bag."""
    clique, candidates = 0, graph.vertices
    while candidates:
        vertex = max(bits(candidates), key=lambda v: (graph.neighbours[v] & candidates).bit_count())
        clique |= 1 << vertex
        candidates &= graph.neighbours[vertex] & ~clique
    missing, width = clique.bit_count(), 0
    for share in sorted((part.bit_count() for part in {edge & clique for edge in graph.edges}), reverse=True):
        if missing <= 0:
            break
        missing -= share
        width += 1
    return width
