"""Groups the columns of one block into variables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from sqlglot import exp

from cqest.sql.blocks import NULL_REJECTING, Column, is_integer
from cqest.sql.catalog import Catalog
from cqest.sql.links import Link


@dataclass(eq=False)
class Shared:
    """Columns that must be equal once they are cast to `type`."""

    columns: list[Column]
    type: exp.DataType
    nullable: bool = True
    verbatim: bool = False
    collated: bool = False


class Variables:
    """Equality within one type, or among integers, is transitive, so such joins merge their variables.

    Any other equality gets a variable of its own: '1' and '01' both equal 1, but not each other.
    """

    def __init__(self, equalities: Iterable[Link], catalog: Catalog) -> None:
        self._wider = catalog.wider_integer
        self._merged: dict[Column, Shared] = {}
        self._casts: dict[tuple[Column, exp.DataType, bool], Shared] = {}
        self._own: list[Shared] = []
        for link in equalities:
            if link.is_transitive:
                shared = self._merge(self.of(link.left), self.of(link.right))
            else:
                shared = self.new([link.left, link.right], link.type)
            shared.nullable &= link.form not in NULL_REJECTING

    def all(self) -> list[Shared]:
        return list(dict.fromkeys([*self._merged.values(), *self._own]))

    def of(self, column: Column) -> Shared:
        """The variable that has the column's own equality. Its type may be a wider integer."""
        if column not in self._merged:
            self._merged[column] = Shared([column], column.type)
        return self._merged[column]

    def new(self, columns: list[Column], type_: exp.DataType) -> Shared:
        self._own.append(Shared(columns, type_))
        return self._own[-1]

    def typed(self, column: Column, type_: exp.DataType) -> Shared:
        """A variable of just this type."""
        joined = self._merged.get(column)
        if (joined.type if joined else column.type) == type_:
            return self.of(column)
        return self._cast(column, type_, verbatim=False)

    def verbatim(self, column: Column) -> Shared:
        shared = self.of(column) if column.info.exact else self._cast(column, column.type, verbatim=True)
        shared.verbatim = True
        return shared

    def compared(self, links: list[Link]) -> list[tuple[Shared, Shared]]:
        """The two sides of each comparison, in one type. Integer variables are widened to reach it."""
        integers = [
            (self.of(k.left), self.of(k.right)) for k in links if is_integer(k.type) and k.is_transitive
        ]
        while unequal := [(left, right) for left, right in integers if left.type != right.type]:
            for left, right in unequal:
                left.type = right.type = self._wider(left.type, right.type)
        pairs = []
        for link in links:
            type_ = self.of(link.left).type if link.is_transitive else link.type
            left, right = self.typed(link.left, type_), self.typed(link.right, type_)
            if left is right:
                right = self.new([link.right], type_)
            if link.form in NULL_REJECTING:
                left.nullable = right.nullable = False
            pairs.append((left, right))
        return pairs

    def _cast(self, column: Column, type_: exp.DataType, *, verbatim: bool) -> Shared:
        key = (column, type_, verbatim)
        if key not in self._casts:
            self._casts[key] = self.new([column], type_)
        return self._casts[key]

    def _merge(self, kept: Shared, other: Shared) -> Shared:
        if kept is not other:
            kept, other = (kept, other) if len(kept.columns) >= len(other.columns) else (other, kept)
            kept.columns += other.columns
            kept.nullable &= other.nullable
            if kept.type != other.type:
                kept.type = self._wider(kept.type, other.type)
            self._merged.update(dict.fromkeys(other.columns, kept))
        return kept
