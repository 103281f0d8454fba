"""A hypertree decomposition, as users and the planner see it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass


# Generated comparisons and reprs would recurse, and a tree can be thousands of nodes deep.
@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A `bag` of variables, and the names of the edges that `cover` it."""

    bag: frozenset[Hashable]
    cover: tuple[Hashable, ...]
    children: tuple[Node, ...]

    def __repr__(self) -> str:
        return f"Node(bag={_braces(self.bag)}, cover={self.cover!r}, children=<{len(self.children)}>)"


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A tree whose largest cover has `width` edges. `optimal` means that no narrower one exists."""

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
