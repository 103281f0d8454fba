"""Flattens a FROM clause. A join that cannot be flattened becomes one atom, with the joins under it."""

from __future__ import annotations

from itertools import pairwise

from cqest.sql.blocks import MAX_BRANCHES, Block, Column, Condition, Expr, Table, Unflattenable
from cqest.sql.clauses import JoinStep, split_joins
from cqest.sql.context import Environment
from cqest.sql.flatten_outer_joins import flatten_left_join
from cqest.sql.flatten_semi_joins import SemiJoin, apply_where, flatten_semi_join
from cqest.sql.fuse_tables import fuse_lateral
from cqest.sql.inline_queries import Usage
from cqest.sql.read_conditions import comparison, read_conditions
from cqest.sql.read_sources import Source, read_source
from cqest.sql.scope import Item, Scope
from cqest.sql.text import Span, fold, quote

_LATERAL = "a lateral join"
_LEFT_TO_DUCKDB = {"full": "a FULL JOIN", "asof": "an ASOF JOIN", "positional": "a POSITIONAL JOIN"}


def flatten_from(clause: Span | None, environment: Environment, as_set: bool, outer: Scope | None) -> Source:
    if clause is None:
        return Source(Scope(outer=outer), [Block((Table("", "(SELECT 1)", []),))])
    trees = clause.items()
    usage = Usage(as_set, alone=len(trees) == 1 and not clause.find(("join",)) and not is_join(clause))
    scope, blocks = Scope(), [Block(())]
    for tree in trees:
        first, *steps = split_joins(tree)
        source = _read(first.item, environment, usage, scope, _before(clause, tree), outer)
        if not source.lateral:
            source, steps = _join_all(source, [first, *steps], environment, usage, scope, outer), []
        blocks = source.blocks if tree is trees[0] and not source.lateral else _product(blocks, source)
        scope.add(source.scope)
        # What is joined to a lateral item is joined to the items that it reads too.
        for previous, step in zip([first, *steps], steps, strict=False):
            if step.using or step.words - {"cross"}:
                raise Unflattenable(_LATERAL)
            before = clause.cut(0, previous.through.high - clause.low)
            source = _read(step.item, environment, usage, scope, before, outer)
            blocks = _product(blocks, source)
            scope.add(source.scope)
            blocks = apply_where(blocks, step.on, scope, environment) if step.on else blocks
    scope.outer = outer
    return Source(scope, blocks)


def is_join(item: Span) -> bool:
    return item.bracketed and not item.opens_query(0)


def _product(left: list[Block], right: Source) -> list[Block]:
    if right.lateral and right.table:
        return [fuse_lateral(block, right.table, right.lateral, _LATERAL) for block in left]
    if len(left) * len(right.blocks) > max(MAX_BRANCHES, len(left), len(right.blocks)):
        raise Unflattenable(f"joined unions that make more than {MAX_BRANCHES} branches")
    return [block.times(other) for block in left for other in right.blocks]


def _before(clause: Span, tree: Span) -> Span:
    return clause.cut(0, max(0, tree.low - clause.low - 1))


def _read(
    item: Span, environment: Environment, usage: Usage, left: Scope, left_span: Span, outer: Scope | None
) -> Source:
    if not is_join(item):
        return read_source(item, environment, usage, left, left_span)
    steps = split_joins(item.inside(0))
    source = _read(steps[0].item, environment, usage, left, left_span, outer)
    if source.lateral:
        raise Unflattenable(_LATERAL)
    return _join_all(source, steps, environment, usage, left, outer)


def _join_all(
    source: Source,
    steps: list[JoinStep],
    environment: Environment,
    usage: Usage,
    beside: Scope,
    outer: Scope | None,
) -> Source:
    """`source` is the item of the first step."""
    for previous, step in pairwise(steps):
        source.scope.beside, source.scope.outer = beside, None
        right = _read(step.item, environment, usage, source.scope, previous.through, outer)
        source.scope.outer = outer
        source = _join(source, right, step, environment)
    return source


def _join(left: Source, right: Source, step: JoinStep, environment: Environment) -> Source:
    words, scope = step.words, left.scope
    filters = not words.isdisjoint(("semi", "anti"))
    if filters and "right" in words:
        raise Unflattenable("a RIGHT SEMI or ANTI JOIN")
    left_only = Source(scope.copy() if filters or "right" in words else scope, left.blocks, left.table)
    pairs = _merged_columns(scope, right.scope, step)
    scope.add(right.scope, without=pairs.values())
    if "right" in words:
        scope = scope.copy([(name, pairs.get(column, column)) for name, column in scope.star])
    visible = left_only.scope if filters else scope
    try:
        if reasons := [reason for word, reason in _LEFT_TO_DUCKDB.items() if word in words]:
            raise Unflattenable(reasons[0])
        on = [
            comparison(Expr((mine,)), "=", Expr((theirs,)), f"USING ({mine.label})")
            for mine, theirs in pairs.items()
        ]
        return Source(visible, _joined(left_only, right, on, step, scope, environment))
    except Unflattenable as error:
        if error.culprit:
            raise
        return _run_whole(step.through, visible, environment, error.reason)


def _merged_columns(left: Scope, right: Scope, step: JoinStep) -> dict[Column, Column]:
    """The right column that USING or NATURAL pairs with each left one."""
    names = [name for name, _ in right.star if left.column(name)] if "natural" in step.words else step.using
    pairs = {}
    for name in names or ():
        mine, theirs = left.column(name), right.column(name)
        if mine is None or theirs is None or mine.label == "rowid":
            raise Unflattenable("an unfamiliar USING clause")
        pairs[mine] = theirs
    return pairs


def _joined(
    left: Source, right: Source, on: list[Condition], step: JoinStep, scope: Scope, environment: Environment
) -> list[Block]:
    words, context = step.words, environment.context
    if words <= {"cross", "natural"}:
        blocks = [block.where(on) for block in _product(left.blocks, right)]
        return apply_where(blocks, step.on, scope, environment) if step.on else blocks
    if right.lateral:
        raise Unflattenable(_LATERAL)
    if step.on:
        on = read_conditions(step.on, scope, environment)
    text = step.on.sql if step.on else " AND ".join(condition.text for condition in on)
    if "semi" in words or "anti" in words:
        semi_join = SemiJoin([block.where(on) for block in right.blocks], "anti" in words, text)
        return [flatten_semi_join(block, semi_join, context) for block in left.blocks]
    kept, padded = (right, left) if "right" in words else (left, right)
    return flatten_left_join(kept.blocks, padded, on, text, context)


def _run_whole(join: Span, scope: Scope, environment: Environment, reason: str) -> Source:
    """One atom for the join as it was written, with every column that a name in `scope` can reach."""
    items = [item for item in scope.all_items() if item.alias]
    qualified = "".join(f", {quote(item.alias)}.{quote(name)}" for item in items for name in item.by_name)
    sql = environment.closed(join, f"SELECT *{qualified} FROM {join.sql}")
    names = [name for name, _ in scope.star] + [name for item in items for name in item.by_name]
    bound = environment.context.bind(sql, reason)
    if len(bound) != len(names) or not all(
        fold(column.name).startswith(name) for column, name in zip(bound, names, strict=True)
    ):
        raise Unflattenable(reason)
    labels = [column.label for _, column in scope.star]
    labels += [column.label for item in items for column in item.by_name.values()]
    infos = [column._replace(name=label) for column, label in zip(bound, labels, strict=True)]
    table = Table("+".join(item.alias for item in items), f"({sql})", infos, renamed=True, fallback=reason)
    columns = iter(table.columns)
    star = [(name, next(columns)) for name, _ in scope.star]
    renewed = []
    for item in items:
        by_name = {name: next(columns) for name in item.by_name}
        own = [(name, by_name[name]) for name, _ in item.columns]
        renewed.append(Item(item.alias, own, item.qualifiers, by_name["rowid"] if item.rowid else None))
    return Source(Scope.of(renewed, star), [Block((table,))])
