"""Binds a SELECT list, and the GROUP BY keys that may refer to it."""

from __future__ import annotations

from functools import cached_property

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.binding.environment import Environment
from cqest.sql.binding.expressions import bind
from cqest.sql.binding.scope import Scope
from cqest.sql.binding.stars import column_expansions, expand_star
from cqest.sql.blocks import Block, Expr, Withheld, available
from cqest.sql.catalog import Effect
from cqest.sql.fallback import Fallback
from cqest.sql.rules.fuse_tables import fuse_lateral
from cqest.sql.syntax.calls import Calls, call_name, has_subquery
from cqest.sql.syntax.clauses import handle_only, names_in, row_fields
from cqest.sql.trees import Tree

_NOT_PER_ROW = {
    Effect.AGGREGATES: "an aggregate",
    Effect.WINDOWS: "a window function",
    Effect.UNNESTS: "UNNEST",
}
_UNNEST = "UNNEST in a SELECT list"


class SelectItem:
    """One item of a SELECT list. It is bound only if its value is needed."""

    def __init__(self, item: Tree, scope: Scope, environment: Environment) -> None:
        self.alias = trees.fold(item.alias) if type(item) is exp.Alias else None
        self.tree = trees.unbracketed(item.this if type(item) is exp.Alias else item)
        self.effects = environment.context.calls.effects(self.tree)
        self._scope, self._environment = scope, environment
        self._binding = False

    @cached_property
    def values(self) -> list[Expr | Withheld]:
        """One for each column that the item gives."""
        tree, scope, environment = self.tree, self._scope, self._environment
        if (columns := expand_star(tree, scope, environment)) is not None:
            return list(columns)
        expansions = column_expansions(tree, scope, environment)
        if reasons := [reason for effect, reason in _NOT_PER_ROW.items() if effect in self.effects]:
            return [Withheld(reasons[0])] * len(expansions)
        if self._binding:
            raise Fallback(f"the ambiguous name {self.alias}")
        self._binding = True
        try:
            return [bind(tree, scope, environment, column) for column in expansions]
        except Fallback as error:
            if self.may_aggregate:
                raise
            return [Withheld(error.reason)] * len(expansions)

    @property
    def may_aggregate(self) -> bool:
        """An aggregate in a subquery belongs to this query if it reads only this query's columns."""
        has_call = has_subquery(self.tree) and any(type(n) is exp.Anonymous for n in trees.nodes(self.tree))
        return has_call or names_in(self.tree) is None

    def value(self) -> Expr:
        if len(self.values) != 1:
            raise Fallback(f"the ambiguous name {self.alias}")
        return available(self.values[0])


def name_outputs(select: exp.Select, scope: Scope, environment: Environment) -> list[SelectItem]:
    """The items of the list. Their aliases become known to `scope`, for WHERE, GROUP BY and later items."""
    items = [SelectItem(item, scope, environment) for item in select.expressions]
    for item in items:
        if item.alias:
            scope.aliases[item.alias] = _ambiguous if item.alias in scope.aliases else item.value
    return items


def check_one_row_each(select: exp.Select, calls: Calls) -> None:
    """Each row of the join, or each group, must give one row of the result, before any UNNEST."""
    group = select.args.get("group")
    if group and any(isinstance(key, exp.Rollup | exp.Cube | exp.GroupingSets) for key in group.expressions):
        raise Fallback("ROLLUP, CUBE or GROUPING SETS")
    for effects in map(calls.effects, select.expressions):
        if group and Effect.UNNESTS in effects:
            raise Fallback("UNNEST with GROUP BY")
        if not group and Effect.AGGREGATES in effects:
            raise Fallback("an aggregate")


def join_unnested(
    blocks: list[Block], items: list[SelectItem], scope: Scope, environment: Environment
) -> list[Block]:
    """One UNNEST of a list is a lateral join. Several would run side by side, and a struct gives columns."""
    unnesting = [item for item in items if Effect.UNNESTS in item.effects]
    if not unnesting:
        return blocks
    call, context = unnesting[0].tree, environment.context
    if len(unnesting) > 1 or type(call) is not exp.Anonymous or call_name(call) != "unnest":
        raise Fallback(_UNNEST)
    element = bind(call, scope, environment)
    values, *options = element.tree.expressions
    if options or context.calls.effects(values) & ~Effect.USERS_MACRO:
        raise Fallback(_UNNEST)
    if context.describe(Expr(values)).type.this not in (exp.DType.LIST, exp.DType.ARRAY):
        raise Fallback(_UNNEST)
    query = Expr(trees.select([element.tree]))
    table = context.table("unnest", query.unbound(), [context.describe(element)])
    unnesting[0].values = [table.columns[0].expr]
    return [fuse_lateral(block, table, query, _UNNEST, context) for block in blocks]


def group_keys(
    group: exp.Group, items: list[SelectItem], scope: Scope, environment: Environment
) -> list[Expr]:
    handle_only(group, ("expressions", "all"))
    if group.args.get("all") and not group.expressions:
        aggregates = [item.tree for item in items if Effect.AGGREGATES in item.effects]
        if any(type(tree) not in (exp.Anonymous, exp.Filter) for tree in aggregates):
            raise Fallback("GROUP BY ALL with an expression over an aggregate")
        plain = [item for item in items if Effect.AGGREGATES not in item.effects]
        keys = [key for item in plain for key in map(available, item.values) if key.columns]
    else:
        keys = [
            _key(part, items, scope, environment) for entry in group.expressions for part in _parts(entry)
        ]
    if not keys:
        raise Fallback("an aggregate")
    return list(dict.fromkeys(keys))


def _parts(entry: Tree) -> list[Tree]:
    parts = [trees.unbracketed(part) for part in row_fields(entry)]
    if len(parts) > 1 and any(type(part) is exp.Literal for part in parts):
        raise Fallback("a constant in GROUP BY")
    return parts


def _key(tree: Tree, items: list[SelectItem], scope: Scope, environment: Environment) -> Expr:
    if type(tree) is exp.Literal and not tree.is_string and tree.name.isdecimal():
        values = [value for item in items for value in item.values]
        if not 0 < int(tree.name) <= len(values):
            raise Fallback("an unfamiliar SELECT list")
        return available(values[int(tree.name) - 1])
    key = bind(tree, scope, environment)
    if not key.columns:
        raise Fallback("a constant in GROUP BY")
    return key


def _ambiguous() -> Expr:
    raise Fallback("an alias that is given twice")
