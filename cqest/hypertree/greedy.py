"""A decomposition in polynomial time, of small but not always least width."""

from __future__ import annotations

import heapq
from random import Random

from cqest.hypertree.hypergraph import Cover, Hypergraph, Strategy, bits


def greedy_strategy(graph: Hypergraph, random: Random | None = None) -> tuple[Strategy, int]:
    """Follow a minimum-degree elimination order from its end, covering each bag greedily.

    `random` breaks ties, so that repeated calls differ. Also returns the steps that it took.
    """
    rank = _elimination_ranks(graph, random)
    strategy: Strategy = {}
    steps = 8 * len(rank)
    stack: list[tuple[int, int, Cover]] = [(*part, ()) for part in graph.components(graph.vertices)]
    while stack:
        component, border, above = stack.pop()
        needed = border | 1 << max(bits(component), key=rank.__getitem__)
        nearby = list(dict.fromkeys(edge for vertex in bits(needed) for edge in graph.incident[vertex]))
        if random:
            random.shuffle(nearby)
        cover = _greedy_cover(graph, needed, component, nearby)
        # The parent's cover holds the border too, and now and then in fewer edges than a fresh start.
        entering = next(edge for edge in cover if graph.edges[edge] & needed & component)
        inherited = _without_spares(graph, needed, [entering, *above])
        strategy[component] = cover = min(cover, inherited, key=len)
        stack.extend((*part, cover) for part in graph.components(component & ~graph.union(cover)))
        steps += 10 + component.bit_count() + len(nearby) * (1 + len(cover)) // 2
    return strategy, steps


def _elimination_ranks(graph: Hypergraph, random: Random | None) -> dict[int, int]:
    neighbours = list(graph.neighbours)

    def entry(vertex: int) -> tuple[int, float, int]:
        return neighbours[vertex].bit_count(), random.random() if random else 0.0, vertex

    heap = sorted(map(entry, bits(graph.vertices)))
    rank: dict[int, int] = {}
    while heap:
        degree, _, vertex = heapq.heappop(heap)
        if vertex in rank or degree != neighbours[vertex].bit_count():
            continue
        rank[vertex] = len(rank)
        for other in bits(neighbours[vertex] ^ 1 << vertex):
            neighbours[other] = (neighbours[other] | neighbours[vertex]) ^ 1 << vertex
            heapq.heappush(heap, entry(other))
    return rank


def _greedy_cover(graph: Hypergraph, needed: int, component: int, nearby: list[int]) -> Cover:
    edges = graph.edges
    # Whatever else an edge holds of the component is forced into the bag, and widens the borders below.
    extra = component & ~needed
    nearby = sorted(nearby, key=lambda edge: (edges[edge] & extra).bit_count())
    cover = []
    missing = needed
    while missing:
        gains = [(edges[edge] & missing).bit_count() for edge in nearby]
        cover.append(nearby[gains.index(max(gains))])
        missing &= ~edges[cover[-1]]
        nearby = [edge for edge in nearby if edges[edge] & missing]
    return _without_spares(graph, needed, cover)


def _without_spares(graph: Hypergraph, needed: int, cover: list[int]) -> Cover:
    before = [0]
    for edge in cover:
        before.append(before[-1] | graph.edges[edge])
    kept = []
    for position in reversed(range(len(cover))):
        if graph.edges[cover[position]] & needed & ~before[position]:
            kept.append(cover[position])
            needed &= ~graph.edges[cover[position]]
    return tuple(kept)
