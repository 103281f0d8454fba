"""Turns an UNNEST in a SELECT list into a lateral join with just the table that holds the list."""

from __future__ import annotations

from cqest.sql.blocks import Block, Expr, Table, Unflattenable
from cqest.sql.context import Environment
from cqest.sql.fuse_tables import fuse_lateral
from cqest.sql.read_outputs import SelectItem
from cqest.sql.resolve_names import resolve_names
from cqest.sql.scope import Scope

_REASON = "UNNEST in a SELECT list"


def unnest_outputs(
    blocks: list[Block], items: list[SelectItem], scope: Scope, environment: Environment
) -> list[Block]:
    """Safe for one plain UNNEST of a list. Several would run side by side, and a struct gives columns."""
    unnesting = [item for item in items if "unnest" in item.effects]
    if not unnesting:
        return blocks
    item, context = unnesting[0], environment.context
    argument = item.span.inside(1)
    is_call = item.span[0].key == "unnest" and item.span.cut(1).bracketed and not argument.find((",",))
    if len(unnesting) > 1 or not is_call or context.functions.effects(argument) - {"macro"}:
        raise Unflattenable(_REASON)
    values = resolve_names(argument, scope, environment)
    if not context.describe(values).type.endswith("]"):
        raise Unflattenable(_REASON)
    element = Expr.of("unnest(", values, ")")
    table = Table("unnest", "", [context.describe(element)], renamed=True)
    item.values = [Expr((table.columns[0],))]
    return [fuse_lateral(block, table, Expr.of("SELECT ", element), _REASON) for block in blocks]
