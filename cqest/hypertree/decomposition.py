"""A hypertree decomposition, as users and the planner see it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass


# Generated comparisons and reprs would recurse, and a tree can be thousands of nodes deep.
@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A node of a `Decomposition`.

    Attributes:
        bag: Its variables.
        cover: The names of edges that hold all of them between them.
        children: The nodes below it.

    Examples:
        >>> from cqest.hypertree import decompose
        >>> decompose("R(x, y)").root
        Node(bag={x, y}, cover=('R',), children=<0>)
    """

    bag: frozenset[Hashable]
    cover: tuple[Hashable, ...]
    children: tuple[Node, ...]

    def __repr__(self) -> str:
        return f"Node(bag={_braces(self.bag)}, cover={self.cover!r}, children=<{len(self.children)}>)"


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A hypertree decomposition, as `decompose` returns it. It prints as a tree, and meets four conditions:

    1. Each edge's variables lie together in some bag.
    2. The nodes whose bags hold a given variable are connected.
    3. Each variable of a bag is in an edge of that node's cover.
    4. A variable of a node's cover that is in any bag below the node is in the node's own bag.

    Attributes:
        width: The number of edges in the largest cover.
        optimal: Whether it is proved that no narrower tree exists.
        root: The top node.

    Examples:
        >>> from cqest.hypertree import decompose
        >>> print(decompose("R(x, y), S(y, z)"))
        width 1 (optimal)
        R {x, y}
          S {y, z}
    """

    width: int
    optimal: bool
    root: Node

    def nodes(self) -> Iterator[Node]:
        """Every node, parents before their children."""
        return (node for node, _ in self._with_depths())

    def __str__(self) -> str:
        lines = [f"width {self.width} ({'optimal' if self.optimal else 'not proved optimal'})"]
        for node, depth in self._with_depths():
            lines.append(f"{'  ' * depth}{', '.join(map(str, node.cover))} {_braces(node.bag)}")
        return "\n".join(lines)

    def _with_depths(self) -> Iterator[tuple[Node, int]]:
        stack = [(self.root, 0)]
        while stack:
            node, depth = stack.pop()
            yield node, depth
            stack.extend((child, depth + 1) for child in reversed(node.children))


def _braces(bag: frozenset[Hashable]) -> str:
    return "{" + ", ".join(sorted(map(str, bag))) + "}"
