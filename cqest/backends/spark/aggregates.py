"""Spark's share of an aggregate query: all of it, or the clauses that follow the grouping."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import pyarrow as pa
from sqlglot import exp

from cqest.backends.aggregates import group_rows
from cqest.backends.coding import Loaded
from cqest.backends.spark import dialect
from cqest.backends.spark.catalog import SparkCatalog
from cqest.backends.spark.client import COLLECT_LIMIT
from cqest.backends.spark.dialect import Kind
from cqest.backends.spark.scans import result_bytes
from cqest.backends.spark.session import Session
from cqest.model.aggregation import GROUP, AggregateQuery, Aggregation, Groups
from cqest.model.errors import LimitError, QueryError
from cqest.model.query import POSITION
from cqest.sql import trees
from cqest.sql.aggregates.translation import translate_aggregates, translate_groups
from cqest.sql.syntax.calls import arguments_of
from cqest.sql.trees import Tree

_PART = "the groups"
_SMALL_RESULT = 1 << 20


class _AggregatesCatalog(SparkCatalog):
    """The rules ask for the type of a median by DuckDB's name for it."""

    @staticmethod
    def write(tree: Tree) -> str:
        def respelled(node: Tree) -> Tree | None:
            arguments = arguments_of(node, "quantile_cont")
            return trees.call("percentile", *arguments) if arguments else None

        return dialect.write(trees.rewritten(tree, respelled))


class SparkAggregator:
    def __init__(self, session: Session) -> None:
        self._session, self._client = session, session.client

    def translate(self, sql: object, params: object, *, glancing: bool = False) -> AggregateQuery:
        query = translate_aggregates(*self._session.validated(sql, params, _AggregatesCatalog))
        return self._checked(query)

    def translate_groups(self, sql: object, params: object, *, rows: bool) -> Aggregation | None:
        query = translate_groups(*self._session.validated(sql, params, _AggregatesCatalog), rows=rows)
        return self._checked(query).with_parameters

    def _checked(self, query: AggregateQuery) -> AggregateQuery:
        cells = query.aggregation.cells if query.aggregation else ()
        if any(cell.kind == "avg" and cell.type.this is Kind.DECIMAL for cell in cells):
            query = replace(query, aggregation=None, reason="an average of decimals, which Spark rounds")
        return replace(query, parameters=self._client.parameters)

    def run_whole(self, query: AggregateQuery) -> pa.Table:
        """The executors keep the result while it is measured."""
        names, types = zip(*query.columns, strict=True)
        places = [POSITION.format(at) for at in range(len(names))]
        rows = trees.select_all(trees.from_item(trees.verbatim(query.text), "cq_rows", places))
        limit = max(_SMALL_RESULT, self._client.size_setting(COLLECT_LIMIT))
        with self._client.cached(rows, "the query") as item:
            if (size := result_bytes(self._client, item, types)) > limit:
                raise LimitError(f"the result takes {size / 2**20:,.1f} MiB; raise {COLLECT_LIMIT}")
            return self._client.table(trees.select_all(item), "the query").rename_columns(names)

    def over_groups(
        self, aggregation: Aggregation, loaded: Loaded, groups: Groups, statement: Callable[[Tree], Tree]
    ) -> pa.Table:
        table, outputs = group_rows(aggregation, loaded, groups)
        keys = {GROUP.format(key) for key in range(aggregation.keys)}
        variables = aggregation.query.branches[0].reported[: aggregation.keys]
        for at, variable in enumerate(variables, 1):
            key = dialect.normalized(outputs[at].this, aggregation.query.variables[variable].type)
            outputs[at] = trees.changed(outputs[at], this=key)
        sums = [o for o in outputs if type(o.this) is exp.Cast and o.alias not in keys]
        with self._client.lend(table) as item:
            self._refuse_overflow(table, sums, item)
            finish = statement(trees.from_item(trees.select(outputs, [item]), "cq_groups"))
            return self._client.table(_for_intervals(finish) if groups.estimated else finish, _PART)

    def _refuse_overflow(self, table: pa.Table, cells: list[Tree], item: Tree) -> None:
        """Without ANSI mode a cast would wrap, or give NULL."""
        casts = [cell.this for cell in cells if pa.types.is_decimal(table[cell.alias].type)]
        lost = (
            trees.all_of([trees.is_not_null(cast.this), trees.is_null(exp.TryCast(**cast.args))])
            for cast in casts
        )
        if casts and self._client.rows(
            trees.select([exp.true()], [item], trees.any_of(lost), limit=1), _PART
        ):
            raise QueryError("overflow: a sum does not fit its type; cast its argument to a wider DECIMAL")


def _for_intervals(tree: Tree) -> Tree:
    """An end of an interval may be 0 or infinite, where Spark would fail or give a BIGINT's end."""
    tree = trees.with_children(tree, _for_intervals)
    if type(tree) is exp.Div:
        return trees.call("try_divide", tree.this, tree.expression)
    if value := arguments_of(tree, "isinf"):
        return exp.Paren(this=_is_infinite(value[0]))
    if len(value := arguments_of(tree, "floor", "ceil", "ceiling")) == 1:
        is_large = trees.binary(trees.call("abs", value[0]), exp.GT, trees.number(2**53))
        return trees.case(is_large, value[0], tree)
    return tree


def _is_infinite(value: Tree) -> Tree:
    return trees.binary(trees.call("abs", value), exp.EQ, dialect.cast(exp.Literal.string("inf"), "double"))
