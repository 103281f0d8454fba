"""Spark as a `SqlEngine`, for the counts and samples that stay in the cluster."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, TypeVar

import pyarrow as pa
from sqlglot import exp

from cqest.backends.spark import dialect
from cqest.backends.spark.client import Client
from cqest.backends.spark.dialect import Kind
from cqest.model.errors import CqestError
from cqest.model.query import Query
from cqest.runtime.control import OutOfTime
from cqest.sql import trees
from cqest.sql.trees import Tree

Result = TypeVar("Result")

_WIDE = "decimal(38,0)"
_CTES_A_NAME = "cq_step"


class SparkDialect:
    widest = 10**32 - 1  # A quotient of decimals keeps six of its 38 digits for the fraction.

    def integer_type(self, *, wide: bool) -> exp.DataType:
        return trees.named_type(_WIDE if wide else "bigint")

    def total(self, value: Tree) -> Tree:
        """A sum of BIGINTs is a BIGINT, which wraps unless ANSI mode is on."""
        return trees.call("sum", dialect.cast(value, _WIDE))

    def quotient(self, dividend: Tree, divisor: Tree) -> Tree:
        """`div` gives a BIGINT, and `/` rounds."""
        multiple = trees.binary(dividend, exp.Sub, trees.binary(dividend, exp.Mod, divisor))
        exact = trees.binary(dialect.cast(multiple, _WIDE), exp.Div, dialect.cast(divisor, _WIDE))
        return dialect.cast(exact, _WIDE)

    def hashed(self, values: Sequence[Tree]) -> Tree:
        return trees.call("shiftrightunsigned", trees.call("xxhash64", *values), trees.number(1))

    def ascending(self, key: Tree) -> Tree:
        return key

    def spelling(self, value: Tree) -> Tree:
        """Fields are `packed` so that only a collation can still make different values equal."""
        return dialect.cast(dialect.cast(value, "string"), "binary")

    def packed(self, value: Tree, type_: exp.DataType) -> Tree:
        """GROUP BY turns -0.0 into 0.0, and a map cannot be hashed or sorted."""
        if type_.this is Kind.MAP:
            return self.packed(trees.call("map_entries", value), dialect.entries_of(type_))
        return dialect.cast(value, dialect.with_floats_as_text(type_)) if _has_floats(type_) else value

    def unpacked(self, value: Tree, type_: exp.DataType) -> Tree:
        if type_.this is Kind.MAP:
            return trees.call("map_from_entries", self.unpacked(value, dialect.entries_of(type_)))
        return trees.cast(value, type_) if _has_floats(type_) else value

    def can_group(self, type_: exp.DataType) -> bool:
        return trees.kinds_in(type_) <= dialect.ORDERED | {Kind.ARRAY, Kind.STRUCT}

    def has_many_spellings(self, type_: exp.DataType) -> bool:
        return _has_floats(type_)


class SparkEngine:
    """Spark writes out a CTE wherever it is read, so a step that must be computed once becomes a view."""

    name = "Spark"
    dialect = SparkDialect()

    def __init__(self, client: Client, query: Query) -> None:
        self._client, self._query, self.control = client, query, client.control
        self.row_counts = client.row_counts
        self.failure: CqestError | None = None

    @cached_property
    def schema(self) -> pa.Schema:
        return self._client.arrow_schema(self._query.columns)

    @contextmanager
    def lend(self, table: pa.Table) -> Iterator[Tree]:
        with self._client.lend(table) as item:
            yield item

    def numbers(self, statement: Tree, part: str) -> list[tuple[Any, ...]]:
        return self._run(statement, part, self._client.rows)

    def table(self, statement: Tree, part: str) -> pa.Table:
        return self._run(statement, part, self._client.table)

    def sampled(self, statement: Tree, part: str) -> pa.Table:
        *columns, draws = self.table(statement, part).columns
        typed = [column.cast(field.type) for column, field in zip(columns, self.schema, strict=True)]
        return pa.table([*typed, draws.cast(pa.int64())], [*self.schema.names, "cq_draw"])

    def _run(self, statement: Tree, part: str, run: Callable[[Tree, str], Result]) -> Result:
        self.control.report(f"in Spark: {part}")
        try:
            with ExitStack() as views:
                return run(self._with_views(statement, part, views), part)
        except CqestError as error:
            self.failure = None if isinstance(error, OutOfTime) else error
            raise

    def _with_views(self, statement: Tree, part: str, views: ExitStack) -> Tree:
        """Draws, which have a LIMIT, are few and go through the driver. The executors cache other steps."""
        clause = statement.args.get("with_")
        steps = {cte.alias: cte.this for cte in clause.expressions} if clause else {}
        reads = Counter(_steps_read(statement))
        for cte in clause.expressions if clause else ():
            if cte.args.get("materialized") and reads[cte.alias] > 1:
                body = trees.changed(cte.this, limit=None)
                keep = self._client.collected if cte.this.args.get("limit") else self._client.cached
                steps[cte.alias] = trees.select_all(views.enter_context(keep(_closed(body, steps), part)))
        return _closed(trees.changed(statement, with_=None), steps) if clause else statement


def _has_floats(type_: exp.DataType) -> bool:
    return not trees.kinds_in(type_).isdisjoint(dialect.FLOATS)


def _steps_read(query: Tree) -> list[str]:
    return [n.name for n in trees.nodes(query) if type(n) is exp.Table and n.name.startswith(_CTES_A_NAME)]


def _closed(query: Tree, steps: dict[str, Tree]) -> Tree:
    """The query under the steps that it needs."""
    needed, ctes = set(_steps_read(query)), []
    for name, body in reversed(steps.items()):
        if name in needed:
            needed.update(_steps_read(body))
            alias = exp.TableAlias(this=exp.Identifier(this=name))
            ctes.append(exp.CTE(this=trees.changed(body, limit=None), alias=alias))
    return trees.changed(query, with_=exp.With(expressions=ctes[::-1]) if ctes else None)
