"""Scanned values that outlive the session, and DuckDB's evaluation of expressions over them."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import duckdb
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from cqest.backends import decoding
from cqest.backends.duckdb import export
from cqest.backends.duckdb.client import Client, collation
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.failures import FailedOnData, aftermath_of, translated
from cqest.backends.duckdb.scans import ScanColumn
from cqest.backends.duckdb.watchdog import HeldCtrlC
from cqest.encoding.columns import take
from cqest.encoding.representatives import Representatives
from cqest.model.coded import Codes
from cqest.model.errors import QueryError
from cqest.model.query import INPUT
from cqest.sql import trees
from cqest.sql.trees import Tree

_locks: WeakKeyDictionary[duckdb.DuckDBPyConnection, threading.RLock] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Values(decoding.Values):
    column: ScanColumn

    def restored(self, exported: Tree, *, collated: bool) -> Tree:
        """The expression that gives the values their type again."""
        typed = export.restored(exported, self.column.type)
        own = collation(self.column.type) if collated else ""
        return exp.Collate(this=typed, expression=trees.verbatim(own)) if own else typed


class Evaluator:
    """Runs on the user's connection, for its settings and macros, one statement at a time."""

    def __init__(self, conn: duckdb.DuckDBPyConnection, parameters: Mapping[str, object]) -> None:
        self._client = Client(conn)
        self._parameters = parameters
        self._lock = _locks.setdefault(conn, threading.RLock())

    def evaluate(
        self,
        expressions: Sequence[Tree],
        inputs: Mapping[str, tuple[Values, pa.ChunkedArray]],
        rows: int,
        part: str,
        *,
        collated: bool,
    ) -> pa.Table:
        """A column for each expression, in the order of the inputs' rows."""
        fields = [values.field.with_name(name) for name, (values, _) in inputs.items()]
        table = pa.table(
            [pa.array(np.arange(rows)), *(array for _, array in inputs.values())],
            schema=pa.schema([pa.field("cq_place", pa.int64()), *fields]),
        )
        place = trees.column("cq_place")
        typed = [
            trees.aliased(values.restored(trees.column(name), collated=collated), name)
            for name, (values, _) in inputs.items()
        ]
        outputs = [trees.aliased(expression, f"cq_o{i}") for i, expression in enumerate(expressions)]

        def statement(source: Tree) -> Tree:
            restored = trees.select([place, *typed], [source])
            return trees.select([place, *outputs], [trees.from_item(restored, "cq_inputs")])

        result = self.query(statement, table, part)
        places = result.column(0).to_numpy()
        result = result.drop_columns("cq_place")
        if (places[1:] > places[:-1]).all():
            return result
        order = np.argsort(places)
        return pa.table([take(column, order) for column in result.columns], schema=result.schema)

    def query(self, statement: Callable[[Tree], Tree], table: pa.Table, part: str) -> pa.Table:
        """Run what `statement` makes of a FROM item for `table`."""
        try:
            with self._lock, HeldCtrlC(), self._client.lend(table) as name:
                sql = write(statement(trees.verbatim(name)))
                # From running, its errors would abort a transaction.
                self._client.bind(sql, self._parameters)
                return self._client.table(sql, self._parameters)
        except (duckdb.Error, RuntimeError) as error:
            with self._lock:
                raise translated(error, part, aftermath_of(self._client)) from None

    def in_transaction(self) -> bool:
        with self._lock, HeldCtrlC(), suppress(duckdb.Error):  # The next statement reports what is wrong.
            return self._client.in_transaction()
        return False


@dataclass(frozen=True, eq=False)
class Condition:
    """A `CodedPredicate.holds`. In a transaction it runs under TRY, so that a failure aborts nothing."""

    evaluator: Evaluator
    condition: Tree
    text: str
    inputs: Sequence[tuple[int, Values, Representatives]]

    def __call__(self, codes: Sequence[Codes]) -> NDArray[np.bool_]:
        if codes and not len(codes[0]):
            return np.zeros(0, np.bool_)
        tried = self.evaluator.in_transaction() and self._can_try
        verdicts = self._verdicts(codes, len(codes[0]) if codes else 1, tried)
        if verdicts.null_count:
            raise FailedOnData.caught(f"the condition {self.text}")
        return verdicts.to_numpy().astype(np.bool_)

    @cached_property
    def _can_try(self) -> bool:
        try:
            self._verdicts([np.empty(0, np.int32)] * len(self.inputs), 0, tried=True)
        except QueryError:  # TRY takes no error().
            return False
        return True

    def _verdicts(self, codes: Sequence[Codes], rows: int, tried: bool) -> pa.ChunkedArray:
        inputs = {
            INPUT.format(variable): (values, values.at(representatives.rows[column]))
            for (variable, values, representatives), column in zip(self.inputs, codes, strict=True)
        }
        flag = trees.case(self.condition, trees.number(1), trees.number(0))
        verdict = trees.cast(flag, trees.named_type("TINYINT"))
        expressions, part = [trees.call("TRY", verdict) if tried else verdict], f"the condition {self.text}"
        return self.evaluator.evaluate(expressions, inputs, rows, part, collated=False).column(0)
