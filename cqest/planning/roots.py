"""Where to root a join tree."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from cqest.relations.table import Table


def promising_roots(tables: Sequence[Table], head: frozenset[int]) -> list[int]:
    """Tables with outputs, first those at an end of the tree, where a walk has the fewest forks."""
    uses = Counter(variable for table in tables for variable in table.variables)
    roots = [index for index, table in enumerate(tables) if table.scope & head] or [0]
    return sorted(roots, key=lambda index: sum(uses[v] > 1 for v in tables[index].variables))


def summing_root(tables: Sequence[Table]) -> int:
    """The widest and largest table, and of several the middle one: sums below it stay small."""
    sizes = [(len(table.variables), table.count) for table in tables]
    top = max(sizes)
    largest = [index for index, size in enumerate(sizes) if size == top]
    return largest[len(largest) // 2]
