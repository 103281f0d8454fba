"""Hypergraphs on bit masks, and the counted work that bounds every search over them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence

Cover = tuple[int, ...]
"""Edge numbers."""

Strategy = dict[int, Cover]
"""A decomposition in normal form: the cover of the node that each component gets.

A component is a connected set of vertices that no bag above holds, and its border is the vertices next to
it. Its node's bag is every vertex of the cover that lies in the component or its border. The cover must hold
the whole border and some of the component; what the bag leaves falls into the components of the children.
Any such tree meets all four conditions, and every width that is possible is possible in this form (Gottlob,
Leone and Scarcello, "Hypertree Decompositions and Tractable Queries", 2002).
"""


class OutOfWork(Exception):
    """A budget is spent."""


class Budget:
    """Steps left, each about a microsecond. Steps, unlike seconds, are the same in every run."""

    def __init__(self, steps: int) -> None:
        self.steps = steps

    def spend(self, steps: int) -> None:
        self.steps -= steps
        if self.steps < 0:
            raise OutOfWork


def bits(mask: int) -> Iterator[int]:
    """The positions of the set bits, lowest first."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


class Hypergraph:
    """`edges[e]` and `neighbours[v]` are sets of vertices; `incident[v]` lists the edges that hold v."""

    def __init__(self, edges: Sequence[int]) -> None:
        self.edges = edges
        self.vertices = 0
        for edge in edges:
            self.vertices |= edge
        self.neighbours = [0] * self.vertices.bit_length()
        self.incident: list[list[int]] = [[] for _ in self.neighbours]
        seen = set()
        for number, edge in enumerate(edges):
            if edge not in seen:  # A second copy of an edge adds nothing.
                seen.add(edge)
                for vertex in bits(edge):
                    self.neighbours[vertex] |= edge
                    self.incident[vertex].append(number)

    def restricted(self, vertices: int) -> Hypergraph:
        """What each edge holds of `vertices`, under the same numbers. Its width is no greater."""
        return Hypergraph([edge & vertices for edge in self.edges])

    def union(self, cover: Cover) -> int:
        vertices = 0
        for edge in cover:
            vertices |= self.edges[edge]
        return vertices

    def components(self, vertices: int) -> list[tuple[int, int]]:
        """The connected parts of `vertices`, each with its border."""
        neighbours = self.neighbours
        parts = []
        while vertices:
            unseen = vertices
            frontier = vertices & -vertices
            reached = 0
            while frontier:
                vertex = frontier.bit_length() - 1
                reached |= neighbours[vertex]
                unseen ^= 1 << vertex
                frontier = reached & unseen
            component = vertices ^ unseen
            parts.append((component, reached ^ component))
            vertices = unseen
        return parts


def number_variables(edges: Iterable[Iterable[Hashable]]) -> tuple[Hypergraph, list[Hashable]]:
    """The hypergraph of `edges`, and the variable that each vertex stands for.

    Variables are ordered by the edges that hold them, so the order within an edge (a set's varies from
    process to process) never changes a result.
    """
    holders: dict[Hashable, list[int]] = {}
    masks: list[int] = []
    for number, edge in enumerate(edges):
        masks.append(0)
        for variable in set(edge):
            holders.setdefault(variable, []).append(number)
    variables = sorted(holders, key=holders.__getitem__)
    for vertex, variable in enumerate(variables):
        for number in holders[variable]:
            masks[number] |= 1 << vertex
    return Hypergraph(masks), variables
