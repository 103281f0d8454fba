"""A vtree: a binary tree with one variable at each leaf."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

# A variable, or a pair of vtrees.
Nested = Any


@dataclass(frozen=True)
class Branch:
    """The leaves `range(start, stop)`, counted from the left. A leaf has no children."""

    start: int
    stop: int
    children: tuple[int, ...] = ()


@dataclass(frozen=True)
class Vtree:
    """Children come before their parent, and `variables` are the leaves from left to right."""

    branches: list[Branch]
    variables: list[int]


def flatten(vtree: Nested) -> Vtree:
    """Vtrees are often thousands of levels deep, so nothing here recurses."""
    branches: list[Branch] = []
    variables: dict[int, None] = {}
    finished: list[int] = []
    pending = [(vtree, False)]
    entered: set[int] = set()
    while pending:
        part, children_done = pending.pop()
        if children_done:
            right, left = finished.pop(), finished.pop()
            branches.append(Branch(branches[left].start, branches[right].stop, (left, right)))
        elif isinstance(part, tuple | list) and len(part) == 2:
            if id(part) in entered:
                raise ValueError("the vtree has the same subtree twice")
            entered.add(id(part))
            pending += [(part, True), (part[1], False), (part[0], False)]
            continue
        elif isinstance(part, bool) or not isinstance(part, Integral) or int(part) < 1:
            raise ValueError(f"a vtree must be a variable (1, 2, ...) or a pair of vtrees, not {part!r}")
        elif int(part) in variables:
            raise ValueError(f"the vtree has variable {part} twice")
        else:
            branches.append(Branch(len(variables), len(variables) + 1))
            variables[int(part)] = None
        finished.append(len(branches) - 1)
    return Vtree(branches, list(variables))


def balanced(parts: list[Nested]) -> Nested:
    """A shallow vtree with these subtrees."""
    while len(parts) > 1:
        parts = [
            (parts[i], parts[i + 1]) if i + 1 < len(parts) else parts[i] for i in range(0, len(parts), 2)
        ]
    return parts[0]
