"""Finds the answer that has a given rank, from the root down.

Rows stand in the order of their hashes and then their values, and each takes up as many ranks as its
weight. So an answer's rank depends on the data alone. A step of *draws* has a row for each rank that is
wanted: its `DRAW` number, what has been chosen for it so far, and ranks within what is still to choose.
"""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from cqest.backends.in_engine.plan import Node
from cqest.backends.in_engine.statement import WEIGHT, Statement, Step, names
from cqest.backends.in_engine.sums import BUCKET, Sums
from cqest.model.query import FIELD
from cqest.sql import trees
from cqest.sql.trees import Tree

DRAW, RANK, GROUP = "cq_draw", "cq_rank", "cq_group"
OUTPUT = "cq_o{}"

GROUPS = 4_093
"""A key's rows are split into this many groups, and only the groups that are drawn are sorted."""

_GROUPS_OF_ONE_BUCKET = 65_521
_START, _PLACE, _SEEKER, _TOTAL = "cq_start", "cq_place", "cq_seeker", "cq_total"


def choose_root(sums: Sums, draws: Step) -> Step:
    """`draws` has a `BUCKET` and a `RANK` in it. The result has a row of the root and a rank in that."""
    statement = sums.statement
    rows = sums.root(statement.matching(sums.root_rows(), draws, [BUCKET]))
    groups = GROUPS if statement.plan.repeatable else _GROUPS_OF_ONE_BUCKET
    return _choose(statement, draws, rows, [BUCKET], RANK, groups)


def choose_below(sums: Sums, draws: Step, node: Node, rank: str = RANK) -> Step:
    """Completes the answers of an exact plan, which have a row of `node` and a `rank` in it."""
    statement = sums.statement
    for child in node.children:
        key, own = names(child.key), f"{rank}_"
        rows = sums.weighted(
            child, statement.matching(statement.scan(child.relation, fields=True), draws, key)
        )
        draws = choose_below(sums, choose_digit(statement, draws, rows, key, rank, own), child, own)
    return draws


def choose_digit(statement: Statement, draws: Step, rows: Step, key: list[str], rank: str, own: str) -> Step:
    """Reads `rank` as a number whose last digit, `own`, is a rank among the rows with the draw's key."""
    return _choose(statement, draws, rows, key, own, GROUPS, rank)


def outputs(statement: Statement, draws: Step, types: Sequence[exp.DataType]) -> Step:
    """The query's columns, and then the number of the draw."""
    fields = {
        (name := FIELD.format(i)): statement.plan.from_head.get(i)
        or statement.dialect.unpacked(draws[name], field.type)
        for i, field in enumerate(statement.plan.branch.fields)
    }
    draws = statement.select(draws.take() | fields, draws.table)
    values = map(trees.cast, statement.plan.branch.outputs, types)
    return statement.select(
        {OUTPUT.format(i): v for i, v in enumerate(values)} | draws.take([DRAW]), draws.table
    )


def locate(statement: Statement, draws: Step, rows: Step, key: list[str], rank: str) -> Step:
    """Each draw with the row that takes up its rank, among those with its key, and its rank in that row.

    The rows differ. A draw whose rank lies beyond them all is dropped. Ranks and rows are merged by one
    sort, since a join on a range would compare every draw of a key with every row.
    """
    order = [name for name in rows.columns if name not in (*key, WEIGHT)]
    end = _running(
        statement, statement.dialect.total(rows[WEIGHT]), rows, key, _identity(statement, rows, order)
    )
    start = trees.cast(trees.binary(end, exp.Sub, rows[WEIGHT]), statement.weights.type)
    rows = statement.select(rows.take() | {_START: start}, rows.table, kept=True)
    columns = [*key, _PLACE, _START, _SEEKER]
    marks = (
        (rows, [*rows.take(key).values(), rows[_START], rows[_START], exp.Null()]),
        (draws, [*draws.take(key).values(), draws[rank], exp.Null(), draws[DRAW]]),
    )
    both = (trees.select(map(trees.aliased, values, columns), [step.table]) for step, values in marks)
    merged = statement.named(trees.union_all(both), columns)
    latest = _running(statement, trees.call("max", merged[_START]), merged, key, [merged[_PLACE]])
    starts = statement.select({DRAW: merged[_SEEKER], _START: latest}, merged.table)
    found = statement.draws(
        draws.take() | starts.take([_START]), draws.table, statement.join(draws, starts, [DRAW])
    )
    inside = trees.binary(found[rank], exp.Sub, found[_START])
    return statement.draws(
        found.take(draws.columns) | rows.take([*order, WEIGHT]) | {rank: inside},
        found.table,
        statement.join(found, rows, [*key, _START]),
        where=trees.binary(inside, exp.LT, rows[WEIGHT]),
    )


def _choose(
    statement: Statement,
    draws: Step,
    rows: Step,
    key: list[str],
    rank: str,
    groups: int,
    number: str | None = None,
) -> Step:
    """`locate` in two rounds, among rows that may repeat. `rank` is first split off `number`, if given."""
    identity = [name for name in rows.columns if name not in (*key, WEIGHT)]
    rows = statement.select(
        rows.take() | {GROUP: statement.bucket(rows, identity, groups)}, rows.table, kept=True
    )
    totals = statement.group(rows, [*key, GROUP], {WEIGHT: statement.total(rows)})
    if number is not None:
        base = statement.group(totals, key, {_TOTAL: statement.total(totals)})
        digits = {
            rank: trees.binary(draws[number], exp.Mod, base[_TOTAL]),
            number: statement.dialect.quotient(draws[number], base[_TOTAL]),
        }
        draws = statement.draws(draws.take() | digits, draws.table, statement.join(draws, base, key))
    draws = locate(statement, draws, totals, key, rank)
    rows = statement.matching(rows, draws, [*key, GROUP])
    rows = statement.group(
        rows, [*key, GROUP, *identity], {WEIGHT: statement.total(rows)}, _identity(statement, rows, identity)
    )
    return locate(statement, draws, rows, [*key, GROUP], rank)


def _identity(statement: Statement, rows: Step, columns: Sequence[str]) -> list[Tree]:
    """Keys under which only rows that give the same output are equal."""
    fields = {FIELD.format(i) for i in range(len(statement.plan.branch.fields))}
    spellings = [statement.dialect.spelling(rows[name]) for name in columns if name in fields]
    return [*spellings, *(rows[name] for name in columns)]


def _running(statement: Statement, aggregate: Tree, rows: Step, key: list[str], order: list[Tree]) -> Tree:
    ordered = exp.Order(expressions=list(map(statement.dialect.ascending, order))) if order else None
    return exp.Window(this=aggregate, partition_by=list(rows.take(key).values()), order=ordered)
