"""Decides which variables share their codes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from cqest.backends.duckdb import export
from cqest.backends.duckdb.ranking import Equality
from cqest.backends.duckdb.scans import ScanColumn
from cqest.model.errors import UnsupportedError
from cqest.model.query import Query, Variable
from cqest.sql import trees


def share_codes(
    query: Query, columns: Sequence[Sequence[ScanColumn]], default_collation: str
) -> list[tuple[Equality, list[int]]]:
    """Classes of variables, given the columns of each variable.

    Variables that are compared or united must share. Those that read one column share too, so that the
    aliases of a self-join hold one array. Collated ones do not: a collation would spread to the others.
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
        equality = _equality([query.variables[member] for member in members], default_collation)
        equalities.update(dict.fromkeys(members, equality))
    for variable, equality in equalities.items():
        if equality is not Equality.COLLATED:
            for column in columns[variable]:
                classes.meet((column, equality), variable)
    return [(equalities[members[0]], members) for members in classes.listed()]


def _equality(variables: list[Variable], default_collation: str) -> Equality:
    type_ = variables[0].type
    verbatim = any(variable.verbatim for variable in variables)
    if export.fits_integers(type_, verbatim=verbatim):
        return Equality.INTEGERS
    collated = any(variable.collated for variable in variables)
    if export.holds_union(type_):
        if verbatim or collated or default_collation:
            raise UnsupportedError(
                f"{variables[0].name} has the type {trees.type_name(type_)}, and cqest cannot use a UNION "
                "value under a collation or in an expression across tables; use union_extract or union_tag"
            )
        return Equality.BYTES
    if collated:
        return Equality.COLLATED
    if type_.this in export.BYTE_LIKE and (verbatim or not default_collation):
        return Equality.BYTES
    if verbatim:
        return Equality.IDENTITY
    return Equality.COLLATED if default_collation else Equality.DUCKDB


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
