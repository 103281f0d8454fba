"""Join trees of acyclic hypergraphs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from functools import lru_cache


def join_tree(edges: Sequence[Collection[Hashable]], root: int = 0) -> dict[int, int | None] | None:
    """Each edge's parent, with parents listed before their children, or None if there is a cycle.

    A heaviest spanning tree is a join tree if any is (Bernstein and Goodman).

    >>> join_tree(["ab", "bc", "b"])
    {0: None, 1: 0, 2: 1}
    >>> join_tree(["ab", "bc", "ca"]) is None
    True
    """
    parents = _join_tree(tuple(map(frozenset, edges)), root)
    return None if parents is None else dict(parents)


@lru_cache(maxsize=256)  # Each stage of a call asks about the same query.
def _join_tree(sets: tuple[frozenset[Hashable], ...], root: int) -> dict[int, int | None] | None:
    parents = spanning_tree(sets, root)
    weight = sum(len(sets[child] & sets[parent]) for child, parent in parents.items() if parent is not None)
    return parents if weight == sum(map(len, sets)) - len(frozenset().union(*sets)) else None


def spanning_tree(edges: Sequence[Collection[Hashable]], root: int = 0) -> dict[int, int | None]:
    """Each edge's parent in a tree whose neighbours share as many vertices as can be.

    Ties go to the narrowest edge and the newest parent, which makes a chain where a star would also do.
    """
    sets = [frozenset(edge) for edge in edges]
    occurrences = Counter(vertex for edge in sets for vertex in edge)
    reach = [sum(occurrences[vertex] > 1 for vertex in edge) for edge in sets]
    parents: dict[int, int | None] = {root: None}
    best = {index: (0, 0, root) for index in range(len(sets)) if index != root}
    newest = root
    while best:
        for index, (shared, _, _) in best.items():
            overlap = len(sets[index] & sets[newest])
            if overlap >= shared:
                best[index] = (overlap, len(parents), newest)
        newest = max(best, key=lambda index: (best[index][:2], -reach[index]))
        _, _, parents[newest] = best.pop(newest)
    return parents
