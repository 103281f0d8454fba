"""Flattens one SELECT, by binding its clauses and applying the rules in SQL's order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from sqlglot import exp

from cqest.sql.binding.conditions import apply_where
from cqest.sql.binding.environment import Environment, Need
from cqest.sql.binding.joins import flatten_from
from cqest.sql.binding.outputs import check_one_row_each, group_keys, join_unnested, name_outputs
from cqest.sql.binding.scope import Scope
from cqest.sql.blocks import Block, substituted
from cqest.sql.fallback import Fallback
from cqest.sql.rules.drop_empty_branches import drop_empty_branches
from cqest.sql.rules.factor_disjunctions import factor_disjunctions
from cqest.sql.rules.group_as_distinct import group_as_distinct
from cqest.sql.rules.key_by_outputs import key_by_outputs
from cqest.sql.rules.split_disjunctions import split_disjunctions
from cqest.sql.syntax.calls import has_subquery
from cqest.sql.syntax.clauses import MODIFIERS, from_chains, handle_only

Result = TypeVar("Result")

_HANDLED = ("with_", "expressions", "distinct", "from_", "joins", "where", "group", "windows", *MODIFIERS)


def flatten_select(
    select: exp.Select, environment: Environment, need: Need, outer: Scope | None
) -> list[Block]:
    handle_only(select, _HANDLED)
    if (distinct := select.args.get("distinct")) and any(distinct.args.values()):
        raise Fallback("DISTINCT ON")
    calls, group = environment.context.calls, select.args.get("group")
    for window in select.args.get("windows") or ():
        calls.check_keeps_rows(window, grouped=bool(group))
    check_one_row_each(select, calls)
    return retrying(lambda: _flatten(select, environment, need, outer), environment)


def retrying(flatten: Callable[[], Result], environment: Environment) -> Result:
    """When a use of a FROM item shows that it should not have been flattened, this starts again."""
    progress = environment.progress
    tables_read = progress.tables_read
    while True:
        try:
            return flatten()
        except Fallback as error:
            if error.culprit is None or error.culprit in progress.unflattened:
                raise
            progress.unflattened[error.culprit] = error.reason
            progress.tables_read = tables_read


def _flatten(select: exp.Select, environment: Environment, need: Need, outer: Scope | None) -> list[Block]:
    distinct, where, group = map(select.args.get, ("distinct", "where", "group"))
    is_test = need in (Need.ANY_ROW, Need.VALUE_SET)
    as_set = bool(distinct or is_test or group)
    source = flatten_from(select, environment, as_set, outer)
    scope, blocks, context = source.scope, source.blocks, environment.context
    items = name_outputs(select, scope, environment)
    for item in items:
        if not group and item.may_aggregate:
            _ = item.values  # Binding it shows whose aggregate it is.
    if where:
        blocks = apply_where(blocks, where.this, scope, environment)
    joined, blocks = blocks, join_unnested(drop_empty_branches(blocks), items, scope, environment)
    blocks = list(map(factor_disjunctions, blocks)) if is_test else split_disjunctions(blocks, as_set)
    if sum(1 + len(chain.joins) for chain in from_chains(select)) > 1 or (where and has_subquery(where)):
        context.joins.append(joined)
        context.repeats_joins |= len(blocks) > 1

    needs_outputs = need in (Need.ROWS, Need.VALUE_SET) or (distinct and not is_test)
    outputs = [value for item in items for value in item.values] if needs_outputs else []
    keys = group_keys(group, items, scope, environment) if group else None
    if keys and not is_test:
        blocks = group_as_distinct(blocks, keys, outputs, context)
    else:
        blocks = [replace(b, outputs=tuple(substituted(o, b.values) for o in outputs)) for b in blocks]
    return key_by_outputs(blocks, context) if distinct and not is_test else blocks
