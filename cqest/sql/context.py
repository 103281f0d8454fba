"""What the passes share while one query is translated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import groupby
from typing import NamedTuple

from cqest.sql.blocks import Block, Column, Expr, Table, Unflattenable
from cqest.sql.catalog import ColumnInfo, Lookups, View
from cqest.sql.clauses import Definition, With
from cqest.sql.functions import Functions
from cqest.sql.scope import Scope
from cqest.sql.text import Span


class Need(Enum):
    """What the reader of a query wants of it."""

    COUNT = "how many rows there are"
    ROWS = "the rows"
    ANY_ROW = "whether there is a row"
    VALUE_SET = "which values occur"


@dataclass
class Context:
    """`opaque` holds the FROM items that turned out to need running in full, with the reason.

    `unpadded` has, for a column that a LEFT JOIN pads with NULLs, the column that it came from.
    """

    lookups: Lookups
    functions: Functions
    flatten: Callable[[Span, Environment, Need, Scope | None], list[Block]]
    opaque: dict[Span, str] = field(default_factory=dict)
    stored_tables: set[tuple[str, ...]] = field(default_factory=set)
    view_bodies: dict[View, Span] = field(default_factory=dict)
    unpadded: dict[Column, Column] = field(default_factory=dict)
    cte_names: set[str] = field(default_factory=set)
    tables_read: int = 0
    depth: int = 0
    aliases_made: int = 0

    def bind(self, sql: str, reason: str) -> tuple[ColumnInfo, ...]:
        columns = self.lookups.columns(sql)
        if columns is None:
            raise Unflattenable(reason)
        return columns

    def new_alias(self) -> str:
        self.aliases_made += 1
        return f"cq_s{self.aliases_made}"

    def describe(self, expr: Expr) -> ColumnInfo:
        """The type and collation of an expression."""
        if expr.column:
            return expr.column.info
        aliases, items = from_items(expr.tables)
        sql = f"SELECT {expr.render(lambda column: column.sql(aliases[column.table]))} AS cq_value"
        columns = self.bind(
            f"{sql} FROM {items}" if items else sql, "an expression that does not stand alone"
        )
        if len(columns) != 1:
            raise Unflattenable("an expression with several columns")
        return columns[0]

    def column_of(self, expr: Expr, table: Table | None = None) -> Column:
        """An expression over one table as a column of it. A constant goes to `table`."""
        if expr.column:
            return expr.column
        owner = expr.tables[0] if expr.tables else table
        assert owner is not None
        pieces = tuple(f"({expr.render(lambda column: column.sql(chr(0)))})".split(chr(0)))
        _, type_, collated = self.describe(expr)
        label = f"({expr.render(lambda column: column.label)})"
        return Column(owner, pieces, type_, collated, label, expr.subqueries)


def from_items(tables: Sequence[Table]) -> tuple[dict[Table, str], str]:
    """An alias for each table, and the FROM list that declares them."""
    aliases = {table: f"cq_{index}" for index, table in enumerate(tables)}
    return aliases, ", ".join(table.item(alias) for table, alias in aliases.items())


class Cte(NamedTuple):
    """`environment` is the one that its body is read in."""

    definition: Definition
    clause: With
    environment: Environment

    @property
    def recursive(self) -> bool:
        return self.clause.recursive and self.definition.name in self.definition.body.names


@dataclass(frozen=True)
class Environment:
    """The CTEs in scope. `home` is set inside a view whose table names belong to another schema."""

    context: Context
    ctes: tuple[Cte, ...] = ()
    home: View | None = None

    def extended(self, clause: With) -> Environment:
        environment = self
        for definition in clause.definitions:
            self.context.cte_names.add(definition.name)
            environment = replace(self, ctes=(*environment.ctes, Cte(definition, clause, environment)))
        return environment

    def cte(self, name: str) -> Cte | None:
        return next((cte for cte in reversed(self.ctes) if cte.definition.name == name), None)

    def wrapping(self, span: Span) -> tuple[str, str]:
        """The text before and after a query made from `span` that gives it the CTEs which it may name."""
        if self.home:
            raise Unflattenable("a view from another schema")
        if not self.ctes:
            return "", ""
        names, needed = set(span.names), []
        for cte in reversed(self.ctes):
            if cte.definition.name in names:
                needed.append(cte)
                names |= cte.definition.body.names
        before = ""
        for _, grouped in groupby(reversed(needed), key=lambda cte: id(cte.clause)):
            ctes = list(grouped)
            keyword = "WITH RECURSIVE" if ctes[0].clause.recursive else "WITH"
            before += f"{keyword} {', '.join(cte.definition.whole.sql for cte in ctes)} SELECT * FROM ("
        return before, ")" * len({id(cte.clause) for cte in needed})

    def closed(self, span: Span, sql: str | None = None) -> str:
        """The query `sql`, by default `span` itself, in a form that runs on its own."""
        before, after = self.wrapping(span)
        return f"{before}{span.sql if sql is None else sql}{after}"
