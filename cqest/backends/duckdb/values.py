"""Scanned values that outlive the session, and DuckDB's evaluation of expressions over them."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import duckdb
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cqest.backends.duckdb.engine import Engine, collation
from cqest.backends.duckdb.guest import FailedOnData, aftermath_of, in_transaction, translated
from cqest.backends.duckdb.scans import Item
from cqest.backends.duckdb.watchdog import HeldCtrlC
from cqest.encoding.columns import ArrowColumn, hashable_type, take
from cqest.model.coded import Codes
from cqest.model.errors import QueryError

_locks: WeakKeyDictionary[duckdb.DuckDBPyConnection, threading.RLock] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Values:
    """One expression of an atom. `kept` lists the scan's rows that are the atom's, unless all are."""

    item: Item
    kept: Codes | None

    @property
    def field(self) -> pa.Field:
        assert isinstance(self.item.column, ArrowColumn)
        return self.item.column.field

    @cached_property
    def row_bytes(self) -> float:
        assert isinstance(self.item.column, ArrowColumn)
        array = self.item.column.array
        return array.nbytes / max(1, len(array))

    def at(self, rows: NDArray[Any]) -> pa.ChunkedArray:
        assert isinstance(self.item.column, ArrowColumn)
        return take(self.item.column.array, rows if self.kept is None else self.kept[rows])

    def restored(self, name: str, *, collated: bool) -> str:
        """The expression that gives the values their type again, from the Arrow column `name`."""
        own = collation(self.item.type) if collated else ""
        return f"CAST({name} AS {self.item.type})" + (f" COLLATE {own}" if own else "")


@dataclass(frozen=True, eq=False)
class Representatives:
    """For each code of a variable, a row of an atom that has it."""

    codes: Codes
    size: int

    @cached_property
    def rows(self) -> Codes:
        rows = np.zeros(self.size, np.int32)
        rows[self.codes] = np.arange(len(self.codes), dtype=np.int32)
        return rows

    def ambiguous(self, values: Values) -> NDArray[np.bool_]:
        """Which codes may stand for more than one of `values`."""
        column = values.at(np.arange(len(self.codes)))
        hashable = hashable_type(column.type, column.nbytes)
        if hashable is None:
            return np.bincount(self.codes, minlength=self.size) > 1
        identities = (
            column.cast(hashable).combine_chunks().dictionary_encode().indices.fill_null(-1).to_numpy()
        )
        differs = identities != identities[self.rows[self.codes]]
        return np.bincount(self.codes[differs], minlength=self.size) > 0


class Evaluator:
    """Runs on the user's connection, for its settings and macros, one statement at a time."""

    def __init__(self, conn: duckdb.DuckDBPyConnection, parameters: Mapping[str, object]) -> None:
        self._engine = Engine(conn)
        self._parameters = parameters
        self._lock = _locks.setdefault(conn, threading.RLock())

    def evaluate(
        self,
        expressions: Sequence[str],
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
        typed = [
            f"{values.restored(name, collated=collated)} AS {name}" for name, (values, _) in inputs.items()
        ]
        outputs = [f"{sql} AS cq_o{i}" for i, sql in enumerate(expressions)]
        select = f"SELECT {', '.join(['cq_place', *outputs])} FROM (SELECT {', '.join(['cq_place', *typed])} "
        result = self.query(lambda name: f"{select} FROM {name})", table, part)
        places = result.column(0).to_numpy()
        result = result.drop_columns("cq_place")
        if (places[1:] > places[:-1]).all():
            return result
        order = np.argsort(places)
        return pa.table([take(column, order) for column in result.columns], schema=result.schema)

    def query(self, text: Callable[[str], str], table: pa.Table, part: str) -> pa.Table:
        """Run the statement that `text` makes of a name for `table`."""
        try:
            with self._lock, HeldCtrlC(), self._engine.lend(table) as name:
                sql = text(name)
                # From running, its errors would abort a transaction.
                self._engine.bind(sql, self._parameters)
                return self._engine.table(sql, self._parameters)
        except (duckdb.Error, RuntimeError) as error:
            with self._lock:
                raise translated(error, part, aftermath_of(self._engine)) from None

    def in_transaction(self) -> bool:
        with self._lock, HeldCtrlC(), suppress(duckdb.Error):  # The next statement reports what is wrong.
            return in_transaction(self._engine)
        return False


@dataclass(frozen=True, eq=False)
class Condition:
    """A `CodedPredicate.holds`. In a transaction it runs under TRY, so that a failure aborts nothing."""

    evaluator: Evaluator
    sql: str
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
            f"cq_v{variable}": (values, values.at(representatives.rows[column]))
            for (variable, values, representatives), column in zip(self.inputs, codes, strict=True)
        }
        verdict = f"CAST(CASE WHEN ({self.sql}) THEN 1 ELSE 0 END AS TINYINT)"
        expressions, part = [f"TRY({verdict})" if tried else verdict], f"the condition {self.text}"
        return self.evaluator.evaluate(expressions, inputs, rows, part, collated=False).column(0)
