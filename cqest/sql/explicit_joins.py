"""Writes a query again with its inner join in a given order, and with the same rows and columns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from sqlglot import exp

from cqest.model.errors import UnsupportedError
from cqest.sql import trees
from cqest.sql.binding.conditions import bind_conditions
from cqest.sql.binding.environment import Environment
from cqest.sql.binding.joins import flatten_from
from cqest.sql.binding.outputs import name_outputs
from cqest.sql.binding.queries import unwrapped
from cqest.sql.binding.scope import Scope
from cqest.sql.binding.stars import expand_star
from cqest.sql.blocks import Column, Condition, Expr, Table
from cqest.sql.catalog import Catalog, ColumnInfo, Statement
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.links import as_link
from cqest.sql.rules.factor_disjunctions import factor_disjunctions
from cqest.sql.syntax.clauses import Chain, as_chain, from_chains
from cqest.sql.top_level_join import keep_whole
from cqest.sql.translation import read_statement
from cqest.sql.trees import Tree

JoinTree = str | tuple["JoinTree", "JoinTree"]


def with_explicit_joins(text: str, catalog: Catalog, names: Sequence[str], order: JoinTree) -> str:
    """`translate_joins` has taken the query, and given its tables these `names`."""
    statement, columns = read_statement(text, catalog), catalog.columns(text) or ()
    try:
        written = catalog.write(_reordered(statement, Context(catalog), columns, names, order))
        if catalog.columns(written) != columns:
            raise Fallback("a name that would be ambiguous, or mean something else")
    except Fallback as error:
        raise UnsupportedError(
            f"cqest cannot write this query with its tables in another order, as it has {error.reason}; "
            "give each table an alias of its own, and name each column with it"
        ) from None
    return written


def _reordered(
    statement: Statement,
    context: Context,
    columns: Sequence[ColumnInfo],
    names: Sequence[str],
    order: JoinTree,
) -> Tree:
    (*_, select), environment = unwrapped(statement.tree, Environment(context, statement, keep_whole))
    if statement.has_column_patterns or any(type(n) is exp.PositionalColumn for n in trees.nodes(select)):
        raise Fallback("COLUMNS, or a column that is named by its position")
    source = flatten_from(select, environment, False, None)
    (block,), scope = source.blocks, source.scope
    name_outputs(select, scope, environment)
    items = [item for chain in from_chains(select) for item in _items(chain)]
    for place, (table, name) in enumerate(zip(block.tables, names, strict=True)):
        if table.name not in ("", name):
            raise Fallback(f"two tables that are called {table.name}")
        if not table.name:
            items[place] = trees.changed(items[place], alias=exp.TableAlias(this=trees.quoted(name)))
            table.name = name
    if any(condition.expr.subqueries for condition in block.conditions):
        raise Fallback("a subquery in the condition of a join")
    # A subquery stays as it was written, since its own aliases could capture the names given to it.
    where, as_written = select.args.get("where"), []
    for term in trees.terms(where.this) if where else ():
        conditions = bind_conditions(term, scope, environment)
        if any(condition.expr.subqueries for condition in conditions):
            as_written.append(_without_merged_names(term, scope))
        else:
            block = block.where(conditions)
    joins = _Joins(
        dict(zip(block.tables, items, strict=True)), factor_disjunctions(block).conditions, context
    )
    first, rest, _ = joins.chain(order)
    filters = [*joins.filters(), *as_written]
    later = {
        clause: _without_merged_names(select.args[clause], scope)
        for clause in ("distinct", "group", "having", "qualify", "order")
        if select.args.get(clause)
    }
    reordered = trees.changed(
        select,
        expressions=_outputs(select, scope, environment, columns),
        from_=exp.From(this=first),
        joins=rest,
        where=exp.Where(this=trees.all_of(filters)) if filters else None,
        **later,
    )
    return trees.rewritten(statement.tree, lambda node: reordered if node is select else None)


class _Joins:
    """Gives each join the conditions that first read both its sides, and the equalities that those imply."""

    def __init__(self, items: dict[Table, Tree], conditions: Sequence[Condition], context: Context) -> None:
        self._items = {table.name: (table, item) for table, item in items.items()}
        self._waiting, self._equal = list[Expr](), list[list[Column]]()
        for condition in conditions:
            link = as_link(condition, context)
            if link and link.form is exp.EQ and link.is_transitive:
                met = [known for known in self._equal if link.left in known or link.right in known]
                united = list(dict.fromkeys([*(c for known in met for c in known), link.left, link.right]))
                self._equal = [*(known for known in self._equal if known not in met), united]
            else:
                self._waiting.append(condition.expr)

    def chain(self, order: JoinTree) -> tuple[Tree, list[exp.Join], set[Table]]:
        """The first item, the joins that follow it, and their tables."""
        if isinstance(order, str):
            table, item = self._items[order]
            return item, [], {table}
        (first, joins, left), (item, inner, right) = map(self.chain, order)
        both, on = left | right, []
        for equal in self._equal:
            sides = [
                next((column for column in equal if column.table in side), None) for side in (left, right)
            ]
            if sides[0] and sides[1]:
                on.append(_equality(sides[0], sides[1]))
        due = [expr for expr in self._waiting if len(expr.tables) > 1 and both.issuperset(expr.tables)]
        self._waiting = [expr for expr in self._waiting if expr not in due]
        on += map(_spelled, due)
        item = exp.Subquery(this=trees.changed(item, joins=inner)) if inner else item
        join = exp.Join(this=item, on=trees.all_of(on)) if on else exp.Join(this=item, kind="CROSS")
        return first, [*joins, join], both

    def filters(self) -> list[Tree]:
        """The conditions on single tables, once all are joined."""
        within = [
            _equality(one, other)
            for equal in self._equal
            for table in dict.fromkeys(column.table for column in equal)
            for one, other in pairwise(column for column in equal if column.table is table)
        ]
        return [*map(_spelled, self._waiting), *within]


def _items(chain: Chain) -> list[Tree]:
    inner = map(as_chain, (chain.first, *(join.this for join in chain.joins)))
    return [item for part in inner for item in (_items(part) if part.joins else [part.first])]


def _outputs(
    select: Tree, scope: Scope, environment: Environment, columns: Sequence[ColumnInfo]
) -> list[Tree]:
    """`*` is written out, since it follows the order of the tables."""
    outputs: list[Tree] = []
    for item in select.expressions:
        star = expand_star(item, scope, environment)
        for output in [_without_merged_names(item, scope, True)] if star is None else map(_spelled, star):
            name = columns[min(len(outputs), len(columns) - 1)].name
            is_named = output is item or (
                type(output) in (exp.Column, exp.Alias) and output.alias_or_name == name
            )
            outputs.append(output if is_named else trees.aliased(output, name))
    return outputs


def _without_merged_names(tree: Tree, scope: Scope, is_output: bool = False) -> Tree:
    """Without USING, a bare name that it merged is ambiguous. In most clauses it may mean an output."""

    def qualified(node: Tree) -> Tree | None:
        if isinstance(node, trees.QUERIES):
            return node
        if type(node) is not exp.Column or node.table:
            return None
        name = trees.fold(node.name)
        owners = sum(name in item.by_name for item in scope.all_items())
        shown = [column for own, column in scope.star if own == name]
        is_merged = owners > 1 and len(shown) == 1 and (is_output or name not in scope.aliases)
        return _spelled(shown[0].expr) if is_merged else None

    return trees.rewritten(tree, qualified)


def _equality(left: Column, right: Column) -> Tree:
    return trees.binary(_spelled(left.expr), exp.EQ, _spelled(right.expr))


def _spelled(expr: Expr) -> Tree:
    def named(column: Column) -> Tree:
        if column.value:
            return _spelled(column.value)
        return exp.Column(this=trees.quoted(column.info.name), table=trees.quoted(column.table.name))

    return expr.spelled(named)
