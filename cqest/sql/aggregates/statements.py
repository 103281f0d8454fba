"""The statements that finish an aggregate query, over a source with a row for each group."""

from __future__ import annotations

from collections.abc import Collection

from sqlglot import exp

from cqest.model.aggregation import PLACE, Finish
from cqest.sql import trees
from cqest.sql.aggregates.bounds import Bounds, Span
from cqest.sql.trees import Tree

_NO_LIMIT = 2**62


def finished(finish: Finish, source: Tree, estimated: Collection[int]) -> Tree:
    """The query's result. If some cells are `estimated`, the outputs' low ends follow, and then the high."""
    bounds = Bounds(estimated)
    spans = [bounds.output(o) if bounds.is_estimated(o) else Span(o, o, o) for o in finish.outputs]
    outputs = [*map(trees.aliased, (span.value for span in spans), finish.names)]
    outputs += [span[end] for end in (1, 2) for span in spans] if estimated else []
    having = finish.having and bounds.condition(finish.having).value
    order = [trees.changed(key, this=_sorted_by(key, bounds).value) for key in finish.order]
    order += [] if finish.distinct else [trees.column(PLACE)]
    select = trees.select(
        outputs, [bounds.over(source)], having, distinct=finish.distinct, order=order, limit=finish.limit
    )
    select = trees.changed(select, offset=exp.Offset(expression=trees.number(finish.offset)))
    for outer in finish.around:
        select = trees.changed(
            outer, from_=exp.From(this=trees.changed(outer.args["from_"].this, this=select))
        )
    return select


def undecided(finish: Finish, source: Tree, estimated: Collection[int]) -> Tree:
    """The `PLACE` of each group that the intervals put neither into the result nor outside it.

    Each group stands twice in the order: where it comes at the earliest, and where at the latest.
    """
    bounds, place = Bounds(estimated), trees.column(PLACE)
    having = bounds.condition(finish.having or exp.true())
    is_cut = finish.limit is not None or finish.offset
    spans = [(key, _sorted_by(key, bounds)) for key in finish.order if is_cut]
    unbounded = [trees.call("isinf", span.low) for key, span in spans if bounds.is_estimated(key.this)]
    surely = trees.all_of([trees.is_true(having.low), *map(trees.is_not_true, unbounded)])
    names = ("cq_surely", "cq_late", "cq_before", "cq_rank")
    is_sure, is_late = map(trees.column, names[:2])

    def side(late: bool) -> Tree:
        ends = [_end(key, span, late) for key, span in spans]
        keys = [trees.aliased(end, f"cq_key{at}") for at, end in enumerate(ends)]
        flags = map(trees.aliased, (surely, exp.Boolean(this=late)), names)
        return trees.select([place, *flags, *keys], [bounds.over(source)], having.high)

    def so_far(condition: Tree) -> Tree:
        keys = [trees.changed(key, this=trees.column(f"cq_key{at}")) for at, (key, _) in enumerate(spans)]
        order = exp.Order(expressions=[*keys, place, exp.Ordered(this=is_late, desc=False)])
        return exp.Window(this=trees.call("count", trees.case(condition, place)), order=order, over="OVER")

    if not is_cut:
        return trees.select([place], [trees.from_item(side(False), "cq_early")], trees.negation(is_sure))
    counts = map(
        trees.aliased, map(so_far, (trees.all_of([is_late, is_sure]), trees.negation(is_late))), names[2:]
    )
    sides = trees.from_item(trees.union_all(map(side, (False, True))), "cq_sides")
    ranked = trees.from_item(trees.select([place, is_sure, *counts], [sides]), "cq_ranked")
    before, rank = trees.call("min", trees.column(names[2])), trees.call("max", trees.column(names[3]))
    start, end = map(
        trees.number, (finish.offset, finish.offset + (_NO_LIMIT if finish.limit is None else finish.limit))
    )
    is_inside = trees.all_of([trees.binary(before, exp.GTE, start), trees.binary(rank, exp.LTE, end)])
    is_placed = trees.all_of([is_sure, trees.any_of([is_inside, trees.binary(rank, exp.LTE, start)])])
    is_open = trees.all_of([trees.binary(before, exp.LT, end), trees.negation(is_placed)])
    return trees.changed(
        trees.select([place], [ranked], group=[place, is_sure]), having=exp.Having(this=is_open)
    )


def _end(key: Tree, span: Span, late: bool) -> Tree:
    """The end that sorts last, or first. The engine is asked, since a setting may say which way that is."""
    if span.low is span.high:
        return span.low
    flag = trees.column("cq_flag")
    both = trees.union_all(trees.select([trees.aliased(b, flag.name)]) for b in (exp.false(), exp.true()))
    order = [trees.changed(key, this=flag)]
    descends = trees.select([flag], [trees.from_item(both, "cq_flags")], order=order, limit=1)
    return trees.case(exp.Subquery(this=descends), *(span[1:] if late else span[:0:-1]))


def _sorted_by(key: Tree, bounds: Bounds) -> Span:
    return bounds.output(key.this) if bounds.is_estimated(key.this) else Span(*[key.this] * 3)
