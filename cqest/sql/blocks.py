"""A query between the passes: a list of blocks, each a join of tables under conditions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

from cqest.model.query import ROW
from cqest.sql.catalog import ColumnInfo
from cqest.sql.text import Span, quote

MAX_BRANCHES = 64
_MAX_GROWTH = 1_000


class Unflattenable(Exception):
    """DuckDB has to run this part in full. If a FROM item is the `culprit`, running just that will do."""

    def __init__(self, reason: str, culprit: Span | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.culprit = culprit


class Table:
    """One use of a source, which becomes an atom. `renamed` gives its columns names by position."""

    def __init__(
        self,
        name: str,
        source: str,
        columns: Iterable[ColumnInfo],
        *,
        renamed: bool = False,
        fallback: str | None = None,
    ) -> None:
        self.name = name
        self.source = source
        self.fallback = fallback
        self.columns = [
            Column(self, ("", f".cq_c{index}" if renamed else f".{quote(label)}"), type_, collated, label)
            for index, (label, type_, collated) in enumerate(columns)
        ]
        names = ", ".join(f"cq_c{index}" for index in range(len(self.columns))) if renamed else ""
        self._column_list = f"({names})" if renamed else ""

    def item(self, alias: str) -> str:
        return f"{self.source} AS {alias}{self._column_list}"

    @property
    def atom_source(self) -> str:
        return f"(FROM {self.item(ROW)}) AS {ROW}" if self._column_list else self.item(ROW)


@dataclass(frozen=True)
class Subquery:
    """Marks an expression that reads tables. `fallback` is set if DuckDB runs more than a scan for it."""

    fallback: str | None = None


@dataclass(unsafe_hash=True, slots=True)
class Column:
    """A stored or computed value of one table's row. Its SQL is `pieces`, joined by the table's alias."""

    table: Table
    pieces: tuple[str, ...]
    type: str
    collated: bool
    label: str = field(compare=False)
    subqueries: tuple[Subquery, ...] = field(default=(), compare=False)

    def sql(self, alias: str = ROW) -> str:
        return alias.join(self.pieces)

    @property
    def info(self) -> ColumnInfo:
        return ColumnInfo(self.label, self.type, self.collated)


@dataclass(frozen=True)
class Withheld:
    """Stands for a value that only the unflattened query has. Using it is an `Unflattenable`."""

    reason: str
    culprit: Span | None = None


Values = Mapping[Column, "Expr | Withheld"]


@dataclass(unsafe_hash=True, slots=True)
class Expr:
    """The user's text, with the columns that it names picked out. `null` marks an outer join's padding."""

    parts: tuple[str | Column | Subquery, ...]
    null: bool = False
    columns: list[Column] = field(init=False, compare=False)
    tables: list[Table] = field(init=False, compare=False)

    def __post_init__(self) -> None:
        columns = [part for part in self.parts if isinstance(part, Column)]
        self.columns = list(dict.fromkeys(columns)) if len(columns) > 1 else columns
        self.tables = list(dict.fromkeys([column.table for column in columns]))

    @staticmethod
    def of(*pieces: str | Column | Subquery | Expr) -> Expr:
        """The pieces in a row, each `Expr` in brackets unless it is one column."""
        parts: list[str | Column | Subquery] = []
        for piece in pieces:
            if not isinstance(piece, Expr):
                parts.append(piece)
            else:
                parts += piece.parts if piece.column else ("(", *piece.parts, ")")
        return Expr(tuple(parts))

    @property
    def column(self) -> Column | None:
        """The column, if the expression is nothing more."""
        return self.parts[0] if len(self.parts) == 1 and isinstance(self.parts[0], Column) else None

    @property
    def subqueries(self) -> tuple[Subquery, ...]:
        own = [part for part in self.parts if isinstance(part, Subquery)]
        return (*own, *(subquery for column in self.columns for subquery in column.subqueries))

    def render(self, spell: Callable[[Column], str] = Column.sql) -> str:
        return "".join(
            part if isinstance(part, str) else spell(part) if isinstance(part, Column) else ""
            for part in self.parts
        )

    def substitute(self, values: Values) -> Expr:
        if not values or not any(column in values for column in self.columns):
            return self
        if self.column:
            return available(values[self.column])
        pieces = [available(values[p]) if isinstance(p, Column) and p in values else p for p in self.parts]
        if sum(len(piece.parts) for piece in pieces if isinstance(piece, Expr)) > _MAX_GROWTH + 10 * len(
            pieces
        ):
            raise Unflattenable("an expression that grows too long when those under it are written out")
        return Expr.of(*pieces)


def available(value: Expr | Withheld) -> Expr:
    if isinstance(value, Withheld):
        raise Unflattenable(value.reason, value.culprit)
    return value


def substituted(value: Expr | Withheld, values: Values) -> Expr | Withheld:
    return value.substitute(values) if isinstance(value, Expr) else value


@dataclass(frozen=True)
class Condition:
    """`expr` must be true. It says everything; the other fields show its form, where that may help.

    `form` is a comparison (`=`, `<>`, `<`, `<=`, `same`, `differs`), `between` or `null`, over `operands`;
    `or`, over `options`; or `absent`: no row of `table` meets the conditions in `options[0]`.
    """

    expr: Expr
    text: str
    form: str = ""
    operands: tuple[Expr, ...] = ()
    options: tuple[tuple[Condition, ...], ...] = ()
    table: Table | None = None

    def substitute(self, values: Values) -> Condition:
        expr = self.expr.substitute(values)
        if expr is self.expr:
            return self
        return replace(
            self,
            expr=expr,
            operands=tuple(operand.substitute(values) for operand in self.operands),
            options=tuple(tuple(part.substitute(values) for part in option) for option in self.options),
        )


def all_of(conditions: Iterable[Condition]) -> Expr:
    pieces = [piece for condition in conditions for piece in (" AND ", condition.expr)]
    return Expr.of(*pieces[1:] or ["true"])


def first_fallback(exprs: Iterable[Expr], tables: Iterable[Table] = ()) -> str | None:
    reasons = [table.fallback for table in tables]
    reasons += [subquery.fallback for expr in exprs for subquery in expr.subqueries]
    return next(filter(None, reasons), None)


@dataclass(frozen=True)
class Block:
    """Has one row for each distinct value of `keys` with each match of the tables that are not `hidden`.

    Blocks of one `group` are a UNION over their keys. `values` says what the columns of flattened FROM
    items have become.
    """

    tables: tuple[Table, ...]
    conditions: tuple[Condition, ...] = ()
    hidden: frozenset[Table] = frozenset()
    keys: tuple[Column, ...] = ()
    group: object | None = None
    values: Values = field(default_factory=dict)
    outputs: tuple[Expr | Withheld, ...] = ()

    def where(self, conditions: Iterable[Condition]) -> Block:
        added = tuple(condition.substitute(self.values) for condition in conditions)
        return replace(self, conditions=self.conditions + added) if added else self

    def times(self, other: Block) -> Block:
        return Block(
            self.tables + other.tables,
            self.conditions + other.conditions,
            self.hidden | other.hidden,
            self.keys + other.keys,
            values={**self.values, **other.values},
        )

    @property
    def fallback(self) -> str | None:
        return first_fallback((condition.expr for condition in self.conditions), self.tables)
