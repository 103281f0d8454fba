"""Decides which variables share their codes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from cqest.model.query import Query

Equality = TypeVar("Equality", bound=Hashable)


def sharing_classes(
    query: Query,
    columns: Sequence[Sequence[Hashable]],
    equality_of: Callable[[list[int]], Equality],
    apart: Equality | None = None,
) -> list[tuple[Equality, list[int]]]:
    """Classes of variables, given the columns of each variable.

    Variables that are compared or united must share. Those that read one column share too, so that the
    aliases of a self-join hold one array. But not if their equality is `apart`, as a collation would spread.
    """
    classes = _Classes(len(query.variables))
    for branch in query.branches:
        for comparison in branch.all_comparisons:
            classes.unite(comparison.left, comparison.right)
    if len(query.branches) > 1:
        for branch in query.branches:
            for position, variable in enumerate(branch.head):
                classes.meet(("head", branch.group, position), variable)
            for position, variable in enumerate(branch.reported):
                classes.meet(("reported", position), variable)
    equalities = {}
    for members in classes.listed():
        equalities.update(dict.fromkeys(members, equality_of(members)))
    for variable, equality in equalities.items():
        if equality is not apart:
            for column in columns[variable]:
                classes.meet((column, equality), variable)
    return [(equalities[members[0]], members) for members in classes.listed()]


class _Classes:
    """Union-find."""

    def __init__(self, size: int) -> None:
        self._parents = list(range(size))
        self._first_at: dict[Hashable, int] = {}

    def unite(self, left: int, right: int) -> None:
        self._parents[self._root(left)] = self._root(right)

    def meet(self, place: Hashable, member: int) -> None:
        """Unite all the members that come to one place."""
        self.unite(member, self._first_at.setdefault(place, member))

    def listed(self) -> list[list[int]]:
        classes: dict[int, list[int]] = {}
        for member in range(len(self._parents)):
            classes.setdefault(self._root(member), []).append(member)
        return list(classes.values())

    def _root(self, member: int) -> int:
        while self._parents[member] != member:
            self._parents[member] = self._parents[self._parents[member]]
            member = self._parents[member]
        return member
