"""Turns EXISTS, IN and their negations into hidden and absent tables."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from cqest.sql.blocks import Block, Condition, Expr, Subquery, Unflattenable, all_of, available
from cqest.sql.context import Context, Environment, Need
from cqest.sql.fuse_tables import fuse_tables
from cqest.sql.links import obstacle
from cqest.sql.read_conditions import compare_alike, comparison, is_operand, read_conditions, split_on
from cqest.sql.resolve_names import resolve_names
from cqest.sql.scope import Scope
from cqest.sql.text import Span
from cqest.sql.value_types import comparison_type, is_ordered


class SemiJoin(NamedTuple):
    """Some block of `inner` has a row or, if `negated`, none has. Their conditions may read outer columns."""

    inner: list[Block]
    negated: bool
    text: str


def apply_where(blocks: list[Block], span: Span, scope: Scope, environment: Environment) -> list[Block]:
    """Keeps the rows for which the condition in `span` is true."""
    conditions, semi_joins = [], []
    for part in split_on(span, "and"):
        if semi_join := _read_semi_join(part, scope, environment):
            semi_joins.append(semi_join)
        else:
            conditions += read_conditions(part, scope, environment)
    blocks = [block.where(conditions) for block in blocks]
    for semi_join in semi_joins:
        blocks = [flatten_semi_join(block, semi_join, environment.context) for block in blocks]
    return blocks


def flatten_semi_join(block: Block, semi_join: SemiJoin, context: Context) -> Block:
    """Safe where only TRUE passes, as in a conjunct of WHERE: a hidden table never repeats a row."""
    inner = [
        Block(part.tables, tuple(condition.substitute(block.values) for condition in part.conditions))
        for part in semi_join.inner
    ]
    if semi_join.negated:
        added = tuple(_absent(part, semi_join.text, context) for part in inner)
        return replace(block, conditions=block.conditions + added)
    own = set(inner[0].tables)
    correlated = [condition for condition in inner[0].conditions if not own.issuperset(condition.expr.tables)]
    if len(inner) == 1 and not any(obstacle(condition, context) for condition in correlated):
        return replace(
            block,
            tables=block.tables + inner[0].tables,
            conditions=block.conditions + tuple(map(sealed, inner[0].conditions)),
            hidden=block.hidden | own,
        )
    none = all_of(_absent(part, semi_join.text, context) for part in inner)
    return replace(block, conditions=(*block.conditions, Condition(Expr.of("NOT ", none), semi_join.text)))


def sealed(condition: Condition) -> Condition:
    """An OR that reads hidden tables must stay whole: its branches could all hold for one answer."""
    return Condition(condition.expr, condition.text) if condition.form == "or" else condition


def _absent(inner: Block, text: str, context: Context) -> Condition:
    if len(inner.tables) > 1:
        inner = fuse_tables(inner, inner.tables, "a join that must have no match, or is one of several")
    (table,), alias = inner.tables, context.new_alias()
    test = all_of(inner.conditions)
    own = {c: Expr((c.sql(alias), *c.subqueries)) for c in test.columns if c.table is table}
    query = f"NOT EXISTS (SELECT 1 FROM {table.item(alias)} WHERE "
    expr = Expr.of(query, test.substitute(own), ")", Subquery(table.fallback))
    return Condition(expr, text, "absent", options=(inner.conditions,), table=table)


def _read_semi_join(span: Span, scope: Scope, environment: Environment) -> SemiJoin | None:
    text, negated = span.sql, False
    if span.last.key != ")" or span.names.isdisjoint(("exists", "in", "any", "some", "all")):
        return None
    while span[0].key == "not" and not span.find(("and", "or")):
        span, negated = span.cut(1).unwrapped(), not negated
    *before, start = (position for position, _ in span.outer())
    if not span.opens_query(start):
        return None
    keys, query = [span[position].key for position in before], span.inside(start)
    context = environment.context
    try:
        if keys == ["exists"]:
            return SemiJoin(context.flatten(query, environment, Need.ANY_ROW, scope), negated, text)
        if keys[-2:] in (["not", "in"], ["<>", "all"], ["!=", "all"]):
            operand, negated = span.cut(0, start - 2), not negated
        elif keys[-2:] in (["=", "any"], ["=", "some"]):
            operand = span.cut(0, start - 2)
        elif keys[-1:] == ["in"]:
            operand = span.cut(0, start - 1)
        else:
            return None
        if not is_operand(operand):
            return None
        values = [resolve_names(field.unwrapped(), scope, environment) for field in operand.row()]
        inner = context.flatten(query, environment, Need.VALUE_SET, scope)
        matches = [m for block in inner for m in _matches(values, block, negated, text, context)]
        return SemiJoin(matches, negated, text)
    except Unflattenable:
        return None  # The subquery stays in the condition as it was written.


def _matches(values: list[Expr], inner: Block, negated: bool, text: str, context: Context) -> list[Block]:
    """The rows that make `values IN (inner)` true or, if `negated`, keep NOT IN from being true."""
    if len(inner.outputs) != len(values):
        raise Unflattenable("IN over a struct")
    pairs = list(zip(values, map(available, inner.outputs), strict=True))
    if len(pairs) > 1:
        if negated or not all(compare_alike(value, member, context) for value, member in pairs):
            raise Unflattenable("IN over rows")
        equal = [comparison(value, "=", member, text) for value, member in pairs]
        return [Block(inner.tables, (*inner.conditions, *equal))]
    ((value, member),) = pairs
    if not value.columns or not member.columns:
        raise Unflattenable("IN over a constant")
    left, right = context.describe(value), context.describe(member)
    if not (is_ordered(left) and is_ordered(right) and comparison_type(left, right, context.lookups)):
        raise Unflattenable("IN over nested or collated values")
    if left.type != right.type and "TIMESTAMP WITH TIME ZONE" in (left.type, right.type):
        raise Unflattenable("IN, which casts in UTC where = casts in the connection's time zone")
    tests = [comparison(value, "=", member, text)]
    if negated:
        tests += [Condition(Expr.of(side, " IS NULL"), text) for side in (value, member)]
    return [Block(inner.tables, (*inner.conditions, test)) for test in tests]
