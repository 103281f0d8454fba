"""DuckDB as a `SqlEngine`, for the counts and samples that stay inside it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType
from sqlglot import exp

from cqest.backends.duckdb import export
from cqest.backends.duckdb.decoding import refuse_changed
from cqest.backends.duckdb.dialect import ascending, write
from cqest.backends.duckdb.evaluation import Evaluator
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.backends.in_engine.ranks import OUTPUT
from cqest.encoding.columns import MAX_ROWS
from cqest.model.errors import CqestError
from cqest.model.query import Query
from cqest.runtime.control import OutOfTime
from cqest.sql import trees
from cqest.sql.trees import Tree


class DuckDBDialect:
    widest = 1 << 110  # The ranks of all branches fit two words.
    ascending = staticmethod(ascending)
    spelling = staticmethod(export.spelling)
    can_group = staticmethod(export.has_one_equality)
    has_many_spellings = staticmethod(export.has_many_spellings)

    def integer_type(self, *, wide: bool) -> exp.DataType:
        return trees.named_type("HUGEINT" if wide else "BIGINT")

    def total(self, value: Tree) -> Tree:
        return trees.call("sum", value)

    def quotient(self, dividend: Tree, divisor: Tree) -> Tree:
        return trees.call("system.main.divide", dividend, divisor)

    def packed(self, value: Tree, type_: exp.DataType) -> Tree:
        return value

    unpacked = packed

    def hashed(self, values: Sequence[Tree]) -> Tree:
        return trees.call("system.main.hash", *values)


class DuckDBEngine:
    """A statement that fails ends the snapshot. So all later ones raise the same `failure`."""

    name = "DuckDB"
    dialect = DuckDBDialect()

    def __init__(self, snapshot: Snapshot, query: Query) -> None:
        self._snapshot, self._query, self.control = snapshot, query, snapshot.control
        self.row_counts: dict[tuple[Tree, Tree | None], int] = {}
        self.failure: CqestError | None = None

    @cached_property
    def schema(self) -> pa.Schema:
        return self._snapshot.client.arrow_schema([name for name, _ in self._query.columns], self._types)

    @contextmanager
    def lend(self, table: pa.Table) -> Iterator[Tree]:
        with self._running("the draws"), self._snapshot.client.lend(table) as item:
            yield trees.verbatim(item)

    def numbers(self, statement: Tree, part: str) -> list[tuple[Any, ...]]:
        with self._running(part):
            return self._snapshot.rows(write(statement), self._query.parameters, part)

    def table(self, statement: Tree, part: str) -> pa.Table:
        batches, held = [], self.control.hold(0, part)

        def take(batch: pa.RecordBatch) -> None:
            held.resize(held.size + batch.nbytes)
            batches.append(batch)

        with self._running(part):
            schema = self._snapshot.scan(write(statement), self._query.parameters, part, MAX_ROWS, take)
        return pa.Table.from_batches(batches, schema)

    def sampled(self, statement: Tree, part: str) -> pa.Table:
        fragile = [i for i, type_ in enumerate(self._types) if export.may_change(type_)]
        spellings = [export.spelling(trees.column(OUTPUT.format(i))) for i in fragile]
        found = self.table(trees.changed(statement, expressions=[exp.Star(), *spellings]), part)
        width = found.num_columns - len(fragile)
        evaluator = Evaluator(self._snapshot.client.conn, {})
        for place, i in enumerate(fragile, width):
            refuse_changed(evaluator, self.schema[i].name, self._types[i], found.select([i, place]))
        return found.select(range(width))

    @cached_property
    def _types(self) -> list[DuckDBPyType]:
        nulls = [trees.cast(exp.Null(), type_) for _, type_ in self._query.columns]
        return self._snapshot.bind(write(trees.select(nulls))).types

    @contextmanager
    def _running(self, part: str) -> Iterator[None]:
        if self.failure is not None:
            raise self.failure
        self.control.report(f"in DuckDB: {part}")
        try:
            yield
        except CqestError as error:
            self.failure = None if isinstance(error, OutOfTime) else error
            raise
