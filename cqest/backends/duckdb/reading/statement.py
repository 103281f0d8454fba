"""Reads a query in up to four ways, each of which leaves more to DuckDB than the one before."""

from __future__ import annotations

from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.reading import own_parse
from cqest.backends.duckdb.reading.outline import outline
from cqest.backends.duckdb.reading.own_parse import Node, Parse
from cqest.backends.duckdb.reading.referee import read_as_written, read_respelled
from cqest.backends.duckdb.reading.unread_parts import read_around_subqueries, verbatim
from cqest.runtime.recent import Recent
from cqest.sql import trees
from cqest.sql.catalog import Statement
from cqest.sql.syntax.clauses import UNREAD

_LONGEST_REMEMBERED = 20_000
_remembered: Recent[str, Statement] = Recent()


def read(client: Client, sql: str) -> Statement | None:
    if known := _remembered.get(sql):
        return known
    own = own_parse.parse(client, sql)
    if own is None:
        return None
    as_written = read_as_written(client, sql, own)
    tree = as_written or read_respelled(client, own.query) or read_around_subqueries(client, own.query)
    shown, is_sure = (tree, True) if tree else outline(client, sql, own.query)
    statement = _described(sql, own, shown, "" if tree else UNREAD, unsure=not is_sure)
    # DuckDB's own spelling may depend on the connection's settings, so only the user's is remembered.
    if as_written and len(sql) <= _LONGEST_REMEMBERED:
        _remembered[sql] = statement
    return statement


def skim(client: Client, sql: str) -> Statement | None:
    """Without sqlglot, which takes most of the time. The tree shows only what the outputs call and name."""
    own = own_parse.parse(client, sql)
    if own is None or own.query["type"] != "SELECT_NODE":
        return None
    outputs = [trees.aliased(verbatim("", node), node.get("alias", "")) for node in own.query["select_list"]]
    for output in outputs:  # Asking about an operator would list all the functions, which is slow.
        output.this.meta["calls"] = list(filter(str.isidentifier, output.this.meta["calls"]))
    return _described(sql, own, trees.select(outputs), UNREAD, unsure=True)


def _described(sql: str, own: Parse, tree: trees.Tree, unread: str, *, unsure: bool) -> Statement:
    nodes = [part.node for part in own.parts]
    calls = [node for node in nodes if "function_name" in node and not node.get("is_operator")]
    return Statement(
        text=sql,
        tree=tree,
        unread=unread,
        unsure=unsure,
        calls=frozenset(trees.fold(call["function_name"]) for call in calls),
        names=frozenset(
            trees.fold(node["column_names"][-1]) for node in nodes if node["type"] == "COLUMN_REF"
        ),
        tables=tuple({tuple(n["qualified_name"]["path"]): 0 for n in nodes if n["type"] == "BASE_TABLE"}),
        ctes=frozenset(
            trees.fold(cte["key"]) for n in nodes if "cte_map" in n for cte in n["cte_map"].get("map", ())
        ),
        queries_in_strings=tuple(text for call in calls for text in _queries_in_strings(call)),
        has_unseeded_sample=any(node.get("sample") and node["sample"]["seed"] < 0 for node in nodes),
        has_column_patterns=any(node["type"] == "STAR" and node.get("columns") for node in nodes),
    )


def _queries_in_strings(call: Node) -> list[str]:
    prefix = {"query": "", "query_table": "FROM "}.get(call["function_name"])
    literals = (
        [node["literal"] for node in own_parse.descendants(call) if "literal" in node]
        if prefix is not None
        else []
    )
    return [f"{prefix}{literal.get('text', '')}" for literal in literals if literal["kind"] == "STRING"]
