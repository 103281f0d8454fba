"""Binds one FROM item: a table, a file or a function becomes an atom, and a query is flattened."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.binding.environment import Cte, Environment, Need
from cqest.sql.binding.expressions import bind, bind_subquery
from cqest.sql.binding.scope import Item, Scope
from cqest.sql.blocks import Block, Column, Expr, Table
from cqest.sql.catalog import Effect, View
from cqest.sql.fallback import Fallback
from cqest.sql.rules.inline_queries import Usage, inline_query
from cqest.sql.syntax.calls import call_name, has_subquery
from cqest.sql.syntax.clauses import UNREAD, handle_only, names_in, path_of
from cqest.sql.syntax.limits import check_size
from cqest.sql.syntax.normal_form import is_bracketed_join
from cqest.sql.trees import Tree

_UNBOUND = "a FROM item that reads other tables of the query"


@dataclass
class Source:
    """Part of a FROM clause. If it is one item, `table` gives all its rows, and owns the names in `scope`.

    A `lateral` item has no blocks, but this query over the items before it.
    """

    scope: Scope
    blocks: list[Block]
    table: Table | None = None
    lateral: Expr | None = None


def bind_source(item: Tree, environment: Environment, usage: Usage, left: Scope) -> Source:
    """`left` has the items before this one, which a lateral item may read."""
    environment.progress.tables_read += 1
    check_size(tables=environment.progress.tables_read)
    if type(item) is exp.Lateral and trees.clauses(item) <= {"this", "alias"}:
        inner, alias = item.this, item.args.get("alias") or item.this.args.get("alias")
        item = (
            trees.changed(inner, alias=alias)
            if type(inner) is exp.Subquery
            else exp.Table(this=inner, alias=alias)
        )
    if query := _lateral_query(item, environment, left):
        return _lateral(item, query, environment)
    try:
        if type(item) not in (exp.Table, exp.Subquery) or is_bracketed_join(item):
            raise Fallback("a join with an alias, or an unfamiliar FROM item")
        handle_only(item, ("this", "db", "catalog", "alias"))
    except Fallback as error:
        only_scans = type(item) is exp.Table and trees.clauses(item) <= {
            "this",
            "db",
            "catalog",
            "alias",
            *_SCANS,
        }
        query = environment.closed(trees.select_all(item))
        table = _table(item, query, query, environment)
        return _whole(table, None if only_scans else error.reason)
    if type(item) is exp.Subquery:
        return _query(item, item.this, environment, usage)
    if type(item.this) is exp.Anonymous:
        return _function(item, environment)
    path = path_of(item)
    if len(path) == 1 and (cte := environment.cte(trees.fold(path[0]))):
        return _cte(item, cte, environment, usage)
    return _named(item, path, environment, usage)


_SCANS = ("ordinality", "when")


def _alias(item: Tree) -> str:
    """The name that an item goes by, unless it is a file's."""
    pivots = item.args.get("pivots")
    is_named = type(item) is exp.Table and not pivots
    return trees.fold((pivots[-1] if pivots else item).alias or (item.this.name if is_named else ""))


def _table(item: Tree, source: Tree, described: Tree, environment: Environment) -> Table:
    return environment.context.table(_alias(item), source, environment.context.columns(described, _UNBOUND))


def _source(table: Table, blocks: list[Block], qualifiers: list[str] | None = None) -> Source:
    columns = [(trees.fold(column.info.name), column) for column in table.columns]
    return Source(Scope.of([Item(table.name, columns, qualifiers)], columns), blocks, table)


def _whole(table: Table, reason: str | None) -> Source:
    table.fallback = reason
    return _source(table, [Block((table,))])


def _inlined(table: Table, item: Tree, body: Tree, environment: Environment, usage: Usage) -> list[Block]:
    """The blocks of `body`, or else `table` itself, marked as a fallback."""
    unflattened = environment.progress.unflattened
    try:
        if item in unflattened:
            raise Fallback(unflattened[item])
        blocks = environment.flatten(body, environment, Need.ROWS, None)
        return inline_query(table, item, blocks, usage, environment.context)
    except Fallback as error:
        unflattened[item] = error.reason
        table.fallback = None if _is_literal(body) else error.reason
        return [Block((table,))]


def _is_literal(query: Tree) -> bool:
    """Whether it is just VALUES, under any number of `SELECT * FROM`."""
    while type(query) in (exp.Select, exp.Subquery) and trees.clauses(query) <= {
        "this",
        "alias",
        "expressions",
        "from_",
    }:
        query = query.args["from_"].this if query.args.get("from_") else query.this
    return type(query) is exp.Values and not any(map(has_subquery, query.expressions))


def _query(item: Tree, body: Tree, environment: Environment, usage: Usage) -> Source:
    described = environment.closed(trees.select_all(item))
    table = _table(item, environment.closed(body), described, environment)
    return _source(table, _inlined(table, item, body, environment, usage))


def _cte(item: exp.Table, cte: Cte, environment: Environment, usage: Usage) -> Source:
    source = environment.closed(trees.select_all(trees.changed(item, alias=None)))
    described = environment.closed(trees.select_all(item)) if item.alias_column_names else source
    table = _table(item, source, described, environment)
    if cte.recursive:
        environment.context.endless.add(table)
        return _whole(table, "recursion")
    try:
        handle_only(cte.definition, ("this", "alias", "materialized"))
    except Fallback as error:
        return _whole(table, error.reason)
    # The same name may mean another CTE elsewhere, and the same text another query.
    key = exp.Tuple(expressions=[item, cte.definition])
    return _source(table, _inlined(table, key, cte.definition.this, cte.environment, usage))


def _function(item: exp.Table, environment: Environment) -> Source:
    name, call = call_name(item.this), trees.changed(item, alias=None)
    function = environment.context.catalog.function(name)
    is_query = bool(function.macros) or Effect.RUNS_TEXT in function.effects or has_subquery(item.this)
    if not is_query and names_in(item) is not None:
        # An alias can name a function's only column, so the columns go by position.
        return _whole(_table(item, call, trees.select_all(item), environment), None)
    source, described = (environment.closed(trees.select_all(part)) for part in (call, item))
    return _whole(
        _table(item, source, described, environment), f"the table function {name}, which runs a query"
    )


def _named(item: exp.Table, path: tuple[str, ...], environment: Environment, usage: Usage) -> Source:
    """A table, a view, a file or a Python variable."""
    context = environment.context
    relation = context.catalog.relation(path, environment.home)
    if relation is None:
        raise Fallback("a view from another schema" if environment.home else _UNBOUND)
    columns, renamed = relation.columns, bool(item.alias_column_names)
    if renamed:
        columns = context.columns(
            trees.select_all(trees.changed(relation.source, alias=item.args["alias"])), _UNBOUND
        )
    table = context.table(trees.fold(item.alias) or relation.alias, relation.source, columns, renamed=renamed)
    blocks = _view(table, relation.view, environment, usage) if relation.view else [Block((table,))]
    source = _source(table, blocks, None if item.alias else [trees.fold(part) for part in path[:-1]])
    if (row_id := relation.row_id) and not renamed and row_id.name in environment.statement.names:
        table.columns.append(Column(table, row_id, row_id.name))
        (own,) = source.scope.all_items()
        source.scope = Scope.of([replace(own, unlisted={row_id.name: table.columns[-1]})], own.columns)
    return source


def _view(table: Table, view: View, environment: Environment, usage: Usage) -> list[Block]:
    body = environment.context.catalog.read(view.query)
    if body is None or body.unread:
        table.fallback = body.unread if body else UNREAD
        return [Block((table,))]
    inside = replace(environment, statement=body, ctes=(), home=view.home)
    return _inlined(table, table.source, body.tree, inside, usage)


def _lateral_query(item: Tree, environment: Environment, left: Scope) -> Expr | None:
    """The item as a query, if it reads the items before it."""
    inner = item.this
    if type(inner) is exp.Identifier or not any(map(left.knows, names_in(item) or ())):
        return None
    if type(item) is exp.Subquery and not is_bracketed_join(item):
        inner = bind_subquery(inner, left, environment)
    elif type(inner) is exp.Anonymous and any(
        left.knows(n) for a in inner.expressions for n in names_in(a) or ()
    ):
        inner = trees.changed(inner, expressions=[_argument(a, left, environment) for a in inner.expressions])
    else:
        return None
    query = Expr(trees.select_all(trees.changed(item, this=inner)))
    return query if query.columns else None


def _argument(argument: Tree, left: Scope, environment: Environment) -> Tree:
    if type(argument) is exp.EQ and type(argument.this) is exp.Column:  # A named argument.
        return trees.changed(
            argument, expression=trees.operand(bind(argument.expression, left, environment).tree)
        )
    return bind(argument, left, environment).tree


def _lateral(item: Tree, query: Expr, environment: Environment) -> Source:
    lateral = exp.Lateral(this=exp.Subquery(this=query.tree), alias=exp.TableAlias(this="cq_lateral"))
    items = [*(table.item() for table in query.tables), lateral]
    described = trees.select([exp.Column(this=exp.Star(), table="cq_lateral")], items)
    return replace(_source(_table(item, query.unbound(), described, environment), []), lateral=query)
