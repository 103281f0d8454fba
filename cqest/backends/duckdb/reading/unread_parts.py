"""Reads a query around the subqueries that sqlglot cannot read, which stay DuckDB's own text."""

from __future__ import annotations

import copy

from sqlglot import exp

from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.reading import own_parse
from cqest.backends.duckdb.reading.own_parse import Node, descendants
from cqest.backends.duckdb.reading.referee import read_respelled
from cqest.sql import trees
from cqest.sql.trees import Tree

_MOST_PARTS = 100
_PART = "cq_part"


def read_around_subqueries(client: Client, query: Node) -> Tree | None:
    """The tree with each smallest subquery or CTE that cannot be read left verbatim."""
    query = own_parse.at_any_depth(lambda: copy.deepcopy(query))
    parts = [
        node for node in descendants(query)[1:] if node.get("type") in ("SELECT_NODE", "SET_OPERATION_NODE")
    ]
    if len(parts) > _MOST_PARTS:
        return None
    originals = own_parse.at_any_depth(lambda: copy.deepcopy(parts))
    unread: dict[str, Tree] = {}
    for part, original in reversed(list(zip(parts, originals, strict=True))):
        if read_respelled(client, part) is None and (sql := _faithful_spelling(client, original)):
            name = f"{_PART}{len(unread)}"
            unread[name] = verbatim(sql, original)
            part.clear()
            part.update(own_parse.of_constant(client, f"SELECT * FROM {name}"))
    tree = read_respelled(client, query) if unread else None

    def restored(node: Tree) -> Tree | None:
        source = node.args.get("from_") if type(node) is exp.Select else None
        return unread.get(source.this.name) if source and type(source.this) is exp.Table else None

    return tree and trees.rewritten(tree, restored)


def _faithful_spelling(client: Client, query: Node) -> str | None:
    sql = own_parse.spelling(client, query)
    again = own_parse.parse(client, sql) if sql else None
    return sql if again and own_parse.are_equal(again.query, query) else None


def verbatim(sql: str, node: Node) -> Tree:
    """The text of a node, with what `Statement.tree` promises of it."""
    tree = trees.verbatim(sql)
    below = descendants(node, stop="SUBQUERY") if "class" in node else []
    tree.meta["calls"] = [trees.fold(n["function_name"]) for n in below if n.get("class") == "FUNCTION"]
    tree.meta["names"] = {trees.fold(n["column_names"][0]) for n in descendants(node) if "column_names" in n}
    return tree
