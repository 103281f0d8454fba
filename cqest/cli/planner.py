"""What DuckDB's own optimizer expects of the rows that cqest counts."""

from __future__ import annotations

import json
import math
from typing import Any

import duckdb
import sqlglot
from sqlglot import exp


def planner_estimate(sql: str, conn: duckdb.DuckDBPyConnection) -> int | None:
    """None where the plan shows no estimate. `sql` is one read-only query."""
    try:
        [(_, plan)] = conn.execute(f"EXPLAIN (FORMAT json) {_counted_rows(sql, conn)}").fetchall()
    except (duckdb.Error, sqlglot.errors.SqlglotError):
        return None
    return _rows(json.loads(plan)[0])


def _rows(operator: dict[str, Any]) -> int | None:
    name, shown = operator["name"], str(operator["extra_info"].get("Estimated Cardinality", ""))
    if shown.isdigit() and (int(shown) or "JOIN" in name or not operator["children"]):
        return int(shown)
    if name == "EMPTY_RESULT":
        return 0
    # Some operators show nothing, or 0, and hand on what comes in.
    below = [rows for rows in map(_rows, operator["children"]) if rows is not None]
    if len(below) < len(operator["children"]) or "LIMIT" in name:
        return None
    if name in ("UNION", "CROSS_PRODUCT"):
        return sum(below) if name == "UNION" else math.prod(below)
    return below[0] if len(below) == 1 else None


def _counted_rows(sql: str, conn: duckdb.DuckDBPyConnection) -> str:
    """`sql`, with an ungrouped aggregate replaced by the rows that it counts or reads."""
    select = next(filter(None, sqlglot.parse(sql, dialect="duckdb")))
    if not isinstance(select, exp.Select) or select.args.get("group"):
        return sql
    calls = (call for output in select.expressions for call in output.find_all(exp.AggFunc))
    if all(call.find_ancestor(exp.Window, exp.Select) is not select for call in calls):
        return sql
    only = select.expressions[0].unalias() if len(select.expressions) == 1 else None
    argument = only.this if isinstance(only, exp.Count) else None
    if argument is None or argument.is_star:
        return _with_output(sql, "1", conn)
    distinct = isinstance(argument, exp.Distinct)
    rows = _with_output(sql, (argument.expressions[0] if distinct else argument).sql("duckdb"), conn)
    return f"SELECT {'DISTINCT ' * distinct}counted FROM ({rows}) rows(counted) WHERE counted IS NOT NULL"


def _with_output(sql: str, output: str, conn: duckdb.DuckDBPyConnection) -> str:
    # DuckDB's own parser keeps each filter's spelling, on which its estimate depends.
    parse = "SELECT json_serialize_sql(?::VARCHAR), json_serialize_sql(?::VARCHAR)"
    query, other = map(json.loads, conn.execute(parse, [sql, f"SELECT {output}"]).fetchall()[0])
    if query["error"] or other["error"]:
        raise duckdb.ParserException(sql)
    outputs = other["statements"][0]["node"]["select_list"]
    query["statements"][0]["node"].update(select_list=outputs, modifiers=[], having=None)
    return conn.execute("SELECT json_deserialize_sql(?::JSON)", [json.dumps(query)]).fetchall()[0][0]
