"""Flattens a chain of UNION and UNION ALL. An operand that cannot be flattened becomes one atom."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.binding.environment import Environment, Need
from cqest.sql.blocks import Block, Withheld
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.rules.align_union_operands import align_union_operand
from cqest.sql.rules.inline_queries import with_types
from cqest.sql.rules.key_by_outputs import key_by_outputs
from cqest.sql.syntax.clauses import MODIFIERS, handle_only
from cqest.sql.trees import Tree

_CORRELATED = "a UNION that reads the enclosing query"
_OPERATION = ("this", "expression", "distinct", "by_name")


def flatten_union(union: exp.Union, environment: Environment, need: Need) -> list[Block]:
    handle_only(union, ("with_", *_OPERATION, *MODIFIERS))
    steps = [union]
    while type(left := _unwrapped(steps[0].this)) is exp.Union and trees.clauses(left) <= set(_OPERATION):
        steps.insert(0, left)
    operands = [_unwrapped(steps[0].this), *(_unwrapped(step.expression) for step in steps)]
    merged_operands = max((at + 2 for at, step in enumerate(steps) if step.args.get("distinct")), default=0)
    if need is Need.ANY_ROW or (need is Need.COUNT and not merged_operands):
        return [block for operand in operands for block in _operand(operand, environment, need)]

    context, by_name = environment.context, any(step.args.get("by_name") for step in steps)
    bare = exp.Union(**{name: union.args.get(name) for name in _OPERATION})
    result = context.columns(environment.closed(bare), _CORRELATED)
    if by_name and len(operands) > 2:
        raise Fallback("a chain of unions with BY NAME")
    is_pair = len(operands) == 2 and all(type(operand) is exp.Select for operand in operands)
    merged: list[Block] = []
    added: list[Block] = []
    for place, operand in enumerate(operands):
        columns = context.columns(environment.closed(operand), _CORRELATED)
        blocks = [with_types(block, columns, context) for block in _operand(operand, environment, Need.ROWS)]
        withheld = [output for block in blocks for output in block.outputs if isinstance(output, Withheld)]
        if withheld and (place < merged_operands or need is not Need.COUNT):
            blocks = [whole_query(environment.closed(operand), withheld[0].reason, context)]
        (merged if place < merged_operands else added).extend(
            align_union_operand(block, columns, result, by_name=by_name, is_pair=is_pair) for block in blocks
        )
    return (merged if need is Need.VALUE_SET else key_by_outputs(merged, context)) + added


def whole_query(query: Tree, reason: str, context: Context) -> Block:
    """A query that stands alone, as one atom."""
    table = context.table("query", exp.Subquery(this=query), context.columns(query, reason), reason)
    return Block((table,), outputs=tuple(column.expr for column in table.columns))


def _unwrapped(query: Tree) -> Tree:
    return query.this if type(query) is exp.Subquery and trees.clauses(query) == {"this"} else query


def _operand(operand: Tree, environment: Environment, need: Need) -> list[Block]:
    try:
        return environment.flatten(operand, environment, need, None)
    except Fallback as error:
        return [whole_query(environment.closed(operand), error.reason, environment.context)]
