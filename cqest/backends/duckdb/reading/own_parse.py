"""DuckDB's own parse of a text, from `json_serialize_sql`, and its own text for a parse."""

from __future__ import annotations

import json
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import duckdb

from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.watchdog import HeldCtrlC
from cqest.model.errors import LimitError

Node = dict[str, Any]
Result = TypeVar("Result")

COLUMN_MARK = "cq_ref_"
"""Goes before each name that sqlglot takes for a column, to show whether DuckDB does too."""

_SERIALIZE = "SELECT system.main.json_serialize_sql($1::VARCHAR, skip_null := true, skip_default := true)"
_DESERIALIZE = "SELECT system.main.json_deserialize_sql($1::JSON)"
_NOWHERE = 2**64 - 1
_DEEPEST_JSON = 6_000
_recursion_lock = threading.Lock()


class Located(NamedTuple):
    """A node, and the bytes of the text that it stands for. Some nodes stand for none."""

    node: Node
    start: int
    end: int


class Parse(NamedTuple):
    """`query` has no trace of its spelling. `parts` are its expressions, tables and queries, inner first.

    `unmarked` has the first name of each column that lacks the `COLUMN_MARK`.
    """

    query: Node
    parts: list[Located]
    unmarked: set[str]


def parse(client: Client, sql: str, *, marked: bool = False) -> Parse | None:
    """None unless the text is one query. The connection's settings take part, as they do when it is run."""
    with HeldCtrlC():
        ((serialized,),) = client.constant_rows(_SERIALIZE, [sql])
    return at_any_depth(lambda: _loaded(serialized, marked))


def of_constant(client: Client, sql: str) -> Node:
    found = parse(client, sql)
    assert found is not None
    return found.query


def spelling(client: Client, query: Node) -> str | None:
    """DuckDB's text for a query, which is not always faithful. It has none for a very deep one."""
    serialized = at_any_depth(lambda: json.dumps({"error": False, "statements": [{"node": query}]}))
    try:
        with HeldCtrlC(), client.conn.cursor() as cursor:  # Its failure aborts no transaction.
            return cursor.execute(_DESERIALIZE, [serialized]).fetchall()[0][0]
    except duckdb.Error:
        return None


def are_equal(left: Node, right: Node) -> bool:
    return at_any_depth(
        lambda: _without_spellings(left) == _without_spellings(right) if left != right else True
    )


def at_any_depth(work: Callable[[], Result]) -> Result:
    """A thousand joins are a thousand levels of JSON, which is more than Python allows by default."""
    try:
        return work()
    except RecursionError:
        pass
    with _recursion_lock:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + _DEEPEST_JSON)
        try:
            return work()
        except RecursionError:
            raise LimitError("the query is nested too deeply; store inner parts in tables") from None
        finally:
            sys.setrecursionlimit(limit)


def _loaded(serialized: str, marked: bool) -> Parse | None:
    parts: list[Located] = []
    unmarked: set[str] = set()

    def visit(node: Node) -> Node:
        if "type" in node:
            start, length = node.pop("query_location", _NOWHERE), node.pop("query_location_length", 0)
            parts.append(Located(node, -1, -1) if start == _NOWHERE else Located(node, start, start + length))
            if names := node.get("column_names"):
                if marked and names[0].startswith(COLUMN_MARK):
                    names[0] = names[0].removeprefix(COLUMN_MARK)
                else:
                    unmarked.add(names[0])
        return node

    result = json.loads(serialized, object_hook=visit)
    statements = result.get("statements", ())
    return Parse(statements[0]["node"], parts, unmarked) if len(statements) == 1 else None


def _without_spellings(query: Node) -> Node:
    """Drops the differences that DuckDB's own text for a query brings in, none of which has a meaning."""

    def visit(node: Node) -> Node:
        node.pop("is_operator", None)
        if node.get("name") and "expression" in node:  # A named argument repeats its name as an alias.
            node["expression"].pop("alias", None)
        if node.get("type") == "SUBQUERY" and node.get("alias") == "valueslist":
            values = node["subquery"]["node"].get("from_table", {})
            if values.get("type") == "EXPRESSION_LIST" and not node.get("column_name_alias"):
                return values
        return {key: value for key, value in node.items() if value != []}

    return json.loads(json.dumps(query), object_hook=visit)


def descendants(node: Node, stop: str = "") -> list[Node]:
    """The node and all below it, outer first. Nothing below a node of the class `stop` is listed."""
    found = [node]
    for parent in found:
        values = [] if parent.get("class") == stop else list(parent.values())
        for value in values:
            if isinstance(value, list):
                values += value
            elif isinstance(value, dict):
                found.append(value)
    return found
