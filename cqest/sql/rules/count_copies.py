"""Answers EXCEPT ALL and INTERSECT ALL from how often each side has each row, without listing its join."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import Block, Expr, Table, all_of, available, comparison, same_row
from cqest.sql.context import Context
from cqest.sql.links import as_link
from cqest.sql.rules.hide_semi_joins import matching_rows
from cqest.sql.trees import Tree, binary, call, number

_REASON = "the counts of each row under EXCEPT ALL or INTERSECT ALL"
_BITS, _FACTORS = 16, 4
_HUGEINT, _UBIGINT, _INT = map(trees.named_type, ("HUGEINT", "UBIGINT", "INTEGER"))


def can_count_copies(block: Block) -> bool:
    """Whether grouping each table by what the others and the outputs read of it loses nothing."""
    joining = [condition.expr for condition in block.conditions if len(condition.expr.tables) > 1]
    return (
        not (block.hidden or any(condition.absent for condition in block.conditions))
        and all(column.info.exact for expr in joining for column in expr.columns)
        and all(len(available(output).tables) < 2 for output in block.outputs)
    )


def count_copies(left: list[Block], right: list[Block], subtracts: bool, context: Context) -> list[Block]:
    """Safe when every block `can_count_copies`, and their outputs have equal types.

    A side whose rows pair several tables may have too many to list, so it counts only the other side's.
    """
    sides = [[_counts(block, None, context) for block in side] for side in (left, right)]
    wide, alone = [any(len(_sources(block)) > 1 for block in side) for side in (left, right)], []
    if any(wide):
        is_left = wide[0] and not (wide[1] and _size(sides[0], context) <= _size(sides[1], context))
        wanted = _side_by_side(sides[is_left], [], context)
        sides[not is_left] = [_counts(block, wanted, context) for block in (left if is_left else right)]
        alone = matching_rows(left, right, True, context) if is_left and subtracts else []
    both = _side_by_side(sides[0], sides[1], context)
    *values, mine, theirs = (column.expr.tree for column in both.columns)
    copies = binary(mine, exp.Sub, theirs) if subtracts else call("least", mine, theirs)
    return [*alone, _repeated(both, values, copies, context)]


def _sources(block: Block) -> set[Table]:
    return {table for output in block.outputs for table in available(output).tables}


def _size(counts: list[Block], context: Context) -> int:
    scans = (trees.select_all(block.tables[0].item("cq_scan")) for block in counts)
    return sum(context.catalog.estimated_rows(context.catalog.write(scan)) for scan in scans)


def _counts(block: Block, wanted: Table | None, context: Context) -> Block:
    """One table that ends in how often each row occurs. Tables that only multiply others are summed first."""
    conditions = (
        comparison(link.left.expr, link.form, link.right.expr) if (link := as_link(part, context)) else part
        for part in block.conditions
    )
    outputs = tuple(context.column_of(available(output), block.tables[0]).expr for output in block.outputs)
    block = Block(block.tables, tuple(conditions), outputs=outputs)
    for table in block.tables:
        block = _summed(block, [table], [], context)
    while ear := next(filter(None, (_ear(block, table) for table in block.tables)), None):
        block = _summed(block, ear, ear, context)
    weighed = block.tables
    if wanted:
        rows = Block((wanted,), outputs=tuple(column.expr for column in wanted.columns[:-2]))
        block = replace(block, tables=(wanted, *weighed)).where(same_row(block, rows))
    return _summed(block, block.tables, weighed, context) if len(block.tables) > 1 else block


def _ear(block: Block, table: Table) -> list[Table]:
    """The table and its one neighbour, if it gives no output."""
    linked = {other for part in block.conditions if table in part.expr.tables for other in part.expr.tables}
    return (
        [t for t in block.tables if t in linked] if len(linked) == 2 and table not in _sources(block) else []
    )


def _summed(block: Block, tables: Sequence[Table], weighed: Sequence[Table], context: Context) -> Block:
    """With one table for the join of these: what is still read of them, and the sum of their weights."""
    inside = [condition for condition in block.conditions if set(tables).issuperset(condition.expr.tables)]
    outside = [
        condition for condition in block.conditions if not set(tables).issuperset(condition.expr.tables)
    ]
    exprs = (*(condition.expr for condition in outside), *map(available, block.outputs))
    keys = list(dict.fromkeys(column for expr in exprs for column in expr.columns if column.table in tables))
    weights = [table.columns[-1].expr.tree for table in weighed]
    total: Tree = trees.cast(trees.count_rows(), _HUGEINT)
    total = call("sum", reduce(lambda a, b: binary(a, exp.Mul, b), weights)) if weights else total
    items, places = [table.item() for table in tables], map(number, range(1, len(keys) + 1))
    rows = trees.select([*(key.expr.tree for key in keys), total], items, all_of(inside), group=places)
    rows = trees.changed(rows, having=exp.Having(this=binary(trees.count_rows(), exp.GT, number(0))))
    summed = _table(rows, context)
    values = {key: column.expr for key, column in zip(keys, summed.columns, strict=False)}
    return Block(
        (*(table for table in block.tables if table not in tables), summed),
        tuple(condition.substitute(values) for condition in outside),
        outputs=tuple(available(output).substitute(values) for output in block.outputs),
    )


def _side_by_side(left: list[Block], right: list[Block], context: Context) -> Table:
    """Each row of these `_counts` once, then how often the left has it, and how often the right."""
    selects = []
    for place, block in enumerate(left + right):
        (table,), values = block.tables, [available(output).tree for output in block.outputs]
        counts = [table.columns[-1].expr.tree, number(0)][:: 1 if place < len(left) else -1]
        selects.append(trees.select(values + counts, [table.item()]))
    united = _table(trees.union_all(selects), context)
    *values, mine, theirs = (column.expr.tree for column in united.columns)
    outputs = [*values, call("sum", mine), call("sum", theirs)]
    return _table(trees.select(outputs, [united.item()], group=values), context)


def _repeated(table: Table, values: list[Tree], copies: Tree, context: Context) -> Block:
    """Each row `copies` times: once for each set bit b, joined with tables that multiply it by 2**b."""
    highest = trees.cast(call("log2", copies), _INT)
    outputs = [*values, trees.cast(copies, _UBIGINT), call("unnest", call("generate_series", highest))]
    bits = _table(trees.select(outputs, [table.item()], binary(copies, exp.GT, number(0))), context)
    *values, copies, bit = (column.expr.tree for column in bits.columns)
    shifted = binary(copies, exp.BitwiseRightShift, trees.cast(bit, _UBIGINT))
    is_set = binary(binary(shifted, exp.Mod, number(2)), exp.EQ, number(1))
    rests = (binary(bit, exp.Sub, number(_BITS * place)) for place in range(_FACTORS))
    shares = [trees.cast(call("least", call("greatest", r, number(0)), number(_BITS)), _INT) for r in rests]
    rows = _table(trees.select(values + shares, [bits.item()], is_set), context)
    rows.name, rows.fallback = "counts", _REASON
    exponent = trees.cast(call("floor", call("log2", trees.column("n"))), _INT)
    numbers = trees.from_item(call("range", number(1), number(2 << _BITS)), "cq_numbers", ["n"])
    block = Block((rows,), outputs=tuple(column.expr for column in rows.columns[:-_FACTORS]))
    for share in rows.columns[-_FACTORS:]:
        factor = _table(trees.select([exponent], [numbers]), context)  # It has 2**e rows with the value e.
        equal = comparison(share.expr, exp.EQ, factor.columns[0].expr)
        block = replace(block, tables=(*block.tables, factor)).where([equal])
    return block


def _table(query: Tree, context: Context) -> Table:
    source = Expr(query).unbound()
    return context.table("copies", source, context.columns(source, _REASON))
