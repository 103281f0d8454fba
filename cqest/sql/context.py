"""What the stages share while one query is translated: the catalog, and questions to it about trees."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Block, Column, Expr, Table
from cqest.sql.catalog import Catalog, ColumnInfo
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.calls import Calls
from cqest.sql.trees import Tree


@dataclass
class Context:
    """`unpadded` has, for a column that a LEFT JOIN pads with NULLs, the column that it came from.

    `endless` holds the tables that may have no last row. `subqueries` counts those that rules have written.

    `joins` has the blocks of each FROM and WHERE that joins. Flattening `repeats_joins` in branches or in
    subqueries, and `outdoes_engine` where it finds a key that the engine may not see.
    """

    catalog: Catalog
    unpadded: dict[Column, Column] = field(default_factory=dict)
    endless: set[Table] = field(default_factory=set)
    subqueries: int = 0
    joins: list[list[Block]] = field(default_factory=list)
    repeats_joins: bool = False
    outdoes_engine: bool = False
    _bound: dict[Tree, tuple[ColumnInfo, ...] | None] = field(default_factory=dict)
    _numbers: count[int] = field(default_factory=count)

    @cached_property
    def calls(self) -> Calls:
        return Calls(self.catalog)

    def binds(self, query: Tree) -> bool:
        if query not in self._bound:  # Printing a CTE for each of its uses takes longer than binding it.
            self._bound[query] = self.catalog.columns(self.catalog.write(query))
        return self._bound[query] is not None

    def columns(self, query: Tree, reason: str) -> tuple[ColumnInfo, ...]:
        if not self.binds(query):
            raise Fallback(reason)
        return self._bound[query] or ()

    def table(
        self,
        name: str,
        source: Tree,
        columns: Iterable[ColumnInfo],
        fallback: str | None = None,
        *,
        renamed: bool = True,
    ) -> Table:
        table = Table(name, source, columns, f"cq_t{next(self._numbers)}", renamed=renamed)
        table.fallback = fallback
        return table

    def describe(self, expr: Expr) -> ColumnInfo:
        """The type and collation of an expression."""
        if expr.column:
            return expr.column.info
        query = trees.select([trees.aliased(expr.tree, "cq_value")], [table.item() for table in expr.tables])
        column, *others = self.columns(query, "an expression that does not stand alone")
        if others:
            raise Fallback("an expression with several columns")
        return column

    def in_words(self, expr: Expr) -> str:
        """Its text with the user's names."""
        return self.catalog.write(expr.spelled(lambda c: exp.Column(this=c.info.name, table=c.table.name)))

    def column_of(self, expr: Expr, table: Table | None = None) -> Column:
        """An expression over one table as a column of it. A constant goes to `table`."""
        if expr.column:
            return expr.column
        owner = expr.tables[0] if expr.tables else table
        assert owner is not None
        if expr not in owner.computed:
            name = self.catalog.write(expr.spelled(lambda column: exp.Column(this=column.info.name)))
            owner.computed[expr] = Column(owner, self.describe(expr)._replace(name=f"({name})"), value=expr)
        return owner.computed[expr]
