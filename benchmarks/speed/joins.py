"""Read a benchmark query as a plain inner join, for the baselines. It shares no code with cqest."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import duckdb
import sqlglot
from sqlglot import exp
from sqlglot.optimizer.qualify import qualify
from sqlglot.optimizer.scope import traverse_scope


class NotPlain(Exception):
    """The query is more than an inner join, so this baseline does not apply."""


@dataclass(frozen=True)
class Join:
    """`variables[v]` holds expressions that are equal, each over one table. Outputs are variables."""

    tables: dict[str, exp.Table]
    variables: list[list[Any]]
    filters: dict[str, list[Any]]
    predicates: list[Any]
    outputs: list[int] | None
    """None when the query counts the rows of the join."""

    def variable(self, expression: Any) -> int:
        return next(number for number, equal in enumerate(self.variables) if expression in equal)

    def count_sql(self, aliases: Collection[str]) -> str:
        """The size of the join of some of the tables, under the equalities that the whole query implies."""
        conditions = [condition for alias in sorted(aliases) for condition in self.filters[alias]]
        conditions += [predicate for predicate in self.predicates if aliases_in(predicate) <= set(aliases)]
        for equal in self.variables:
            conditions += [a.eq(b) for a, b in pairwise(e for e in equal if aliases_in(e) <= set(aliases))]
        tables = ", ".join(text(self.tables[alias]) for alias in sorted(aliases))
        return f"SELECT count(*) FROM {tables} WHERE {text(exp.and_(*conditions or [exp.true()]))}"


def text(expression: Any) -> str:
    return expression.sql("duckdb")


def parse(sql: str) -> Any:
    return sqlglot.parse_one(sql, "duckdb")


def is_count(query: Any) -> bool:
    return len(query.selects) == 1 and query.selects[0].unalias().sql() == "COUNT(*)"


def aliases_in(expression: Any) -> set[str]:
    return {column.table for column in expression.find_all(exp.Column)}


def qualified(conn: duckdb.DuckDBPyConnection, sql: str) -> Any:
    schema: dict[str, Any] = {}
    columns = conn.sql("SELECT table_name, column_name FROM duckdb_columns() WHERE NOT internal").fetchall()
    for table, column in columns:
        schema.setdefault(table, {})[column] = "UNKNOWN"
    query = qualify(parse(sql), dialect="duckdb", schema=schema)
    if not parse(sql).find(exp.Coalesce) and not any(join.side for join in query.find_all(exp.Join)):
        for merged in list(
            query.find_all(exp.Coalesce)
        ):  # From USING, where inner joins make all sides equal.
            merged.replace(merged.this)
    return query


def needed_columns(conn: duckdb.DuckDBPyConnection, sql: str) -> dict[str, set[str]]:
    needed: dict[str, set[str]] = {}
    for scope in traverse_scope(qualified(conn, sql)):
        for column in scope.columns:
            if isinstance(source := scope.sources.get(column.table), exp.Table):
                needed.setdefault(source.name, set()).add(column.name)
    return needed


def read_join(select: Any, *, distinct: bool = False) -> Join:
    """`select` is qualified. `distinct` says that it is a branch of a UNION."""
    clauses = {name for name, clause in select.args.items() if clause}
    if not isinstance(select, exp.Select) or clauses - {
        "expressions",
        "distinct",
        "from_",
        "joins",
        "where",
        "with_",
    }:
        raise NotPlain
    joins = select.args.get("joins") or []
    sources = [select.args["from_"].this, *(join.this for join in joins)]
    if any(join.side or join.method or join.kind not in ("", "INNER", "CROSS") for join in joins):
        raise NotPlain
    if not all(isinstance(source, exp.Table) for source in sources):
        raise NotPlain
    tables = {source.alias_or_name: source for source in sources}
    result = Join(tables, [], {alias: [] for alias in tables}, [], None if is_count(select) else [])

    def register(*expressions: Any) -> None:
        touched = [equal for equal in result.variables if any(e in equal for e in expressions)]
        result.variables[:] = [equal for equal in result.variables if equal not in touched]
        result.variables.append(list(dict.fromkeys([*(e for equal in touched for e in equal), *expressions])))

    stated = [join.args["on"] for join in joins if join.args.get("on")]
    stated += [select.args["where"].this] if "where" in clauses else []
    for whole in map(exp.Expression.unnest, stated):
        for condition in whole.flatten() if isinstance(whole, exp.And) else [whole]:
            aliases = aliases_in(condition)
            if condition.find(exp.Select) or not aliases:
                raise NotPlain
            if len(aliases) == 1:
                result.filters[aliases.pop()].append(condition)
            elif isinstance(condition, exp.EQ) and all(
                len(aliases_in(s)) == 1 for s in condition.iter_expressions()
            ):
                register(condition.left, condition.right)
            else:
                result.predicates.append(condition)
                for column in condition.find_all(exp.Column):
                    register(column)

    if result.outputs is not None:
        outputs = [output.unalias() for output in select.selects]
        if not (distinct or "distinct" in clauses) or (
            select.args.get("distinct") or exp.Distinct()
        ).args.get("on"):
            raise NotPlain
        if any(len(aliases_in(output)) != 1 or output.find(exp.AggFunc, exp.Window) for output in outputs):
            raise NotPlain
        for output in outputs:
            register(output)
        result.outputs.extend(map(result.variable, outputs))
    return result
