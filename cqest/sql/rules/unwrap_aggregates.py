"""Rewrites a query of ungrouped aggregates into the query whose rows are to be counted."""

from __future__ import annotations

from typing import NamedTuple

from sqlglot import exp

from cqest.model.errors import UnsupportedError
from cqest.sql import trees
from cqest.sql.blocks import is_integer
from cqest.sql.catalog import Effect, Statement
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.calls import NAMED_ARGUMENTS, call_name
from cqest.sql.syntax.clauses import MODIFIERS, handle_only, read_limit, row_fields
from cqest.sql.trees import Tree

_FEEDING = ("with_", "from_", "joins", "where", "sample")


class Counted(NamedTuple):
    query: Tree
    words: str


class _Count(NamedTuple):
    """The outputs and the conditions that give what a count counts."""

    outputs: list[Tree]
    conditions: list[Tree]
    words: str
    distinct: bool = False


def unwrap_aggregates(statement: Statement, context: Context) -> Counted | None:
    """None unless the query always returns one row of aggregates.

    `SELECT count(DISTINCT x) FROM r` becomes `SELECT DISTINCT x FROM r WHERE x IS NOT NULL`.
    """
    try:
        select = _one_row_select(statement.tree, context)
    except Fallback:
        return None
    items = select.expressions
    if statement.unsure:
        raise UnsupportedError(
            "cqest cannot take this query's aggregates apart; write a query that returns the rows to count"
        )
    count = _lone_count(items[0].unalias(), statement, context) if len(items) == 1 else None
    where = select.args.get("where")
    if count is None:
        # WHERE may read the alias of a constant beside the aggregates.
        aliased = [item for item in items if type(item) is exp.Alias and not _aggregates(item, context)]
        constants = [item for item in aliased if where and trees.fold(item.alias) in column_names(where)]
        count = _Count([exp.Star(), *constants], [], "the rows that feed the aggregates")
    clauses = {name: select.args.get(name) for name in _FEEDING}
    clauses["from_"] = clauses["from_"] or exp.From(this=exp.Subquery(this=trees.select([trees.number(1)])))
    if count.conditions:
        clauses["where"] = exp.Where(this=trees.all_of([*([where.this] if where else []), *count.conditions]))
    distinct = exp.Distinct() if count.distinct else None
    return Counted(exp.Select(expressions=count.outputs, distinct=distinct, **clauses), count.words)


def _one_row_select(query: Tree, context: Context) -> exp.Select:
    with_ = query.args.get("with_")
    while type(query) is exp.Subquery:
        handle_only(query, ("this", "with_", *MODIFIERS))
        _check_keeps_first_row(query, context)
        query, with_ = query.this, with_ or query.this.args.get("with_")
    if type(query) is not exp.Select or not any(_aggregates(item, context) for item in query.expressions):
        raise Fallback("no aggregate")
    handle_only(query, ("expressions", "distinct", "windows", "group", *_FEEDING, *MODIFIERS))
    _check_keeps_first_row(query, context)
    select = trees.changed(query, with_=with_, group=None)
    # GROUP BY ALL has no key just if the outputs are valid without it.
    if (group := query.args.get("group")) and (trees.clauses(group) != {"all"} or not context.binds(select)):
        raise Fallback("GROUP BY")
    return select


def _check_keeps_first_row(query: Tree, context: Context) -> None:
    limit, offset = read_limit(query, context.catalog)
    if limit == 0 or offset:
        raise Fallback("LIMIT or OFFSET")


def _aggregates(item: Tree, context: Context) -> bool:
    return Effect.AGGREGATES in context.calls.effects(item)


def column_names(tree: Tree) -> set[str]:
    nodes = trees.nodes(tree)
    names = {trees.fold(node.name) for node in nodes if type(node) is exp.Column}
    return names.union(*(node.meta.get("names", ()) for node in nodes if type(node) is exp.Var))


def _lone_count(call: Tree, statement: Statement, context: Context) -> _Count | None:
    while isinstance(call := trees.unbracketed(call), exp.Cast):
        if not _casts_to_integer(call, context):
            return None
        call = call.this
    conditions = []
    if type(call) is exp.Filter:
        call, conditions = call.this, [call.expression.this]
    if type(call) is not exp.Anonymous or call_name(call) not in ("count", "count_star"):
        return None
    (argument,) = call.expressions or [exp.Star()]
    argument = argument.this if type(argument) is exp.Order else argument
    distinct = type(argument) is exp.Distinct
    argument = trees.unbracketed(argument.expressions[0] if distinct else argument)
    argument = argument.expression if isinstance(argument, NAMED_ARGUMENTS) else argument
    text = "*" if argument is None else context.catalog.write(argument)
    if not distinct and (text == "*" or text.isdecimal()):
        return _Count([exp.Star()], conditions, "the rows that count(*) counts")
    if text.endswith("*") or type(argument) is exp.Star:
        raise UnsupportedError(f"write count(*) or name a column, in place of count({text})")
    if "columns" in text.lower() and len(context.catalog.columns(statement.text) or ()) != 1:
        return None
    if distinct and len(fields := row_fields(argument)) > 1:  # A row is never NULL.
        return _Count(fields, conditions, f"the distinct values of {text}", True)
    conditions.append(trees.is_not_null(argument))
    if distinct:
        return _Count([argument], conditions, f"the distinct values of {text} that are not NULL", True)
    return _Count([argument], conditions, f"the rows in which {text} is not NULL")


def _casts_to_integer(cast: exp.Cast, context: Context) -> bool:
    columns = context.catalog.columns(context.catalog.write(trees.select([trees.cast(exp.Null(), cast.to)])))
    wide = (exp.DType.UINT128, exp.DType.BIGNUM)
    return columns is not None and (is_integer(columns[0].type) or columns[0].type.this in wide)
