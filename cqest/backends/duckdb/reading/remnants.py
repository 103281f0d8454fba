"""What can still be had of a query that sqlglot cannot read whole. The rest stays DuckDB's own text."""

from __future__ import annotations

import copy

from sqlglot import exp

from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.dialect import write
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
    verbatim: dict[str, Tree] = {}
    for part, original in reversed(list(zip(parts, originals, strict=True))):
        if read_respelled(client, part) is None and (sql := _faithful_spelling(client, original)):
            name = f"{_PART}{len(verbatim)}"
            verbatim[name] = _verbatim(sql, original, calls=False)
            part.clear()
            part.update(_parsed(client, f"SELECT * FROM {name}"))
    tree = read_respelled(client, query) if verbatim else None

    def restored(node: Tree) -> Tree | None:
        source = node.args.get("from_") if type(node) is exp.Select else None
        return verbatim.get(source.this.name) if source and type(source.this) is exp.Table else None

    return tree and trees.rewritten(tree, restored)


def outline(client: Client, query: Node) -> tuple[Tree, bool]:
    """A SELECT that shows only what `query` aggregates, and whether that surely means what `query` does."""
    if (
        query["type"] != "SELECT_NODE"
        or query.get("having")
        or query.get("qualify")
        or query.get("group_sets")
    ):
        return trees.verbatim(""), True
    limits = [modifier for modifier in query.get("modifiers", ()) if "LIMIT" in modifier["type"]]
    bare = _parsed(client, f"SELECT {_PART} WHERE {_PART}")
    holes = {name: bare[name] for name in ("select_list", "where_clause")}
    text = own_parse.spelling(
        client, query | holes | {"modifiers": [], "aggregate_handling": "STANDARD_HANDLING"}
    )
    before, _, rest = (text or "").partition(f"SELECT {_PART}")
    source, _, after = rest.partition(f" WHERE {_PART}")

    def spelled(node: Node) -> Tree:
        sql = own_parse.spelling(client, bare | {"select_list": [node | {"alias": ""}], "where_clause": None})
        return _verbatim((sql or "").removeprefix("SELECT "), node, calls=True)

    def shown(node: Node) -> Tree:
        if node["class"] == "CAST":
            type_ = write(spelled(node | {"child": bare["where_clause"]})).partition(" AS ")[2][:-1]
            kind = exp.TryCast if node.get("try_cast") else exp.Cast
            return kind(this=shown(node["child"]), to=trees.named_type(type_))
        if node["class"] != "FUNCTION" or node["function_name"] not in ("count", "count_star", "row"):
            return spelled(node)
        arguments = [shown(argument["expression"]) for argument in node.get("arguments", ())]
        call = trees.call(
            node["function_name"],
            *([exp.Distinct(expressions=arguments)] * node.get("distinct") or arguments),
        )
        return (
            exp.Filter(this=call, expression=exp.Where(this=spelled(node["filter"])))
            if node.get("filter")
            else call
        )

    select = exp.Select(
        with_=trees.verbatim(before) if before else None,
        expressions=[
            trees.aliased(shown(n), n["alias"]) if n.get("alias") else shown(n) for n in query["select_list"]
        ],
        from_=exp.From(this=trees.verbatim(source.removeprefix(" FROM "))) if source else None,
        where=exp.Where(this=spelled(query["where_clause"])) if query.get("where_clause") else None,
        sample=trees.verbatim(after) if after else None,
    )
    again = own_parse.parse(client, write(select))
    is_sure = again is not None and own_parse.are_equal(
        again.query, query | {"modifiers": [], "aggregate_handling": "STANDARD_HANDLING"}
    )
    for modifier in limits:
        if modifier["type"] != "LIMIT_MODIFIER":
            return trees.verbatim(""), True
        select.set("limit", modifier.get("limit") and exp.Limit(expression=spelled(modifier["limit"])))
        select.set("offset", modifier.get("offset") and exp.Offset(expression=spelled(modifier["offset"])))
    if query["aggregate_handling"] != "STANDARD_HANDLING":
        select.set("group", exp.Group(all=True))
    return select, is_sure


def _parsed(client: Client, sql: str) -> Node:
    parse = own_parse.parse(client, sql)
    assert parse is not None
    return parse.query


def _faithful_spelling(client: Client, query: Node) -> str | None:
    sql = own_parse.spelling(client, query)
    again = own_parse.parse(client, sql) if sql else None
    return sql if again and own_parse.are_equal(again.query, query) else None


def _verbatim(sql: str, node: Node, *, calls: bool) -> Tree:
    below = descendants(node, stop="SUBQUERY") if calls else []
    tree = trees.verbatim(sql)
    tree.meta["calls"] = [trees.fold(n["function_name"]) for n in below if n.get("class") == "FUNCTION"]
    tree.meta["names"] = {
        trees.fold(n["column_names"][0]) for n in descendants(node) if n.get("column_names")
    }
    return tree
