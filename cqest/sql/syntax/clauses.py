"""Takes nodes apart. Each reader lists the clauses that it handles, so that a new one is never ignored."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.catalog import Catalog
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.normal_form import is_bracketed_join, is_comma
from cqest.sql.trees import Tree

MODIFIERS = ("order", "limit", "offset")
UNREAD = "syntax that sqlglot does not read as the engine does"

_DOTTED = (exp.Column, exp.Table, exp.Dot)
_IN_WORDS = {"sample": "a sample", "pivots": "PIVOT or UNPIVOT", "key_expressions": "USING KEY"}


class Chain(NamedTuple):
    """A part of a FROM clause between commas."""

    first: Tree
    joins: list[exp.Join]


def handle_only(tree: Tree, handled: Collection[str]) -> None:
    for name, value in tree.args.items():
        if value and name not in handled:
            raise Fallback(_IN_WORDS.get(name, name.strip("_").upper()))


def kind_in_words(tree: Tree) -> str:
    return UNREAD if trees.is_verbatim(tree) else tree.key.upper()


def from_chains(select: exp.Select) -> list[Chain]:
    if not select.args.get("from_"):
        return []
    first, joins = select.args["from_"].this, select.args.get("joins") or []
    if joins and not is_comma(joins[0]):
        return [Chain(first, joins)]
    for comma in joins:
        handle_only(comma, ("this",))
    return [as_chain(item) for item in (first, *(comma.this for comma in joins))]


def as_chain(item: Tree) -> Chain:
    """The joins in a bracketed item, unless it has an alias or the like."""
    while is_bracketed_join(item) and trees.clauses(item) == {"this"}:
        item = item.this
        if joins := item.args.get("joins"):
            return Chain(trees.changed(item, joins=None), joins)
    return Chain(item, [])


def from_items(query: Tree) -> list[Tree]:
    """The tables, calls and subqueries in FROM clauses, at any depth."""
    pending = [node.this for node in trees.nodes(query) if isinstance(node, exp.From | exp.Join)]
    for item in pending:
        if is_bracketed_join(item):
            pending.append(item.this)
    return [item for item in pending if not is_bracketed_join(item)]


def names_in(tree: Tree) -> set[str] | None:
    """Every identifier, folded. None if a verbatim query may hold any."""
    found = set()
    for node in trees.nodes(tree):
        if type(node) is exp.Identifier:
            found.add(trees.fold(node.name))
        elif type(node) is exp.Var and "names" in node.meta:
            return None
    return found


def path_of(name: Tree) -> tuple[str, ...]:
    """The parts of the name of a table, a column or a function, with their case."""
    if type(name) not in _DOTTED:
        if type(name) is str:
            return (name,)
        if type(name) is exp.Identifier or name.is_string:
            return (name.this,)
        raise Fallback("an unfamiliar name")
    path: tuple[str, ...] = ()
    for part in filter(None, map(name.args.get, ("catalog", "db", "table", "this", "expression"))):
        path += (part.args["this"],) if type(part) is exp.Identifier else path_of(part)
    return path


def row_fields(value: Tree) -> list[Tree]:
    """The fields of `(a, b)`, or else just the value."""
    value = trees.unbracketed(value)
    is_row = type(value) is exp.Tuple or (type(value) is exp.Anonymous and value.name.lower() == "row")
    return value.expressions if is_row and len(value.expressions) > 1 else [value]


def read_limit(query: Tree, catalog: Catalog) -> tuple[int | None, int]:
    """The limit and the offset, if they are constants."""
    limit, offset = query.args.get("limit"), query.args.get("offset")
    most = None
    if limit:
        handle_only(limit, ("expression", "count", "direction", "limit_options"))
        if options := limit.args.get("limit_options"):
            handle_only(options, ("rows",))
        most = _constant(limit.expression or limit.args.get("count") or trees.number(1), catalog)
    if offset:
        handle_only(offset, ("expression",))
    return most, (offset and _constant(offset.expression, catalog)) or 0


def _constant(value: Tree, catalog: Catalog) -> int | None:
    if type(value) is exp.Literal and value.name.isdecimal():
        return int(value.name)
    if type(value) is exp.Var and value.name.upper() == "ALL":
        return None
    if any(isinstance(node, (exp.Column, *trees.QUERIES)) for node in trees.nodes(value)):
        raise Fallback("a computed LIMIT or OFFSET")
    number = catalog.integer(catalog.write(trees.select([value])))
    if number is not None and number < 0:
        raise Fallback("a negative LIMIT or OFFSET")
    return number
