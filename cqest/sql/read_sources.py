"""Reads one FROM item: a table, a file or a function becomes an atom, and a query is flattened."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from cqest.model.query import ROW
from cqest.sql.blocks import Block, Column, Expr, Table, Unflattenable
from cqest.sql.catalog import ColumnInfo, View
from cqest.sql.context import Context, Environment
from cqest.sql.grammar import alias_of
from cqest.sql.inline_queries import Usage, inline_query
from cqest.sql.limits import check_table_count
from cqest.sql.resolve_names import resolve_names
from cqest.sql.resolve_subqueries import resolve_subquery
from cqest.sql.scope import Item, Scope
from cqest.sql.text import Span, Text, fold, quote

_UNBOUND = "a FROM item that reads other tables of the query"
_EXTRAS = {
    "tablesample": "a sample",
    "pivot": "PIVOT",
    "unpivot": "UNPIVOT",
    "ordinality": None,
    "at": None,
}


@dataclass
class Source:
    """Part of a FROM clause. If it is one item, `table` gives all its rows, and owns the names in `scope`.

    A `lateral` item has no blocks, but this query over the items before it.
    """

    scope: Scope
    blocks: list[Block]
    table: Table | None = None
    lateral: Expr | None = None


class Shape(NamedTuple):
    """A FROM item as `head [AS] alias (columns)`."""

    head: Span
    alias: str | None
    renames: bool


def read_source(item: Span, environment: Environment, usage: Usage, left: Scope, left_span: Span) -> Source:
    """`left` has the items before this one, and `left_span` their text, which a lateral item may read."""
    context = environment.context
    context.tables_read += 1
    check_table_count(context.tables_read)
    item = item.cut(1) if item[0].key == "lateral" else item
    shape = shape_of(item)
    if shape and shape.head.last.key != ")":
        cte = environment.cte(shape.head[0].name) if len(shape.head) == 1 else None
        if cte is None:
            return _named(item, shape, environment, usage)
        table = _query_table(item, shape, environment, environment.closed(item, f"FROM {shape.head.sql}"))
        if cte.recursive:
            return _whole(table, "recursion")
        return _source(table, inline_query(table, item, cte.definition.body, cte.environment, usage))
    if query := _lateral_query(item, environment, left):
        return _lateral(item, shape, query, environment, left_span)
    if shape and shape.head.opens_query(0):
        body = shape.head.inside(0)
        table = _query_table(item, shape, environment, environment.closed(body))
        return _source(table, inline_query(table, item, body, environment, usage))
    if shape and not shape.head.bracketed:
        return _function(item, shape, environment)
    name = (shape.alias or "") if shape else alias_of(item)
    sql = environment.closed(item, f"SELECT * FROM {item.sql}")
    table = Table(name, f"({sql})", context.bind(sql, _UNBOUND), renamed=True)
    reasons = [_EXTRAS[token.key] for _, token in item.outer() if token.key in _EXTRAS]
    return _whole(table, reasons[0] if reasons else "a join with an alias, or an unfamiliar FROM item")


def shape_of(item: Span) -> Shape | None:
    """None if the item has more to it, such as a sample or a pivot."""
    if item[0].name and item[1].key == ":":
        shape = shape_of(item.cut(2))
        return shape._replace(alias=item[0].name) if shape else None
    end = _head_end(item)
    alias = end + (item[end].key == "as")
    if end == len(item):
        return Shape(item, None, False)
    if item[alias].name and (alias + 1 == len(item) or item.cut(alias + 1).bracketed):
        is_alias = item[alias].key not in _EXTRAS
        return Shape(item.cut(0, end), item[alias].name, alias + 1 < len(item)) if is_alias else None
    return None


def _head_end(item: Span) -> int:
    end = item.chain_end(0) if item[0].name else int(item[0].key != "(")
    return item.closing(end) + 1 if item[end].key == "(" else end


def _source(
    table: Table, blocks: list[Block], qualifiers: list[str] | None = None, rowid: bool = False
) -> Source:
    columns = [(fold(column.label), column) for column in table.columns]
    item = Item(table.name, columns, qualifiers)
    if rowid:
        item.rowid = Column(table, ("", ".rowid"), "BIGINT", False, "rowid")
        table.columns.append(item.rowid)
    return Source(Scope.of([item], columns), blocks, table)


def _whole(table: Table, reason: str | None) -> Source:
    table.fallback = reason
    return _source(table, [Block((table,))])


def _query_table(item: Span, shape: Shape, environment: Environment, sql: str) -> Table:
    described = environment.closed(item, f"FROM {item.sql}") if shape.renames else f"FROM ({sql})"
    columns = environment.context.bind(described, _UNBOUND)
    return Table(shape.alias or shape.head[0].name, f"({sql})", columns, renamed=True)


def _function(item: Span, shape: Shape, environment: Environment) -> Source:
    head, context = shape.head, environment.context
    name = head.chain(0)[-1]
    is_macro = any(function.definition for function in context.functions.overloads(name))
    is_query = is_macro or name in ("query", "query_table") or not head.names.isdisjoint(("select", "from"))
    if environment.home and not is_query:
        environment = replace(environment, home=None)
    # An alias can name a function's only column, so the columns go by position.
    columns = context.bind(environment.closed(item, f"FROM {item.sql}"), _UNBOUND)
    source = f"({environment.closed(head, f'FROM {head.sql}')})" if is_query else head.sql
    table = Table(shape.alias or name, source, columns, renamed=True)
    return _whole(table, f"the table function {name}, which runs a query" if is_query else None)


def _named(item: Span, shape: Shape, environment: Environment, usage: Usage) -> Source:
    """A table, a view, a file or a Python variable."""
    head, context = shape.head, environment.context
    chain, source = head.chain(0) if head[0].name else [], head.sql
    if environment.home and chain:
        chain = _from_home(chain, environment.home, context)
        source = ".".join(map(quote, chain))
    columns, is_stored = _columns(source, bool(chain), context)
    if shape.renames:
        columns = context.bind(f"FROM {source}{item.text.sql[head.last.end : item.last.end]}", _UNBOUND)
    name = shape.alias or _default_alias(head, is_stored)
    table = Table(name, source, columns, renamed=shape.renames)
    blocks = [Block((table,))]
    if is_stored:
        context.stored_tables.add(tuple(chain))
    elif all(fold(column.name) != "rowid" for column in columns) and (view := _view(chain, context)):
        body = view_body(view, context)
        if not _only_scans(body):
            blocks = inline_query(
                table, item, body, Environment(context, home=None if view.local else view), usage
            )
    rowid = is_stored and not shape.renames and "rowid" in item.text.words
    return _source(table, blocks, None if shape.alias else chain[:-1], rowid)


def _columns(source: str, may_be_stored: bool, context: Context) -> tuple[tuple[ColumnInfo, ...], bool]:
    """Only a stored table has a `rowid`, and asking for that is far quicker than listing the views."""
    columns = context.lookups.columns(f"SELECT rowid, * FROM {source} AS {ROW}") if may_be_stored else None
    if columns:
        return columns[1:], all(fold(column.name) != "rowid" for column in columns[1:])
    return context.bind(f"SELECT * FROM {source} AS {ROW}", _UNBOUND), False


def _default_alias(head: Span, is_stored: bool) -> str:
    written = head.last.name or fold(head.sql[1:-1])
    is_path = not is_stored and (head[0].kind == "string" or re.search(r"[./\\]", written))
    return re.split(r"[/\\]", written)[-1].partition(".")[0] if is_path else written


def _from_home(chain: list[str], home: View, context: Context) -> list[str]:
    """A view looks for a table among the temporary ones, and then in its own schema."""
    if len(chain) == 3:
        return chain
    for place in (["temp", "main"], [fold(home.database), fold(home.schema)]) if len(chain) == 1 else ():
        if context.lookups.columns(f"FROM {'.'.join(map(quote, place + chain))}"):
            return place + chain
    raise Unflattenable("a view from another schema")


def _view(chain: list[str], context: Context) -> View | None:
    """The view that a name means, where that is beyond doubt."""
    if not chain:
        return None
    views = [view for view in context.lookups.views() if fold(view.name) == chain[-1]]
    if len(chain) == 1:
        views = [view for view in views if view.local][:1]
    elif len(chain) == 2:
        views = [view for view in views if chain[0] in (fold(view.database), fold(view.schema))]
    else:
        views = [view for view in views if [fold(view.database), fold(view.schema)] == chain[:2]]
    return views[0] if len(views) == 1 and views[0].definition else None


def _only_scans(body: Span) -> bool:
    """Whether a view is just a file or a registered frame."""
    shape = (
        shape_of(body.cut(3)) if [token.key for token in body.cut(0, 3)] == ["select", "*", "from"] else None
    )
    is_call = shape is not None and shape.head[1].key == "("
    return is_call and (body[3].name.startswith("read_") or body[3].name.endswith("_scan"))


def view_body(view: View, context: Context) -> Span:
    if view not in context.view_bodies:
        statement = Text(view.definition).span
        start = statement[statement.find(("as",))[0]].end
        context.view_bodies[view] = Text(statement.text.sql[start:]).span
    return context.view_bodies[view]


def _lateral_query(item: Span, environment: Environment, left: Scope) -> Expr | None:
    """The item as a query, if it reads the items before it."""
    if item[1].key == ":" or not any(left.knows(name) for name in item.names):
        return None
    end = _head_end(item)
    if item.opens_query(0):
        inner = resolve_subquery(item.inside(0), left, environment)
        pieces: list[str | Expr] = [inner]
    elif item[0].name and item[end - 1].key == ")":
        start = item.chain_end(0)
        arguments = item.inside(start)
        if not any(left.knows(name) for name in arguments.names):
            return None
        pieces = [item.cut(0, start + 1).sql]
        for index, argument in enumerate(arguments.items()):
            named = 2 * (argument[1].key in (":=", "=>", "="))
            value = resolve_names(argument.cut(named), left, environment)
            pieces += [", " * bool(index) + argument.cut(0, named).sql, value]
        pieces.append(")")
    else:
        return None
    query = Expr.of("SELECT * FROM ", *pieces, f" {item.cut(end).sql}")
    return query if query.columns else None


def _lateral(item: Span, shape: Shape | None, query: Expr, environment: Environment, left: Span) -> Source:
    both = Span(item.text, left.low, item.high)
    before, after = (
        environment.context.bind(environment.closed(both, f"SELECT * FROM {items}"), _UNBOUND)
        for items in (left.sql, f"{left.sql}, {item.sql}")
    )
    columns = after[len(before) :]
    # A query that is wrapped to give it its CTEs has a suffix on each repeated name.
    if environment.wrapping(both)[0] and any(re.search(r"_\d+$", column.name) for column in columns):
        raise Unflattenable("a lateral join")
    name = (shape.alias or item[0].name) if shape else alias_of(item)
    source = _source(Table(name, "", columns, renamed=True), [])
    source.lateral = query
    return source
