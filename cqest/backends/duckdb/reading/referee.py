"""A tree is trusted only if DuckDB's parse of what it prints equals DuckDB's parse of what was written."""

from __future__ import annotations

import copy

from sqlglot import exp

from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.reading import own_parse
from cqest.backends.duckdb.reading.guided import guided_parse
from cqest.backends.duckdb.reading.own_parse import COLUMN_MARK, Node, Parse
from cqest.sql import trees
from cqest.sql.syntax.calls import lambda_variables
from cqest.sql.syntax.limits import check_depth
from cqest.sql.syntax.normal_form import normal_form
from cqest.sql.trees import Tree

_KEPT_OPERATORS = frozenset({"+", "-", "*", "/", "%", "||", "~~", "~~*"})


def read_as_written(client: Client, sql: str, own: Parse, meant: Node | None = None) -> Tree | None:
    """The tree of `sql`, whose parse is `own`, if it means the query `meant`, or else what `sql` does."""
    try:
        tree = normal_form(guided_parse(sql, own))
        check_depth(tree)
        printed = write(trees.rewritten(tree, _marked))
    except Exception:  # Besides its own errors, sqlglot raises others on what it misreads.
        return None
    again = own_parse.parse(client, printed, marked=True)
    if again is None or not own_parse.are_equal(again.query, meant or own.query):
        return None
    if again.unmarked and not _unmarked_names(tree).issuperset(map(trees.fold, again.unmarked)):
        return None
    return tree


def read_respelled(client: Client, query: Node) -> Tree | None:
    """The tree of DuckDB's own text for a query, which has one style of quoting and few special forms."""
    sql = own_parse.spelling(client, own_parse.at_any_depth(lambda: _with_operators_as_calls(query)))
    own = own_parse.parse(client, sql) if sql else None
    return read_as_written(client, sql, own, query) if sql and own else None


def _marked(node: Tree) -> Tree | None:
    """A column goes in brackets, which shows that any value may take its place."""
    if type(node) is exp.Column and type(node.this) is exp.Identifier:
        first = next(part for part in ("catalog", "db", "table", "this") if node.args.get(part))
        return exp.Paren(
            this=exp.Column(**{**node.args, first: trees.quoted(COLUMN_MARK + node.text(first))})
        )
    if type(node) is exp.Star:
        replaced = [trees.rewritten(entry, _marked) for entry in node.args.get("replace") or ()]
        return trees.changed(node, replace=replaced)
    return None


def _unmarked_names(tree: Tree) -> set[str]:
    """The names that DuckDB holds as columns, and that cannot be any: those that the query declares."""
    nodes = trees.nodes(tree)
    keys = [key for node in nodes if type(node) is exp.CTE for key in node.args.get("key_expressions") or ()]
    return {trees.fold(key.name) for key in keys}.union(*map(lambda_variables, nodes))


def _with_operators_as_calls(query: Node) -> Node:
    query = copy.deepcopy(query)
    for node in own_parse.descendants(query):
        if node.get("is_operator") and node["function_name"] not in _KEPT_OPERATORS:
            node["is_operator"] = False
    return query
