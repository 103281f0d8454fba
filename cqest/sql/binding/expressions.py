"""Binds the columns of an expression, and those that its subqueries take from outside."""

from __future__ import annotations

from sqlglot import exp

from cqest.model.query import TESTED
from cqest.sql import trees
from cqest.sql.binding.environment import Environment
from cqest.sql.binding.scope import Scope
from cqest.sql.blocks import CAPTURED, EQUALITIES, Expr, all_of, conditions_in, reading_tables
from cqest.sql.catalog import Effect
from cqest.sql.fallback import Fallback
from cqest.sql.rules.factor_disjunctions import factored
from cqest.sql.syntax.calls import arguments_of, call_name, lambda_variables
from cqest.sql.syntax.clauses import UNREAD, from_items, names_in, path_of
from cqest.sql.trees import Tree

_COLUMN_PARTS = ("this", "table", "db", "catalog")


def bind(tree: Tree, scope: Scope, environment: Environment, each_column: Expr | None = None) -> Expr:
    """Safe when every name is accounted for. `each_column` is the value of `COLUMNS(...)`."""
    variables: list[str] = []

    def replace(node: Tree) -> Tree | None:
        kind = type(node)
        if kind is exp.Column:
            _check_is_not_implicit(node, scope, environment)
            return _column(node, scope) or _constant(node, environment)
        if kind is exp.Anonymous:
            is_on_variable = variables and trees.fold(path_of(node.this)[0]) in variables
            call = node if is_on_variable else _as_function(node, environment)
            return _call(trees.with_children(call, bound), environment)
        if isinstance(node, trees.QUERIES) and kind is not exp.Subquery:
            return bind_subquery(node, scope, environment)
        if kind is exp.Coalesce and scope.coalesced:
            return _coalesced(trees.with_children(node, bound), scope)
        if kind is exp.Columns and each_column:
            return exp.Paren(this=each_column.tree)
        if kind in (exp.Star, exp.Columns, exp.PositionalColumn, exp.Pivot, exp.Describe, exp.Summarize):
            raise Fallback("*, COLUMNS, a column number or a statement inside an expression")
        if kind is exp.Var and "names" in node.meta:
            return bind_subquery(node, scope, environment)
        if declared := lambda_variables(node):
            _check_hides_no_name(node, scope)
            variables.extend(declared)
            function = trees.with_children(node, bound)
            del variables[-len(declared) :]
            return function
        if kind is exp.Subquery and trees.clauses(node) != {"this"}:
            return exp.Subquery(this=bind_subquery(node, scope, environment))
        return None

    def bound(node: Tree) -> Tree:
        return trees.rewritten(node, replace)

    return Expr(bound(tree))


def bind_subquery(query: Tree, scope: Scope, environment: Environment) -> Tree:
    """The query with its CTEs, and with the columns that it takes from `scope` bound.

    A name is taken to be outer if nothing inside declares it. The engine then confirms that no outer
    name is left, and that none of them feeds an aggregate of the outer query.
    """
    context, fallback = environment.context, _more_than_a_scan(query, environment)
    if context.binds(closed := environment.closed(query)):
        return reading_tables(closed, fallback)
    inner = _declared_names(query, scope, environment)

    def replace(node: Tree) -> Tree | None:
        if type(node) is exp.Column and not node.is_star:
            name = trees.fold(node.parts[0].name)
            may_be_inner = name in inner or (not node.table and context.catalog.is_implicit(name))
            value = _column(node, scope) if scope.knows(name) and not may_be_inner else None
            if value and not Expr(value).columns:  # In ORDER BY or GROUP BY it could become a position.
                raise Fallback("the alias of a constant in a subquery")
            return value or node
        if type(node) is exp.Anonymous:
            call = trees.with_children(_as_function(node, environment), bound)
            return _call(call, environment) if Expr(call).columns else call
        _check_hides_no_name(node, scope)
        return node if type(node) is exp.Star and not node.args.get("replace") else None

    def bound(node: Tree) -> Tree:
        return trees.rewritten(node, replace)

    correlated = Expr(bound(query))
    closed = environment.closed(correlated.tree)
    if correlated.subqueries and closed is not correlated.tree:
        raise Fallback(CAPTURED)
    outer = {column: f"cq_in{index}" for index, column in enumerate(correlated.columns)}
    row = [trees.aliased(trees.cast(exp.Null(), column.type), name) for column, name in outer.items()]
    test = exp.Exists(this=Expr(closed).spelled(lambda column: trees.column(outer[column], "cq_outer")))
    if not row or not context.binds(
        trees.select([trees.number(1)], [trees.from_item(trees.select(row), "cq_outer")], test)
    ):
        raise Fallback("a correlated subquery")
    return reading_tables(closed, fallback or _search_without_key(correlated, environment))


def _search_without_key(correlated: Expr, environment: Environment) -> str | None:
    """Unless an equality ties a subquery's table to the outer row, the engine compares each pair of rows."""

    def reads_own(tree: Tree) -> bool:
        nodes = trees.nodes(tree, (exp.Var,))
        return any(type(node) is exp.Column and "column" not in node.meta for node in nodes)

    where = correlated.tree.args.get("where")
    if not where or all(arguments_of(item.this, "unnest") for item in from_items(correlated.tree)):
        return None
    parts = (part for condition in conditions_in(where.this) for part in factored(condition))
    ties = [part for part in parts if part.expr.columns and reads_own(part.expr.tree)]
    equated = (part.operands for part in ties if part.form in EQUALITIES)
    if not ties or any(not any(side.columns and reads_own(side.tree) for side in pair) for pair in equated):
        return None
    return f"a subquery on {environment.context.in_words(Expr(all_of(ties)))}{TESTED}"


def _column(name: Tree, scope: Scope) -> Tree | None:
    """The value that a dotted name means, down to the field of a struct."""
    path = path_of(name)
    found = scope.resolve([trees.fold(part) for part in path])
    if found is None:
        return None
    expr, used = found
    value = expr.tree if expr.column else exp.Paren(this=expr.tree)
    for field in path[used:]:
        value = exp.Dot(this=exp.Paren(this=value), expression=trees.quoted(field))
    return value


def _coalesced(call: exp.Coalesce, scope: Scope) -> Tree:
    column, *others = (Expr(value).column for value in (call.this, *call.expressions))
    for other in others:
        column = scope.coalesced.get(frozenset((column, other)))
    return column.expr.tree if column else call


def _check_is_not_implicit(column: exp.Column, scope: Scope, environment: Environment) -> None:
    """A virtual column hides an alias or an outer column, and a name such as `user` hides an outer column."""
    name, context = trees.fold(column.name), environment.context
    if not context.catalog.is_implicit(name):
        return
    if column.table:
        items = scope.items.get(trees.fold(column.table), ())
        is_doubtful = any(name not in item.by_name for item in items)
    else:
        is_doubtful = scope.knows(name) and not scope.column(name)
    if is_doubtful and not (name in scope.aliases and context.binds(trees.select([column]))):
        raise Fallback(f"the ambiguous name {name}")


def _check_hides_no_name(node: Tree, scope: Scope) -> None:
    if ambiguous := next(filter(scope.knows, lambda_variables(node)), None):
        raise Fallback(f"the ambiguous name {ambiguous}")


def _constant(name: exp.Column, environment: Environment) -> Tree:
    """A name such as `current_date`."""
    if not environment.context.binds(trees.select([name])):
        raise Fallback(f"the unfamiliar name {'.'.join(path_of(name))}")
    return name


def _as_function(call: exp.Anonymous, environment: Environment) -> Tree:
    """`x.f(y)` is `f(x, y)`, unless `x` is where the function lives."""
    *receiver, _ = path_of(call.this)
    if not receiver or environment.context.catalog.function(call_name(call)).places.issuperset(
        map(trees.fold, receiver)
    ):
        return call
    if len(receiver) > len(_COLUMN_PARTS):
        raise Fallback(f"the unfamiliar name {'.'.join(receiver)}")
    column = exp.Column(**dict(zip(_COLUMN_PARTS, map(trees.quoted, reversed(receiver)), strict=False)))
    return exp.Anonymous(this=call.this.expression, expressions=[column, *call.expressions])


def _call(call: exp.Anonymous, environment: Environment) -> Tree:
    effects = environment.context.calls.of_function(call_name(call))
    if not effects:
        return call
    if environment.home and Effect.USERS_MACRO in effects:
        raise Fallback("a view from another schema")
    if environment.context.calls.reads_names(call):
        raise Fallback(f"{call_name(call)}(), which reads the names of its arguments")
    if Effect.CAPTURES in effects and Expr(call).columns:
        raise Fallback("a macro with a subquery, a lambda or a call that reads names")
    return reading_tables(call) if Effect.CAPTURES in effects else call


def _more_than_a_scan(query: Tree, environment: Environment) -> str | None:
    if names_in(query) is None:
        return UNREAD
    nodes = trees.nodes(query)
    reasons = {
        "several tables": len(from_items(query)) > 1,
        "a window function": any(type(node) is exp.Window for node in nodes),
        "a CTE": environment.ctes_read_by(query),
    }
    return next((f"a subquery with {reason}" for reason, applies in reasons.items() if applies), None)


def _declared_names(query: Tree, scope: Scope, environment: Environment) -> set[str]:
    """The aliases and columns of all the FROM items in a query."""
    nodes = trees.nodes(query)
    if any(type(node) is exp.With for node in nodes):
        raise Fallback("a correlated subquery with its own WITH clause")
    context, names = environment.context, set()
    for item in from_items(query):
        item = trees.changed(item, joins=None)
        names.add(trees.fold(item.alias or item.this.name))
        columns = context.catalog.columns(context.catalog.write(environment.closed(trees.select_all(item))))
        if columns is not None:
            names |= {trees.fold(column.name) for column in columns}
        elif type(item.this) is exp.Anonymous and Effect.UNNESTS in context.calls.effects(item.this):
            names |= {call_name(item.this), *map(trees.fold, item.alias_column_names)}
        else:
            raise Fallback("a correlated subquery in FROM")
    aliases = {trees.fold(node.alias) for node in nodes if type(node) is exp.Alias} - names
    bare = {trees.fold(node.name) for node in nodes if type(node) is exp.Column and not node.table}
    if ambiguous := sorted(filter(scope.knows, aliases & bare)):
        raise Fallback(f"the ambiguous name {ambiguous[0]}")
    return names
