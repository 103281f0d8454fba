"""The order of joins with the least sum of sizes, by dynamic programming over the connected sub-joins."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

from cqest.sql.explicit_joins import JoinTree

_MOST_CROSSED = 10
"""Of more parts than this that no condition joins, the largest is always taken last."""


def cheapest_order(names: Sequence[str], sizes: Mapping[frozenset[str], int]) -> tuple[JoinTree, int]:
    """A bushy tree and its cost. `sizes` has every connected set, smallest first.

    Each pair has its larger side first, which is the one that DuckDB and PostgreSQL probe with.
    """
    bits = {name: 1 << place for place, name in enumerate(names)}
    connected = {sum(map(bits.__getitem__, tables)): size for tables, size in sizes.items()}
    containing = {bit: [tables for tables in connected if tables & bit] for bit in bits.values()}

    def parts(tables: int) -> list[int]:
        found = []
        while tables:
            found.append(
                next(one for one in reversed(containing[tables & -tables]) if one | tables == tables)
            )
            tables -= found[-1]
        return found

    @cache
    def size(tables: int) -> int:
        return connected[tables] if tables in connected else math.prod(map(size, parts(tables)))

    def sides(tables: int) -> list[int]:
        if tables not in connected:
            crossed = parts(tables)
            if len(crossed) > _MOST_CROSSED:
                return [max(crossed, key=size)]
            choices = range(1, 1 << len(crossed) - 1)
            return [sum(one for at, one in enumerate(crossed) if choice >> at & 1) for choice in choices]
        lowest = tables & -tables
        is_few = 1 << tables.bit_count() < 2 * len(containing[lowest])
        listed = (lowest | rest for rest in _subsets(tables - lowest)) if is_few else containing[lowest]
        if joined := [
            one for one in listed if one | tables == tables and one in connected and tables - one in connected
        ]:
            return joined
        # Only a condition on three or more tables connects them.
        return [one for one in connected if one | tables == tables != one]

    @cache
    def best(tables: int) -> tuple[JoinTree, int]:
        if tables.bit_count() == 1:
            return names[tables.bit_length() - 1], 0
        side = min(sides(tables), key=lambda one: best(one)[1] + best(tables - one)[1])
        (left, cost), (right, more) = map(best, sorted((side, tables - side), key=size, reverse=True))
        return (left, right), cost + more + size(tables)

    for tables in connected:  # Smallest first, so that the recursion stays shallow.
        best(tables)
    return best(sum(bits.values()))


def _subsets(tables: int) -> Iterator[int]:
    """All but the whole."""
    subset = tables
    while subset:
        subset = (subset - 1) & tables
        yield subset
