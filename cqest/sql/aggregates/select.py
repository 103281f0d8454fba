"""Splits one SELECT with aggregates."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

from sqlglot import exp

from cqest.model.aggregation import GROUP, VALUE, Aggregation, Cell, Finish
from cqest.sql import trees
from cqest.sql.aggregates.bounds import Bounds, cells_in, placeholder, placeholders
from cqest.sql.aggregates.cells import Cells
from cqest.sql.aggregates.columns import Columns
from cqest.sql.binding.conditions import apply_where
from cqest.sql.binding.environment import Environment
from cqest.sql.binding.expressions import bind
from cqest.sql.binding.joins import flatten_from
from cqest.sql.binding.outputs import SelectItem, group_keys, name_outputs
from cqest.sql.binding.scope import Scope
from cqest.sql.blocks import Expr
from cqest.sql.catalog import ColumnInfo, Effect
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.lowering.query import lower
from cqest.sql.rules.drop_empty_branches import drop_empty_branches
from cqest.sql.rules.join_through_elements import join_through_elements
from cqest.sql.rules.split_disjunctions import split_disjunctions
from cqest.sql.syntax.calls import call_name
from cqest.sql.syntax.clauses import MODIFIERS, UNREAD, handle_only, read_limit
from cqest.sql.trees import Tree

_HANDLED = ("with_", "expressions", "distinct", "from_", "joins", "where", "group", "having", *MODIFIERS)


def split_select(select: exp.Select, results: Sequence[ColumnInfo], environment: Environment) -> Aggregation:
    """`results` are the SELECT's own columns. The finish is checked against their types."""
    handle_only(select, _HANDLED)
    context, distinct, where = environment.context, select.args.get("distinct"), select.args.get("where")
    if distinct and any(distinct.args.values()):
        raise Fallback("DISTINCT ON")
    source = flatten_from(select, environment, False, None)
    scope, blocks = source.scope, source.blocks
    items = name_outputs(select, scope, environment)
    if where:
        blocks = apply_where(blocks, where.this, scope, environment)
    blocks = split_disjunctions(drop_empty_branches(blocks), False)
    if all(block.is_one_scan and not any(c.expr.subqueries for c in block.conditions) for block in blocks):
        raise Fallback("a query without a join that cqest counts")

    columns, keys = Columns(blocks, context), _keys(select, items, scope, environment)
    for key in keys:
        columns.add(columns.value(key), "a GROUP BY key", decoded=True, anew=True)
    cells = Cells(columns, partial(bind, scope=scope, environment=environment), context)
    finish = _Clauses(keys, cells, scope, environment).finish(select, items, [c.name for c in results])
    blocks, copies = columns.blocks()
    query = lower([join_through_elements(b, context) for b in blocks], "the groups of the query", (), context)
    query = replace(query, decoded=tuple(sorted(columns.decoded)))
    found = Aggregation(query, len(keys), *cells.finished(copies), columns.scales, finish)

    nulls = _typed_nulls(found)
    checked = [*finish.outputs, *filter(None, [finish.having]), *(key.this for key in finish.order)]
    if [c.type for c in results] != _types(checked, nulls, context)[: len(finish.outputs)]:
        raise Fallback("an unfamiliar SELECT list")
    return _with_estimable_cells(found, nulls, context)


def _keys(select: exp.Select, items: list[SelectItem], scope: Scope, environment: Environment) -> list[Expr]:
    group = select.args.get("group")
    if group and trees.clauses(group) == {"all"}:
        plain = [item.value() for item in items if Effect.AGGREGATES not in item.effects]
        return list(dict.fromkeys(key for key in plain if key.columns))
    return group_keys(group, items, scope, environment) if group else []


class _Clauses:
    """Rewrites what follows the grouping over the keys and the cells."""

    def __init__(self, keys: list[Expr], cells: Cells, scope: Scope, environment: Environment) -> None:
        self._keys = {key.tree: placeholder(GROUP, place) for place, key in enumerate(keys)}
        self._cells, self._environment, self._scope = cells, environment, scope.copy()
        self._hidden: set[str] = set()

    def finish(self, select: exp.Select, items: list[SelectItem], names: list[str]) -> Finish:
        outputs: list[Tree] = []
        for item in items:
            if Effect.UNNESTS in item.effects:
                raise Fallback("UNNEST with aggregates")
            bound = self._bound(item.tree)
            outputs.append(self._grouped(bound))
            if item.alias:
                named = [column.expr for name, column in self._scope.star if name == item.alias]
                if self._scope.knows(item.alias) and (named != [bound] or item.alias in self._scope.aliases):
                    self._hidden.add(item.alias)
                self._scope.aliases[item.alias] = partial(Expr, bound.tree)
        having, order = select.args.get("having"), select.args.get("order")
        keys = [
            found
            for key in (order.expressions if order else ())
            for found in self._order(key, outputs, names)
        ]
        return Finish(
            tuple(names),
            tuple(outputs),
            having and self._later(having.this),
            tuple(keys),
            *read_limit(select, self._environment.context.catalog),
            distinct=bool(select.args.get("distinct")),
        )

    def _order(self, key: Tree, outputs: list[Tree], names: list[str]) -> list[Tree]:
        tree, found = trees.unbracketed(key.this), []
        if type(tree) is exp.Var and tree.name.upper() == "ALL":
            return [trees.changed(key, this=output) for output in outputs if placeholders(output)]
        if type(tree) is exp.Literal and not tree.is_string and tree.name.isdecimal():
            found = [outputs[int(tree.name) - 1]]
        elif type(tree) is exp.Column and not tree.table:
            pairs = zip(outputs, names, strict=True)
            found = list(dict.fromkeys(o for o, name in pairs if trees.fold(name) == trees.fold(tree.name)))
        value, *others = found or [self._later(tree)]
        if others or not placeholders(value):
            raise Fallback("a constant or an ambiguous name in ORDER BY")
        return [trees.changed(key, this=value)]

    def _later(self, tree: Tree) -> Tree:
        """Whether a name means an alias or a column differs from clause to clause."""
        return self._grouped(self._bound(tree, self._hidden))

    def _bound(self, tree: Tree, refused: Collection[str] = ()) -> Expr:
        calls = self._environment.context.calls

        def cell(node: Tree) -> Tree | None:
            call = node.this if type(node) is exp.Filter else node
            if type(node) is exp.Window:
                return trees.with_children(node, partial(inside, node.this))
            if type(call) is exp.Anonymous and Effect.AGGREGATES in calls.of_function(call_name(call)):
                return self._cells.read(node)
            if type(node) is exp.Column and not node.table and trees.fold(node.name) in refused:
                raise Fallback(f"the ambiguous name {node.name}")
            if type(node) is exp.Var and "names" in node.meta:
                raise Fallback(UNREAD)
            return node if isinstance(node, trees.QUERIES) else None

        def inside(function: Tree, part: Tree) -> Tree:
            if part is not function:
                return trees.rewritten(part, cell)
            return trees.with_children(part, partial(inside, part.this if type(part) is exp.Filter else None))

        return bind(trees.rewritten(tree, cell), self._scope, self._environment)

    def _grouped(self, bound: Expr) -> Tree:
        def key(node: Tree) -> Tree | None:
            return self._keys.get(node) or (
                node if "subquery" in node.meta or "column" in node.meta else None
            )

        tree = trees.rewritten(bound.tree, key)
        if Expr(tree).columns:
            raise Fallback("an output that is not plainly made of the keys and the aggregates")
        return tree


def _typed_nulls(found: Aggregation) -> Tree:
    """A source with the columns that the finish reads."""
    keys = [found.query.variables[v].type for v in found.query.branches[0].reported[: found.keys]]
    typed = [(GROUP, keys), (VALUE, [cell.type for cell in found.cells])]
    nulls = [
        trees.aliased(trees.cast(exp.Null(), type_), name.format(place))
        for name, types in typed
        for place, type_ in enumerate(types)
    ]
    return trees.from_item(trees.select(nulls or [trees.number(1)]), "cq_groups")


def _types(values: Sequence[Tree], nulls: Tree, context: Context) -> list[exp.DataType]:
    return [c.type for c in context.columns(trees.select(values, [nulls]), "an unfamiliar SELECT list")]


def _with_estimable_cells(found: Aggregation, nulls: Tree, context: Context) -> Aggregation:
    """A cell is estimable if every expression that reads it has an interval."""
    finish, candidates = found.finish, {at for at, cell in enumerate(found.cells) if _has_interval(cell)}
    order, having = [key.this for key in finish.order], [finish.having] if finish.having else []
    estimable = set() if finish.distinct else set(candidates)
    for tree in (*finish.outputs, *order, *having):
        bounds = Bounds(candidates, lambda value: _types([value], nulls, context)[0])
        try:
            if bounds.is_estimated(tree):
                bounds.condition(tree) if tree is finish.having else bounds.number(tree)
        except Fallback:
            estimable -= cells_in(tree)
        if any(type(node) is exp.Window for node in trees.nodes(tree)) and finish.having:
            estimable -= cells_in(finish.having)
    deciding = having + (order if finish.limit is not None or finish.offset else [])
    return replace(
        found,
        estimable=frozenset(estimable),
        most_read=max(1, *(len(cells_in(output) & estimable) for output in finish.outputs)),
        selects=any(cells_in(tree) & estimable for tree in deciding),
    )


def _has_interval(cell: Cell) -> bool:
    return cell.is_number and cell.kind not in ("min", "max")
