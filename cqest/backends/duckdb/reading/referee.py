"""A tree is trusted only if DuckDB's parse of what it prints equals DuckDB's parse of what was written."""

from __future__ import annotations

import copy

import sqlglot
from sqlglot import exp

from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.reading import own_parse
from cqest.backends.duckdb.reading.guided import guided_parse
from cqest.backends.duckdb.reading.own_parse import COLUMN_MARK, Node, Parse
from cqest.model.errors import warn
from cqest.sql import trees
from cqest.sql.syntax.calls import lambda_variables
from cqest.sql.syntax.limits import MAX_TREE_DEPTH, check_depth
from cqest.sql.syntax.normal_form import normal_form
from cqest.sql.trees import Tree

_TAKE_ANY_VALUE = (exp.Binary, exp.Between, exp.In, exp.Anonymous, exp.Paren, exp.Alias, exp.Select)
_PLAIN_JOIN = "SELECT count(*) FROM a JOIN b ON a.x = b.x::INT"
_KEPT_OPERATORS = frozenset({"+", "-", "*", "/", "%", "||", "~~", "~~*"})


def read_as_written(client: Client, sql: str, own: Parse, meant: Node | None = None) -> Tree | None:
    """The tree of `sql`, whose parse is `own`, if it means the query `meant`, or else what `sql` does."""
    try:
        tree, printed = _reprinted(sql, own)
    except Exception:  # Besides its own errors, sqlglot raises others on what it misreads.
        _warn_if_nothing_is_read(client)
        return None
    again = own_parse.parse(client, printed, marked=True)
    if again is None or not own_parse.are_equal(again.query, meant or own.query):
        return None
    if again.unmarked and not _unmarked_names(tree).issuperset(map(trees.fold, again.unmarked)):
        return None
    return tree


def read_respelled(client: Client, query: Node) -> Tree | None:
    """The tree of DuckDB's own text for a query, which has one style of quoting and few special forms."""
    query = own_parse.at_any_depth(lambda: _with_operators_as_calls(query))
    sql = own_parse.spelling(client, query)
    own = own_parse.parse(client, sql) if sql else None
    return read_as_written(client, sql, own, query) if sql and own else None


def _reprinted(sql: str, own: Parse) -> tuple[Tree, str]:
    tree = normal_form(guided_parse(sql, own))
    return tree, _with_marked_columns(tree)


def _warn_if_nothing_is_read(client: Client) -> None:
    """A sqlglot whose interface has changed would otherwise only make every count slow."""
    own = own_parse.parse(client, _PLAIN_JOIN)
    assert own is not None
    try:
        _reprinted(_PLAIN_JOIN, own)
    except Exception as error:
        warn(f"cqest cannot use sqlglot {sqlglot.__version__} ({error!r}), so DuckDB runs each join")


def _with_marked_columns(tree: Tree) -> str:
    """The tree is still this call's own, so it may be changed, and its nodes know their parents."""
    nodes = trees.nodes(tree)
    if nodes[-1].depth > MAX_TREE_DEPTH:
        check_depth(tree)
    names = []
    for node in nodes:
        if type(node) is exp.Column and type(node.this) is exp.Identifier and not _is_in_star(node):
            names.append(next(filter(None, map(node.args.get, ("catalog", "db", "table", "this")))).args)
            # Brackets show that any value may take the column's place.
            if not isinstance(node.parent, _TAKE_ANY_VALUE) or node.arg_key == "field":
                node.replace(bracketed := exp.Paren())
                bracketed.set("this", node)
    for name in names:
        name["this"] = COLUMN_MARK + name["this"]
    printed = write(tree)
    for name in names:
        name["this"] = name["this"].removeprefix(COLUMN_MARK)
    return printed


def _is_in_star(column: exp.Column) -> bool:
    return column.arg_key == "except_" or (column.parent is not None and column.parent.arg_key == "rename")


def _unmarked_names(tree: Tree) -> set[str]:
    """The names that DuckDB holds as columns, and that cannot be any: those that the query declares."""
    nodes = trees.nodes(tree)
    keys = [key for node in nodes if type(node) is exp.CTE for key in node.args.get("key_expressions") or ()]
    return {trees.fold(key.name) for key in keys}.union(*map(lambda_variables, nodes))


def _with_operators_as_calls(query: Node) -> Node:
    """The calls are those that DuckDB's binder makes of the operators."""
    query = copy.deepcopy(query)
    nodes = own_parse.descendants(query)
    # These stay as they are: what gives an inner query's column its name, and what may be a lambda.
    unaliased = [item for node in nodes[1:] for item in node.get("select_list", ()) if not item.get("alias")]
    kept = {id(node) for item in unaliased for node in own_parse.descendants(item)}
    for node in nodes:
        if node.get("is_operator"):
            if node["function_name"] not in _KEPT_OPERATORS:
                del node["is_operator"]
        elif node.get("class") == "FUNCTION" and not node["function_name"].startswith("json"):
            arguments = [argument["expression"] for argument in node.get("arguments", ())]
            kept.update(id(argument) for argument in arguments if argument["class"] == "LAMBDA")
        elif node.get("type") == "STAR":
            kept.add(id(node.get("expr")))
        elif node.get("type") == "ARRAY_CONSTRUCTOR" and id(node) not in kept:
            _make_call(node, "list_value", node.get("children", []))
        elif node.get("syntax_type") == "SINGLE_ARROW" and id(node) not in kept:
            _make_call(node, "json_extract", [node["lhs"], node["expr"]])
    return query


def _make_call(node: Node, name: str, arguments: list[Node]) -> None:
    for key in node.keys() - {"alias"}:
        del node[key]
    node |= {
        "class": "FUNCTION",
        "type": "FUNCTION",
        "function_name": name,
        "qualified_name": {"path": [name]},
    }
    node |= {"order_bys": {"type": "ORDER_MODIFIER"}, "arguments": [{"expression": a} for a in arguments]}
