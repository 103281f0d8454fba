"""The names that an expression can see, resolved in DuckDB's order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from cqest.sql.blocks import Column, Expr
from cqest.sql.fallback import Fallback

Named = tuple[str, Column]


@dataclass(eq=False)
class Item:
    """A FROM item. `qualifiers` are the database and schema written before a table that has no alias.

    `*` leaves out the `unlisted` columns, such as `rowid`.
    """

    alias: str
    columns: list[Named]
    qualifiers: Sequence[str] | None = None
    unlisted: dict[str, Column] = field(default_factory=dict)

    @cached_property
    def by_name(self) -> dict[str, Column]:
        return self.unlisted | dict(reversed(self.columns))


@dataclass(eq=False)
class Scope:
    """`star` is what `*` stands for, and `aliases` are the names given in the SELECT list.

    Names in `outer` are those of an enclosing query. Those in `beside` would make a join lateral.
    `coalesced` has a column for the `coalesce` of two that a FULL JOIN equates.
    """

    items: dict[str, list[Item]] = field(default_factory=dict)
    star: list[Named] = field(default_factory=list)
    aliases: dict[str, Callable[[], Expr]] = field(default_factory=dict)
    outer: Scope | None = None
    beside: Scope | None = None
    coalesced: dict[frozenset[Column | None], Column] = field(default_factory=dict)
    _by_name: dict[str, list[Column]] = field(default_factory=dict)
    _unlisted: dict[str, list[Column]] = field(default_factory=dict)

    @staticmethod
    def of(items: Iterable[Item], star: Iterable[Named]) -> Scope:
        scope = Scope()
        scope._extend(items, star)
        return scope

    def copy(self, star: Iterable[Named] | None = None) -> Scope:
        scope = Scope.of(self.all_items(), self.star if star is None else star)
        scope.outer, scope.beside, scope.coalesced = self.outer, self.beside, dict(self.coalesced)
        return scope

    def add(self, other: Scope, without: Iterable[Column] = ()) -> None:
        merged = set(without)
        self.coalesced |= other.coalesced
        self._extend(other.all_items(), [pair for pair in other.star if not merged or pair[1] not in merged])

    def all_items(self) -> list[Item]:
        return [item for items in self.items.values() for item in items]

    def all_columns(self) -> list[Column]:
        named = [column for item in self.all_items() for column in item.by_name.values()]
        return list(dict.fromkeys([*(column for _, column in self.star), *named, *self.coalesced.values()]))

    def column(self, name: str) -> Column | None:
        """The column that a bare name means among the FROM items."""
        return _only(self._by_name.get(name) or self._unlisted.get(name) or [], name)

    def knows(self, name: str) -> bool:
        return (
            name in self._by_name
            or name in self.items
            or name in self.aliases
            or name in self._unlisted
            or self._is_known_around(name)
        )

    def resolve(self, chain: Sequence[str]) -> tuple[Expr, int] | None:
        """What a dotted name means, and how many of its parts say so. The rest are fields of a struct."""
        if len(chain) > 2 and not self.knows(chain[0]):
            for length in (4, 3):
                if len(chain) >= length and (column := self._qualified(chain[:length])):
                    return column.expr, length
        if len(chain) > 1 and (column := self._qualified(chain[:2])):
            return column.expr, 2
        if column := self.column(chain[0]):
            if len(chain) == 1 or not self._is_known_around(chain[0]):
                return column.expr, 1
            # The engine looks further out if the column has no fields, and one that cqest orders has none.
            if not column.info.ordered:
                raise Fallback(f"the ambiguous name {chain[0]}")
        if len(chain) == 1 and chain[0] in self.items:
            raise Fallback("a whole row used as a value")
        if self.beside and self.beside.resolve(chain):
            raise Fallback("a join condition that reads a table from outside its join")
        if len(chain) > 1 and chain[0] == "alias" and chain[1] in self.aliases and not self.knows("alias"):
            return self.aliases[chain[1]](), 2
        further = self.outer.resolve(chain) if self.outer else None
        if chain[0] in self.aliases:
            if further or len(chain) > 1:
                raise Fallback(f"the ambiguous name {chain[0]}")
            return self.aliases[chain[0]](), 1
        return further

    def _is_known_around(self, name: str) -> bool:
        return any(scope.knows(name) for scope in (self.beside, self.outer) if scope)

    def _qualified(self, chain: Sequence[str]) -> Column | None:
        *qualifiers, alias, name = chain
        items = [item for item in self.items.get(alias, ()) if name in item.by_name]
        if qualifiers:
            items = [item for item in items if item.qualifiers is not None]
            if len(items) > 1 or (items and self.outer):
                items = [item for item in items if list(item.qualifiers or ()) == qualifiers]
                if not items:
                    raise Fallback(f"the ambiguous name {alias}")
        return _only([item.by_name[name] for item in items], name)

    def _extend(self, items: Iterable[Item], star: Iterable[Named]) -> None:
        for item in items:
            self.items.setdefault(item.alias, []).append(item)
            for name, column in item.unlisted.items():
                self._unlisted.setdefault(name, []).append(column)
        for name, column in star:
            self.star.append((name, column))
            self._by_name.setdefault(name, []).append(column)


def _only(columns: list[Column], name: str) -> Column | None:
    if len(columns) > 1:
        raise Fallback(f"the ambiguous name {name}")
    return columns[0] if columns else None
