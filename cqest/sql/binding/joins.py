"""Flattens a FROM clause. A join that cannot be flattened becomes one atom, with the joins under it."""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.binding.conditions import apply_where, bind_conditions
from cqest.sql.binding.environment import Environment
from cqest.sql.binding.scope import Item, Scope
from cqest.sql.binding.sources import Source, bind_source
from cqest.sql.blocks import Block, Column, Condition, comparison
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.rules.fuse_tables import fuse_lateral
from cqest.sql.rules.hide_semi_joins import SemiJoin, hide_semi_join
from cqest.sql.rules.inline_queries import Usage
from cqest.sql.rules.merge_using_columns import merge_equated_columns, merge_using_columns, taking
from cqest.sql.rules.pad_looked_up_table import pad_looked_up_table
from cqest.sql.rules.split_outer_joins import split_outer_join, unmatched
from cqest.sql.syntax.clauses import Chain, as_chain, from_chains, handle_only
from cqest.sql.syntax.limits import MAX_BRANCHES
from cqest.sql.syntax.normal_form import joined
from cqest.sql.trees import Tree

_LATERAL = "a lateral join"
_INNER_WORDS = frozenset({"CROSS", "NATURAL"})
_FLATTENED_WORDS = _INNER_WORDS | {"LEFT", "RIGHT", "FULL", "SEMI", "ANTI"}


def flatten_from(select: exp.Select, environment: Environment, as_set: bool, outer: Scope | None) -> Source:
    chains, context = from_chains(select), environment.context
    if not chains:
        return Source(Scope(outer=outer), [Block((context.table("", trees.select([trees.number(1)]), []),))])
    usage = Usage(as_set, alone=len(chains) == 1 and not chains[0].joins)
    scope, blocks = Scope(), [Block(())]
    for chain in chains:
        source = _item(chain.first, environment, usage, scope, outer)
        if not source.lateral:
            source = _join_all(source, chain, environment, usage, scope, outer)
        blocks = source.blocks if chain is chains[0] else _product(blocks, source, context)
        scope.add(source.scope)
        # What is joined to a lateral item is joined to the items that it reads too.
        for join in chain.joins if source.lateral else ():
            if trees.clauses(join) - {"this", "on", "kind"} or join_words(join) - {"CROSS"}:
                raise Fallback(_LATERAL)
            source = _item(join.this, environment, usage, scope, outer)
            blocks = _product(blocks, source, context)
            scope.add(source.scope)
            blocks = (
                apply_where(blocks, join.args["on"], scope, environment) if join.args.get("on") else blocks
            )
    scope.outer = outer
    return Source(scope, blocks)


def join_words(join: exp.Join) -> set[str]:
    """Those before JOIN that mean something."""
    return {join.method, join.side, join.kind} - {"", "INNER", "OUTER"}


def _product(left: list[Block], right: Source, context: Context) -> list[Block]:
    if right.lateral and right.table:
        return [fuse_lateral(block, right.table, right.lateral, _LATERAL, context) for block in left]
    if len(left) * len(right.blocks) > max(MAX_BRANCHES, len(left), len(right.blocks)):
        raise Fallback(f"joined unions that make more than {MAX_BRANCHES} branches")
    return [block.times(other) for block in left for other in right.blocks]


def _item(item: Tree, environment: Environment, usage: Usage, left: Scope, outer: Scope | None) -> Source:
    chain = as_chain(item)
    if not chain.joins:
        return bind_source(chain.first, environment, usage, left)
    source = _item(chain.first, environment, usage, left, outer)
    if source.lateral:
        raise Fallback(_LATERAL)
    return _join_all(source, chain, environment, usage, left, outer)


def _join_all(
    source: Source, chain: Chain, environment: Environment, usage: Usage, beside: Scope, outer: Scope | None
) -> Source:
    """`source` is the chain's first item."""
    for done, join in enumerate(chain.joins, 1):
        source.scope.beside, source.scope.outer = beside, None
        right = _item(join.this, environment, usage, source.scope, outer)
        source.scope.outer = outer
        source = _join(source, right, Chain(chain.first, chain.joins[:done]), environment)
    return source


def _join(left: Source, right: Source, chain: Chain, environment: Environment) -> Source:
    """Makes the last join of the chain."""
    join, scope = chain.joins[-1], left.scope
    words = join_words(join)
    filters = not words.isdisjoint(("SEMI", "ANTI"))
    if filters and "RIGHT" in words:
        raise Fallback("a RIGHT SEMI or ANTI JOIN")
    left = replace(left, scope=scope if words <= _INNER_WORDS | {"LEFT"} else scope.copy())
    pairs = _merged_columns(scope, right.scope, join)
    scope.add(right.scope, without=pairs.values())
    if "RIGHT" in words:
        scope = scope.copy([(name, pairs.get(column, column)) for name, column in scope.star])
    if pairs and environment.context.catalog.lists_merged_columns_first():
        merged = list(pairs.values() if "RIGHT" in words else pairs)
        scope = _starting_with(merged, scope)
        left = replace(left, scope=_starting_with(merged, left.scope)) if filters else left
    visible = left.scope if filters else scope
    try:
        handle_only(join, ("this", "on", "using", "method", "side", "kind"))
        if unknown := sorted(words - _FLATTENED_WORDS):
            raise Fallback(f"{'an' if unknown[0][0] in 'AEIO' else 'a'} {unknown[0]} JOIN")
        if right.lateral and not words <= _INNER_WORDS:
            raise Fallback(_LATERAL)
        _check_keeps_types(pairs, scope)
        on = [comparison(mine.expr, exp.EQ, theirs.expr) for mine, theirs in pairs.items()]
        if not words <= _INNER_WORDS and (written := join.args.get("on")):
            on = bind_conditions(written, scope, environment)
        if "FULL" in words:
            return _full_join(left, right, pairs, on, scope, environment.context)
        return Source(visible, _joined(left, right, on, join, scope, environment))
    except Fallback as error:
        if error.culprit:
            raise
        return _run_whole(joined(*chain), visible, environment, error.reason)


def _starting_with(first: list[Column], scope: Scope) -> Scope:
    places = {column: place for place, column in enumerate(first)}
    return scope.copy(sorted(scope.star, key=lambda named: places.get(named[1], len(first))))


def _merged_columns(left: Scope, right: Scope, join: exp.Join) -> dict[Column, Column]:
    """The right column that USING or NATURAL pairs with each left one."""
    names = [trees.fold(name.name) for name in join.args.get("using") or ()]
    if join.method == "NATURAL":
        names = [name for name, _ in right.star if left.column(name)]
    pairs = {}
    for name in names:
        mine, theirs = left.column(name), right.column(name)
        if mine is None or theirs is None or (name, mine) not in left.star:
            raise Fallback("an unfamiliar USING clause")
        pairs[mine] = theirs
    return pairs


def _check_keeps_types(pairs: dict[Column, Column], scope: Scope) -> None:
    """A column that a FULL JOIN has merged takes the type of each one that it is paired with later."""
    unlike = {column for pair in pairs.items() if pair[0].type != pair[1].type for column in pair}
    if unlike and unlike.difference(column for item in scope.all_items() for column in item.by_name.values()):
        raise Fallback("USING on columns of several types after a FULL JOIN")


def _joined(
    left: Source, right: Source, on: list[Condition], join: exp.Join, scope: Scope, environment: Environment
) -> list[Block]:
    words, written, context = join_words(join), join.args.get("on"), environment.context
    if words <= _INNER_WORDS:
        blocks = [block.where(on) for block in _product(left.blocks, right, context)]
        return apply_where(blocks, written, scope, environment) if written else blocks
    if "SEMI" in words or "ANTI" in words:
        semi_join = SemiJoin([block.where(on) for block in right.blocks], "ANTI" in words)
        return hide_semi_join(left.blocks, semi_join, context)
    kept, optional = (right, left) if "RIGHT" in words else (left, right)
    return _few([part for block in kept.blocks for part in _left_join(block, optional, on, context)])


def _full_join(
    left: Source,
    right: Source,
    pairs: dict[Column, Column],
    on: list[Condition],
    scope: Scope,
    context: Context,
) -> Source:
    """The LEFT JOIN, and the right side's rows that match nothing."""
    if any(table.fallback for block in left.blocks + right.blocks for table in block.tables):
        raise Fallback("a FULL JOIN of a part that would be run once for each branch")
    merged = merge_using_columns(pairs, [c for item in scope.all_items() for _, c in item.columns], context)
    equated = merge_equated_columns(on, left.scope.all_columns(), right.scope.all_columns(), context)
    sides = {column: pair for pair, column in equated.items()} | {merged[a]: (a, b) for a, b in pairs.items()}
    blocks = [
        taking(part, {column: mine for column, (mine, _) in sides.items()})
        for block in left.blocks
        for part in _left_join(block, right, on, context)
    ]
    for block in right.blocks:
        alone = unmatched(block, left.blocks, left.scope.all_columns(), on, context)
        blocks.append(taking(alone, {column: theirs for column, (_, theirs) in sides.items()}))
    scope = scope.copy([(name, merged.get(column, column)) for name, column in scope.star])
    scope.coalesced |= {frozenset(pair): column for pair, column in equated.items()}
    return Source(scope, _few(blocks))


def _few(blocks: list[Block]) -> list[Block]:
    if len(blocks) > MAX_BRANCHES:
        raise Fallback(f"outer joins that make more than {MAX_BRANCHES} branches")
    return blocks


def _left_join(left: Block, right: Source, on: list[Condition], context: Context) -> list[Block]:
    first, *others = right.blocks
    table = right.table if not others and first.is_one_scan else None
    if table and (padded := pad_looked_up_table(left, table, on, first.fallback, context)):
        return [padded]
    return split_outer_join(left, right.blocks, right.scope.all_columns(), on, context)


def _run_whole(join: Tree, scope: Scope, environment: Environment, reason: str) -> Source:
    """One atom for the join as it was written, with every column that a name in `scope` can reach."""
    items = [item for item in scope.all_items() if item.alias]
    qualified = [
        exp.Column(this=trees.quoted(name), table=trees.quoted(item.alias))
        for item in items
        for name in item.by_name
    ]
    query = environment.closed(trees.select([exp.Star(), *qualified], [join]))
    named = [*scope.star, *(pair for item in items for pair in item.by_name.items())]
    bound = environment.context.columns(query, reason)
    if len(bound) != len(named) or not all(
        trees.fold(info.name).startswith(name) for info, (name, _) in zip(bound, named, strict=True)
    ):
        raise Fallback(reason)
    infos = [info._replace(name=column.info.name) for info, (_, column) in zip(bound, named, strict=True)]
    table = environment.context.table("+".join(item.alias for item in items), query, infos, reason)
    columns = iter(table.columns)
    star = [(name, next(columns)) for name, _ in scope.star]
    renewed = []
    for item in items:
        by_name = {name: next(columns) for name in item.by_name}
        own = [(name, by_name[name]) for name, _ in item.columns]
        renewed.append(
            Item(item.alias, own, item.qualifiers, {name: by_name[name] for name in item.unlisted})
        )
    return Source(Scope.of(renewed, star), [Block((table,))])
