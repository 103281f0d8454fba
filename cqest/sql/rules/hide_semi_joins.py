"""Turns EXISTS and its negation into hidden and absent tables."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import EQUALITIES, Block, Condition, Expr, all_of, reading_tables, same_row, sealed
from cqest.sql.context import Context
from cqest.sql.links import as_absence, obstacle
from cqest.sql.rules.fuse_tables import fuse_tables
from cqest.sql.rules.join_through_elements import join_through_elements
from cqest.sql.rules.split_disjunctions import split_disjunctions
from cqest.sql.syntax.limits import MAX_BRANCHES, check_subqueries

_JOIN = "a join that must have no match, or is one of several"


class SemiJoin(NamedTuple):
    """Some block of `inner` has a row or, if `negated`, none has. Their conditions may read outer columns."""

    inner: list[Block]
    negated: bool


def hide_semi_join(blocks: list[Block], semi_join: SemiJoin, context: Context) -> list[Block]:
    """Safe where only TRUE passes, as in a conjunct of WHERE: a hidden table never repeats a row.

    A row that can match in several ways, as under an OR, goes to the branch of the first.
    """
    done: list[Block] = []
    for block in blocks:
        inner = [
            Block(part.tables, tuple(condition.substitute(block.values) for condition in part.conditions))
            for part in semi_join.inner
        ]
        ways = split_disjunctions(inner, as_set=True)
        context.outdoes_engine |= len(ways) > 1
        if semi_join.negated:
            done.append(_without(block, ways, context))
            continue
        if len(ways) * len(blocks) > MAX_BRANCHES:
            ways = inner
        is_joined = len(ways) == 1 or (len(ways) * len(blocks) <= MAX_BRANCHES and not _only_look_up(ways))
        if is_joined and not any(obstacle(c, context) for way in ways for c in _correlated(way)):
            done += [_with(_without(block, ways[:at], context), way) for at, way in enumerate(ways)]
        else:
            some = trees.negation(all_of(_absent(way, context) for way in ways))
            done.append(replace(block, conditions=(*block.conditions, Condition(Expr(some)))))
    return done


def matching_rows(left: list[Block], right: list[Block], negated: bool, context: Context) -> list[Block]:
    """The left rows whose outputs equal those of a right row or, if `negated`, of none."""
    kept = []
    for block in left:
        matches = [Block(other.tables, (*other.conditions, *same_row(block, other))) for other in right]
        kept += hide_semi_join([block], SemiJoin(matches, negated), context)
    return kept


def _with(block: Block, inner: Block) -> Block:
    return replace(
        block,
        tables=block.tables + inner.tables,
        conditions=block.conditions + sealed(inner.conditions),
        hidden=block.hidden.union(inner.tables),
    )


def _without(block: Block, ways: list[Block], context: Context) -> Block:
    return replace(block, conditions=(*block.conditions, *(_absent(way, context) for way in ways)))


def _correlated(inner: Block) -> list[Condition]:
    own = set(inner.tables)
    return [condition for condition in inner.conditions if not own.issuperset(condition.expr.tables)]


def _only_look_up(ways: list[Block]) -> bool:
    """Whether they look one outer table's keys up in single tables, which makes a quick filter on it."""
    outer = {t for way in ways for c in way.conditions for t in c.expr.tables if t not in way.tables}
    links = (c for way in ways for c in way.conditions if len(c.expr.tables) > 1)
    return (
        len(outer) < 2
        and all(len(way.tables) == 1 for way in ways)
        and all(link.form in EQUALITIES for link in links)
    )


def _absent(inner: Block, context: Context) -> Condition:
    condition = _no_row_of(inner, context)
    if len(inner.tables) == 1 or as_absence(
        replace(condition, absent=join_through_elements(inner, context)), context
    ):
        return condition
    return _no_row_of(fuse_tables(inner, inner.tables, _JOIN, context), context)


def _no_row_of(inner: Block, context: Context) -> Condition:
    own = set(inner.tables)
    # Inside the subquery, a test of outer columns alone would make the engine join them with every row.
    outside = [c for c in inner.conditions if c.expr.tables and own.isdisjoint(c.expr.tables)]
    test = Expr(all_of(c for c in inner.conditions if not any(c is other for other in outside)))
    where = test.spelled(lambda column: column.over(column.table.alias) if column.table in own else None)
    rows = trees.select([trees.number(1)], [table.item() for table in inner.tables], where)
    matches = exp.Exists(this=reading_tables(rows, _JOIN if len(own) > 1 else inner.tables[0].fallback))
    found = trees.all_of([trees.is_true(all_of(outside)), matches]) if outside else matches
    expr = Expr(trees.negation(found))
    context.subqueries += len(expr.subqueries)
    check_subqueries(context.subqueries)
    return Condition(expr, absent=Block(inner.tables, inner.conditions))
