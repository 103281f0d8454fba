"""Flattens UNION, EXCEPT and INTERSECT. An operand that cannot be flattened becomes one atom."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.binding.environment import Environment, Need
from cqest.sql.blocks import Block, Withheld
from cqest.sql.catalog import ColumnInfo
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.rules.align_union_operands import align_union_operand
from cqest.sql.rules.count_copies import can_count_copies, count_copies
from cqest.sql.rules.hide_semi_joins import matching_rows
from cqest.sql.rules.inline_queries import with_types
from cqest.sql.rules.key_by_outputs import key_by_outputs
from cqest.sql.syntax.clauses import MODIFIERS, handle_only, kind_in_words
from cqest.sql.syntax.limits import MAX_BRANCHES
from cqest.sql.trees import Tree, bare_query

_CORRELATED = "a set operation that reads the enclosing query"
_OPERATION = ("this", "expression", "distinct", "by_name")


def flatten_union(union: exp.Union, environment: Environment, need: Need) -> list[Block]:
    handle_only(union, ("with_", *_OPERATION, *MODIFIERS))
    steps = [union]
    while type(left := bare_query(steps[0].this)) is exp.Union and trees.clauses(left) <= set(_OPERATION):
        steps.insert(0, left)
    operands = [bare_query(steps[0].this), *(bare_query(step.expression) for step in steps)]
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
        columns, blocks = _rows(operand, environment, read=place < merged_operands or need is not Need.COUNT)
        (merged if place < merged_operands else added).extend(
            align_union_operand(block, columns, result, by_name=by_name, is_pair=is_pair) for block in blocks
        )
    return (merged if need is Need.VALUE_SET else key_by_outputs(merged, context)) + added


def flatten_except_or_intersect(query: exp.SetOperation, environment: Environment) -> list[Block]:
    """Without ALL, the distinct rows on the left, with an anti or a semi join to those on the right."""
    handle_only(query, ("with_", "this", "expression", "distinct", *MODIFIERS))
    is_all, subtracts, context = (
        not query.args.get("distinct"),
        type(query) is exp.Except,
        environment.context,
    )
    kind = kind_in_words(query) + " ALL" * is_all
    bare = type(query)(this=query.this, expression=query.expression, distinct=True)
    result = context.columns(environment.closed(bare), _CORRELATED)
    if not all(context.catalog.comparison_type(column, column) for column in result):
        raise Fallback(f"{kind} over a type that cqest does not compare")
    operands, sides = [bare_query(query.this), bare_query(query.expression)], []
    is_pair = all(type(operand) is exp.Select for operand in operands)
    for operand in operands:
        columns, blocks = _rows(operand, environment, read=True)
        if is_all and not all(map(can_count_copies, blocks)):
            blocks = [whole_query(environment.closed(operand), kind, context)]
        blocks = [align_union_operand(b, columns, result, by_name=False, is_pair=is_pair) for b in blocks]
        sides.append(blocks if is_all else key_by_outputs(blocks, context))
    left, right = sides
    if is_all and all(len(block.tables) == 1 for block in left + right):
        raise Fallback(kind)
    kept = (count_copies if is_all else matching_rows)(left, right, subtracts, context)
    if len(kept) > max(MAX_BRANCHES, len(left)):
        raise Fallback(f"an {kind} that makes more than {MAX_BRANCHES} branches")
    context.repeats_joins = True
    return kept


def whole_query(query: Tree, reason: str, context: Context) -> Block:
    """A query that stands alone, as one atom."""
    table = context.table("query", exp.Subquery(this=query), context.columns(query, reason), reason)
    return Block((table,), outputs=tuple(column.expr for column in table.columns))


def _rows(
    operand: Tree, environment: Environment, *, read: bool
) -> tuple[tuple[ColumnInfo, ...], list[Block]]:
    """An operand's columns and blocks. If they are `read`, no output is withheld."""
    context, closed = environment.context, environment.closed(operand)
    columns = context.columns(closed, _CORRELATED)
    blocks = [with_types(block, columns, context) for block in _operand(operand, environment, Need.ROWS)]
    withheld = [output for block in blocks for output in block.outputs if isinstance(output, Withheld)]
    return columns, [whole_query(closed, withheld[0].reason, context)] if withheld and read else blocks


def _operand(operand: Tree, environment: Environment, need: Need) -> list[Block]:
    try:
        return environment.flatten(operand, environment, need, None)
    except Fallback as error:
        return [whole_query(environment.closed(operand), error.reason, environment.context)]
