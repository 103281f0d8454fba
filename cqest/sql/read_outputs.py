"""Reads a SELECT list."""

from __future__ import annotations

from functools import cached_property

from cqest.sql.blocks import Expr, Unflattenable, Withheld, available
from cqest.sql.context import Environment
from cqest.sql.expand_stars import column_expansions, expand_star, is_star
from cqest.sql.functions import calls
from cqest.sql.grammar import ends_in_alias
from cqest.sql.resolve_names import resolve_names
from cqest.sql.scope import Scope
from cqest.sql.text import Span

_NOT_PER_ROW = {"aggregate": "an aggregate", "window": "a window function", "unnest": "UNNEST"}


class SelectItem:
    """One item of a SELECT list. It is resolved only if its value is needed."""

    def __init__(self, item: Span, scope: Scope, environment: Environment) -> None:
        self.span, self.alias = split_alias(item)
        self.effects = environment.context.functions.effects(self.span)
        self._scope, self._environment = scope, environment
        self._resolving = False

    @cached_property
    def values(self) -> list[Expr | Withheld]:
        """One for each column that the item gives."""
        span, scope, environment = self.span, self._scope, self._environment
        if is_star(span):
            return list(expand_star(span, scope, environment))
        expansions = (column_expansions(span, scope, environment) if span.mentions("columns") else []) or [{}]
        if reasons := [reason for effect, reason in _NOT_PER_ROW.items() if effect in self.effects]:
            return [Withheld(reasons[0])] * len(expansions)
        if self._resolving:
            raise Unflattenable(f"the ambiguous name {self.alias}")
        self._resolving = True
        try:
            return [
                resolve_names(span if given else span.unwrapped(), scope, environment, given)
                for given in expansions
            ]
        except Unflattenable as error:
            if self.may_aggregate:
                raise
            return [Withheld(error.reason)] * len(expansions)

    @property
    def may_aggregate(self) -> bool:
        """An aggregate in a subquery belongs to this query if it reads only this query's columns."""
        return "select" in self.span.names and any(True for _ in calls(self.span, subqueries=True))

    def value(self) -> Expr:
        if len(self.values) != 1:
            raise Unflattenable(f"the ambiguous name {self.alias}")
        return available(self.values[0])


def name_outputs(select_list: Span | None, scope: Scope, environment: Environment) -> list[SelectItem]:
    """The items of the list. Their aliases become known to `scope`, for WHERE, GROUP BY and later items."""
    if select_list is None:
        return []
    items = [SelectItem(item, scope, environment) for item in without_quantifier(select_list).items()]
    for item in items:
        if item.alias:
            scope.aliases[item.alias] = _ambiguous if item.alias in scope.aliases else item.value
    return items


def check_one_row_each(items: list[SelectItem], *, grouped: bool) -> None:
    """Each row of the join, or each group, must give one row of the result, before any UNNEST."""
    for item in items:
        if grouped and "unnest" in item.effects:
            raise Unflattenable("UNNEST with GROUP BY")
        if not grouped and "aggregate" in item.effects:
            raise Unflattenable("an aggregate")
        if not grouped and item.may_aggregate:
            _ = item.values  # Resolving it shows whose aggregate it is.


def without_quantifier(select_list: Span) -> Span:
    """Without DISTINCT, DISTINCT ON (...) or ALL."""
    rest = select_list.cut(select_list[0].key in ("distinct", "all"))
    return rest.cut(rest.closing(1) + 1) if rest[0].key == "on" else rest


def split_alias(item: Span) -> tuple[Span, str | None]:
    last, before = item.last, item[len(item) - 2]
    if item[1].key == ":" and item[0].kind != "symbol":
        return item.cut(2), item[0].name
    if len(item) == 1 or not (last.name or before.key == "as") or is_star(item):
        return item, None
    if before.key == "as":
        return item.cut(0, len(item) - 2), last.name
    if before.kind == "symbol" and before.key not in (")", "]", "}"):
        return item, None
    end = item.chain_end(0) if item[0].name and item[0].key not in ("not", "interval") else 0
    end = item.closing(end) + 1 if end and item[end].key == "(" else end
    is_plain = end == len(item) - 1 and last.key not in ("isnull", "notnull", "export_state")
    return (item.cut(0, len(item) - 1), last.name) if is_plain or ends_in_alias(item) else (item, None)


def _ambiguous() -> Expr:
    raise Unflattenable("an alias that is given twice")
