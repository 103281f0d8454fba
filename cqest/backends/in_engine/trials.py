"""The walk as SQL: all the answers that start with a drawn root value, for many draws at once.

Each draw has one `BIT` in a `BLOCK`. A row of a partial answer has a mask of the draws that reach it, so
the draws of a block share their work, and no step has more rows for a block than for all root values.
"""

from __future__ import annotations

from sqlglot import exp

from cqest.backends.in_engine.plan import variables_of
from cqest.backends.in_engine.ranks import DRAW, GROUP, GROUPS, RANK, choose_digit, locate
from cqest.backends.in_engine.statement import WEIGHT, Statement, Step, names
from cqest.sql import trees
from cqest.sql.trees import Tree

BLOCK, BIT = "cq_block", "cq_bit"
BITS = 63

_MASK, _BOUND = "cq_mask", "cq_bound"
_GROUPS_OF_A_DRAW = GROUPS // 16


def shares(statement: Statement, draws: Step) -> Step:
    """For each draw that has answers: its number, how many, and the bound that it was drawn by."""
    found = _for_each_draw(statement, draws, _reached(statement, draws), [])
    columns = found.take([DRAW, WEIGHT]) | {_BOUND: draws[WEIGHT]}
    return statement.select(columns, found.table, statement.join(found, draws, [DRAW]))


def choose_answers(statement: Statement, draws: Step) -> Step:
    """The answer with each draw's rank among those of its root value. A draw without one is dropped."""
    reached = _reached(statement, draws)
    rest = [name for name in reached.columns if name not in (BLOCK, WEIGHT, _MASK)]
    group = statement.bucket(reached, rest, _GROUPS_OF_A_DRAW)
    reached = statement.select(reached.take() | {GROUP: group}, reached.table, kept=True)
    draws = locate(statement, draws, _for_each_draw(statement, draws, reached, [GROUP]), [DRAW], RANK)
    own = statement.join(reached, draws, [BLOCK, GROUP], _has_bit(reached, draws))
    rows = statement.select(draws.take([DRAW]) | reached.take([*rest, WEIGHT]), reached.table, own)
    draws = locate(statement, draws, rows, [DRAW], RANK)
    for node in statement.plan.root.preorder():
        if node.relation.fields:
            key = names(node.relation.variables)
            rows = statement.matching(statement.scan(node.relation, fields=True), draws, key)
            draws = choose_digit(statement, draws, rows, key, RANK, f"{RANK}_")
    return draws


def _reached(statement: Statement, draws: Step) -> Step:
    """The other head values that go with the draws' root values, each weighted by its counted rows.

    The relations are joined one by one, and a variable is dropped as soon as nothing else needs it.
    """
    plan = statement.plan
    relations, checks = [node.relation for node in plan.root.preorder()], list(plan.checks)
    bound, outputs = list(plan.root.new), plan.head.difference(plan.root.new)
    first = {WEIGHT: statement.weights.number(1), _MASK: trees.call("bit_or", draws[BIT])}
    rows = statement.group(draws, [BLOCK, *names(bound)], first)
    while relations:
        relation = relations.pop(0)
        shared, new = ([v for v in relation.variables if (v in bound) == old] for old in (True, False))
        scanned = statement.scan(relation)
        join = statement.join(rows, scanned, names(shared))
        rows = statement.select(rows.take() | scanned.take(names(new)), rows.table, join)
        bound += new
        ready = [check for check in checks if set(variables_of(check)) <= set(bound)]
        checks = [check for check in checks if not set(variables_of(check)) <= set(bound)]
        rows = statement.checked(rows, ready)
        needed = outputs.union(*(later.variables for later in relations), *map(variables_of, checks))
        if relation.atom.counted:  # Each group comes from one earlier row, so its size is the atom's repeats.
            rows = _merged(
                statement, rows, bound, statement.weights.product([rows[WEIGHT], trees.count_rows()])
            )
        if not relation.atom.counted or not needed.issuperset(bound):
            bound = [variable for variable in bound if variable in needed]
            rows = _merged(statement, rows, bound, rows[WEIGHT])
    return rows


def _merged(statement: Statement, rows: Step, variables: list[int], weight: Tree) -> Step:
    columns = {WEIGHT: weight, _MASK: trees.call("bit_or", rows[_MASK])}
    return statement.group(rows, [BLOCK, *names(variables)], columns, [rows[WEIGHT]])


def _for_each_draw(statement: Statement, draws: Step, reached: Step, key: list[str]) -> Step:
    """The weight that each draw reaches, by `key`. Equal masks are added up before their bits are read."""
    masks = statement.group(reached, [BLOCK, *key, _MASK], {WEIGHT: statement.total(reached)})
    own = statement.join(masks, draws, [BLOCK], _has_bit(masks, draws))
    rows = statement.select(draws.take([DRAW]) | masks.take([*key, WEIGHT]), masks.table, own)
    return statement.group(rows, [DRAW, *key], {WEIGHT: statement.total(rows)})


def _has_bit(rows: Step, draws: Step) -> Tree:
    return trees.binary(trees.binary(rows[_MASK], exp.BitwiseAnd, draws[BIT]), exp.NEQ, trees.number(0))
