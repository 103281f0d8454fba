"""Flattens one SELECT, by running the passes for its clauses in SQL's order."""

from __future__ import annotations

from dataclasses import replace

from cqest.sql.blocks import Block, Expr, Unflattenable, Withheld, substituted
from cqest.sql.clauses import split_clauses
from cqest.sql.context import Environment, Need
from cqest.sql.flatten_distinct import flatten_distinct
from cqest.sql.flatten_group_by import flatten_group_by, read_keys
from cqest.sql.flatten_joins import flatten_from
from cqest.sql.flatten_outer_joins import drop_empty_branches
from cqest.sql.flatten_semi_joins import apply_where
from cqest.sql.read_outputs import check_one_row_each, name_outputs
from cqest.sql.scope import Scope
from cqest.sql.split_disjunctions import factor_disjunctions, split_disjunctions
from cqest.sql.text import Span
from cqest.sql.unnest_outputs import unnest_outputs

_FLATTENED = frozenset({"select", "from", "where", "group", "window"})
_REASONS = {"sample": "a sample", "except": "EXCEPT", "intersect": "INTERSECT"}


def flatten_select(select: Span, environment: Environment, need: Need, outer: Scope | None) -> list[Block]:
    """When a use of a FROM item shows that it should not have been flattened, this starts again."""
    context = environment.context
    tables_read = context.tables_read
    if operators := select.find(("except", "intersect")):
        raise Unflattenable(_REASONS[select[operators[0]].key])
    clauses = split_clauses(select)
    if unknown := [name for name in clauses if name not in _FLATTENED]:
        raise Unflattenable(_REASONS.get(unknown[0], unknown[0].upper()))
    if "window" in clauses:
        check_per_row(clauses["window"], environment, grouped="group" in clauses)
    while True:
        try:
            return _flatten(clauses, environment, need, outer)
        except Unflattenable as error:
            if error.culprit is None or error.culprit in context.opaque:
                raise
            context.opaque[error.culprit] = error.reason
            context.tables_read = tables_read


def check_per_row(clause: Span, environment: Environment, *, grouped: bool) -> None:
    """ORDER BY and WINDOW leave the rows as they are, unless they aggregate or unnest."""
    effects = environment.context.functions.effects(clause)
    if "unnest" in effects or (not grouped and ("aggregate" in effects or "select" in clause.names)):
        raise Unflattenable("an aggregate, a subquery or UNNEST in ORDER BY")


def _flatten(
    clauses: dict[str, Span], environment: Environment, need: Need, outer: Scope | None
) -> list[Block]:
    select_list = clauses.get("select")
    distinct = select_list is not None and select_list[0].key == "distinct"
    if select_list is not None and select_list[1].key == "on":
        raise Unflattenable("DISTINCT ON")
    is_test = need in (Need.ANY_ROW, Need.VALUE_SET)
    as_set = distinct or is_test or "group" in clauses
    source = flatten_from(clauses.get("from"), environment, as_set, outer)
    scope, blocks = source.scope, source.blocks
    items = name_outputs(select_list, scope, environment)
    check_one_row_each(items, grouped="group" in clauses)
    if "where" in clauses:
        blocks = apply_where(blocks, clauses["where"], scope, environment)
    blocks = unnest_outputs(drop_empty_branches(blocks), items, scope, environment)
    blocks = [factor_disjunctions(b) for b in blocks] if is_test else split_disjunctions(blocks, as_set)

    outputs: list[Expr | Withheld] = []
    if need in (Need.ROWS, Need.VALUE_SET) or (distinct and not is_test):
        star = [Expr((column,)) for _, column in scope.star]
        outputs += [value for item in items for value in item.values] if select_list else star
    keys = read_keys(clauses["group"], items, scope, environment) if "group" in clauses else None
    if keys and not is_test:
        blocks = flatten_group_by(blocks, keys, outputs, environment)
    else:
        blocks = [replace(b, outputs=tuple(substituted(o, b.values) for o in outputs)) for b in blocks]
    return flatten_distinct(blocks, environment.context) if distinct and not is_test else blocks
