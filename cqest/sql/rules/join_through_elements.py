"""Turns a test for a shared element, as in `list_has_any(a.tags, b.tags)`, into a join.

Each list gets a hidden table with a row for each element, so a pair counts once however many it shares.
"""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import EQUALITIES, Block, Condition, Expr, Table, all_of, comparison
from cqest.sql.context import Context
from cqest.sql.links import compare_alike
from cqest.sql.syntax.lists import ListTest, list_test
from cqest.sql.trees import Tree

_LISTS = (exp.DType.LIST, exp.DType.ARRAY)


def join_through_elements(block: Block, context: Context, around: tuple[Condition, ...] = ()) -> Block:
    """Safe when the elements compare as `=` does, and a second scan of their table gives the same lists.

    `around` has the conditions of the enclosing block, if this one must have no match.
    """
    known = (*(c for c in around if set(block.tables).isdisjoint(c.expr.tables)), *block.conditions)
    conditions, added = list[Condition](), list[Table]()
    for condition in block.conditions:
        if condition.absent:
            absent = join_through_elements(condition.absent, context, known)
            conditions.append(condition if absent is condition.absent else replace(condition, absent=absent))
        elif len(condition.expr.tables) == 2 and (join := _as_join(condition, known, context)):
            conditions += join.conditions
            added += join.tables
        else:
            conditions.append(condition)
    if all(new is old for new, old in zip(conditions, block.conditions, strict=False)):
        return block
    tables, hidden = (*block.tables, *added), block.hidden.union(added)
    return replace(block, tables=tables, conditions=tuple(conditions), hidden=hidden)


def equates_elements(test: ListTest, context: Context) -> bool:
    """Whether a bound test is of lists, and means just what `=` between their elements would."""
    lists = [test.members, test.other] if test.other_is_list else [test.members]
    if any(not Expr(side).columns or Expr(side).subqueries for side in (test.members, test.other)):
        return False
    if any(context.describe(Expr(members)).type.this not in _LISTS for members in lists):
        return False
    left, right, *_ = *(trees.call("unnest", members) for members in lists), test.other
    return compare_alike(Expr(left), Expr(right), context) and context.describe(Expr(left)).exact


def _as_join(condition: Condition, known: tuple[Condition, ...], context: Context) -> Block | None:
    tree, pair = condition.expr.tree, condition.expr.tables
    test = list_test(tree)
    if test is None or (type(tree) is exp.Anonymous and context.calls.of_function(trees.fold(tree.name))):
        return None
    sides = [Expr(test.members), Expr(test.other)]
    lists = sides if test.other_is_list else sides[:1]
    if any(len(side.tables) != 1 for side in sides) or any(side.tables[0].fallback for side in lists):
        return None
    equalities = [c for c in known if c.form in EQUALITIES and len(c.expr.tables) > 1]
    direct = [c for c in equalities if set(c.expr.tables) == set(pair)]
    # Tables that meet through others would be put on a cycle, and a test is then cheaper.
    if (not direct and _are_connected(pair, equalities)) or not equates_elements(test, context):
        return None
    join = Block(())
    for members in lists:
        keys = [key for c in direct for key in c.operands if key.tables == members.tables]
        join = join.times(_elements(members, keys, known, context))
    left, right, *_ = *(table.columns[-1].expr for table in join.tables), sides[1]
    return join.where([comparison(left, exp.EQ, right)])


def _elements(members: Expr, keys: list[Expr], known: tuple[Condition, ...], context: Context) -> Block:
    """A table whose last column is an element. It has its list's `keys` too, which keeps the join acyclic."""
    (owner,) = members.tables
    keys = [key for key in keys if not key.subqueries and context.describe(key).exact]
    keys.append(Expr(context.catalog.fingerprint(members.tree)))
    filters = [c for c in known if c.expr.tables == [owner] and not c.expr.subqueries]
    values = [trees.aliased(value.tree, f"cq_e{at}") for at, value in enumerate((*keys, members))]
    rows = Expr(trees.select(values, [owner.item()], all_of(filters))).unbound()
    outputs: list[Tree] = [trees.column(value.alias) for value in values]
    outputs[-1] = trees.call("unnest", outputs[-1])
    source = trees.select(outputs, [trees.from_item(rows, "cq_lists")])
    columns = list(context.columns(source, "a list that cannot be unnested"))
    columns[-1] = columns[-1]._replace(name="element")
    table = context.table(f"unnest({owner.name})", source, columns)
    copies = zip(keys, table.columns, strict=False)
    return Block((table,), tuple(comparison(key, exp.NullSafeEQ, copy.expr) for key, copy in copies))


def _are_connected(pair: list[Table], equalities: list[Condition]) -> bool:
    reached, links = {pair[0]}, [set(condition.expr.tables) for condition in equalities]
    while more := [link for link in links if link & reached and link - reached]:
        reached = reached.union(*more)
    return pair[1] in reached
