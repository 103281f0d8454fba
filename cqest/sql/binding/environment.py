"""What a part of a query is read in: the CTEs in scope, the view's schema, and the binder's own state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import groupby
from typing import NamedTuple

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.binding.scope import Scope
from cqest.sql.blocks import Block
from cqest.sql.catalog import Path, Statement
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.clauses import handle_only, names_in
from cqest.sql.trees import Tree


class Need(Enum):
    """What the reader of a query wants of it."""

    COUNT = "how many rows there are"
    ROWS = "the rows"
    ANY_ROW = "whether there is a row"
    VALUE_SET = "which values occur"


@dataclass
class Progress:
    """`unflattened` has the reason for each FROM item that turned out to need running in full."""

    unflattened: dict[Tree, str] = field(default_factory=dict)
    tables_read: int = 0
    depth: int = 0


class Cte(NamedTuple):
    """`environment` is the one that its body is read in."""

    name: str
    definition: exp.CTE
    clause: exp.With
    environment: Environment

    @property
    def recursive(self) -> bool:
        if not self.clause.args.get("recursive"):
            return False
        names = names_in(self.definition.this)
        return names is None or self.name in names


@dataclass(frozen=True)
class Environment:
    """`flatten` reads a nested query. `home` is set inside a view whose table names are another schema's."""

    context: Context
    statement: Statement
    flatten: Callable[[Tree, Environment, Need, Scope | None], list[Block]]
    progress: Progress = field(default_factory=Progress)
    ctes: tuple[Cte, ...] = ()
    home: Path | None = None

    def extended(self, clause: exp.With) -> Environment:
        handle_only(clause, ("expressions", "recursive"))
        environment = self
        for definition in clause.expressions:
            cte = Cte(trees.fold(definition.alias), definition, clause, environment)
            environment = replace(self, ctes=(*environment.ctes, cte))
        return environment

    def cte(self, name: str) -> Cte | None:
        return next((cte for cte in reversed(self.ctes) if cte.name == name), None)

    def ctes_read_by(self, query: Tree) -> list[Cte]:
        """Those that it may name, itself or through others, innermost first."""
        names, needed = names_in(query) if self.ctes else None, []
        for cte in reversed(self.ctes):
            if names is None or cte.name in names:
                needed.append(cte)
                more = names_in(cte.definition.this)
                names = None if names is None or more is None else names | more
        return needed

    def closed(self, query: Tree) -> Tree:
        """The query in a form that runs on its own."""
        if self.home:
            raise Fallback("a view from another schema")
        for _, group in groupby(self.ctes_read_by(query), key=lambda cte: id(cte.clause)):
            ctes = list(group)[::-1]
            clause = trees.changed(ctes[0].clause, expressions=[cte.definition for cte in ctes])
            query = trees.changed(trees.select_all(exp.Subquery(this=query)), with_=clause)
        return query
