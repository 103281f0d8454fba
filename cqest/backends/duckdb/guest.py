"""cqest's stay on the user's connection: one snapshot, the limits, and errors in cqest's terms."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import duckdb
import pyarrow as pa

from cqest.backends.duckdb.engine import Engine, Parameters, Signature
from cqest.backends.duckdb.watchdog import HeldCtrlC, Watch, can_signal
from cqest.model.errors import CqestError, LimitError, QueryError
from cqest.runtime.control import Control

_TRANSACTION = "SELECT system.main.txid_current()"
_SETTINGS = _TRANSACTION + "".join(
    f", system.main.current_setting('{name}')" for name in ("memory_limit", "threads", "default_collation")
)
_DATA_ERRORS = ("Conversion Error", "Out of Range Error", "Invalid Input Error", "Not implemented Error")
_UNITS = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")


class FailedOnData(QueryError):
    """An expression failed on some row, which may be no part of the join. No transaction was lost.

    Unless `explained`, the failure was caught by TRY, and DuckDB's message is not known.
    """

    explained = True

    @classmethod
    def caught(cls, part: str) -> FailedOnData:
        error = cls(f"DuckDB fails on some values in {part}; guard the expression with CASE, or use TRY_CAST")
        error.explained = False
        return error


class Guest:
    """Runs statements between `arrive` and `leave`, in the user's transaction or a read-only one."""

    def __init__(self, engine: Engine, control: Control) -> None:
        self.engine = engine
        self.control = control
        self.in_users_transaction = False
        self.default_collation = ""
        self._began = False

    def arrive(self) -> None:
        try:
            with HeldCtrlC():
                # BEGIN inside a transaction would abort it. Outside one, each statement has a new id.
                ((first,),) = self.engine.constant_rows(_TRANSACTION)
                ((second, memory, threads, self.default_collation),) = self.engine.constant_rows(_SETTINGS)
                self.in_users_transaction = first == second
                if not self.in_users_transaction:
                    self.engine.constant_rows("BEGIN TRANSACTION READ ONLY")
                    self._began = True
        except duckdb.Error as error:
            raise CqestError(f"the connection cannot run a query now: {error}") from None
        self.control.threads = int(threads)
        size = re.fullmatch(r"([\d.]+) (\w+)", memory)
        if size and size[2] in _UNITS:
            self.control.memory = int(float(size[1]) * 1024 ** _UNITS.index(size[2]))

    def leave(self) -> None:
        if self._began:
            with HeldCtrlC(), suppress(duckdb.TransactionException, duckdb.ConnectionException):
                self._began = False
                self.engine.conn.rollback()

    @property
    def stops_between_batches(self) -> bool:
        """Whether a statement can only be stopped when it yields rows; see `watchdog`."""
        return self.in_users_transaction and not can_signal()

    def bind(
        self, sql: str, parameters: Parameters = None, *, parsed: duckdb.Statement | None = None
    ) -> Signature:
        self.control.check()
        try:
            with HeldCtrlC():
                return self.engine.bind(sql, parameters, parsed=parsed)
        except duckdb.Error as error:
            raise QueryError(str(error)) from None

    def rows(self, sql: str, parameters: Parameters = None, part: str = "the query") -> list[tuple[Any, ...]]:
        with self._running(sql, parameters, part):
            return self.engine.rows(sql, parameters)

    def table(self, sql: str, parameters: Parameters, part: str) -> pa.Table:
        with self._running(sql, parameters, part):
            return self.engine.table(sql, parameters)

    def scan(
        self,
        sql: str,
        parameters: Parameters,
        part: str,
        max_rows: int,
        take: Callable[[pa.RecordBatch], None],
    ) -> pa.Schema:
        """Hand each batch to `take`, which must refuse more than `max_rows` rows in all."""
        if self.in_users_transaction and not self.stops_between_batches:
            # A stream never looks for signals, so here the result is fetched whole.
            table = self.table(f"{sql}\nLIMIT {max_rows + 1}", parameters, part)
            schema, batches = table.schema, table.to_batches()[::-1]
            del table
            while batches:
                self.control.check()
                take(batches.pop())
            return schema
        with self._running(sql, parameters, part), self.engine.stream(sql, parameters) as reader:
            for batch in reader:
                self.control.check()
                take(batch)
            return reader.schema

    @contextmanager
    def _running(self, sql: str, parameters: Parameters, part: str) -> Iterator[None]:
        self.control.check()
        if self.in_users_transaction:
            self.bind(sql, parameters)  # The same error from running it would abort the transaction.
        watch = Watch(self.engine.conn, self.control, gentle=self.in_users_transaction)
        try:
            with nullcontext() if self.stops_between_batches else watch:
                yield
        except (duckdb.Error, OSError, RuntimeError, MemoryError, pa.ArrowException) as error:
            aftermath = aftermath_of(self.engine) if self.in_users_transaction else ""
            if _is_interruption(error) and not aftermath:
                self.control.check()
            raise translated(error, part, aftermath) from None


def in_transaction(engine: Engine) -> bool:
    return engine.constant_rows(_TRANSACTION) == engine.constant_rows(_TRANSACTION)


def aftermath_of(engine: Engine) -> str:
    """What to add to the message of a failed statement."""
    try:
        engine.constant_rows(_TRANSACTION)
    except (duckdb.ConnectionException, duckdb.ResourceInUseException):
        pass
    except duckdb.Error:
        return "\nDuckDB has aborted your open transaction, as it does on any error in a running query."
    return ""


def translated(error: BaseException, part: str, aftermath: str = "") -> BaseException:
    """DuckDB's error in cqest's terms. Errors in a stream lose their class, so this goes by their text."""
    if _is_interruption(error):
        if isinstance(error, RuntimeError):
            return KeyboardInterrupt()
        return LimitError(f"DuckDB was stopped during {part}: {error}{aftermath}")
    if isinstance(error, MemoryError) or str(error).startswith("Out of Memory Error"):
        return LimitError(f"{part} does not fit in memory: {error}{aftermath}")
    if isinstance(error, duckdb.ConnectionException | duckdb.ResourceInUseException):
        return CqestError(f"the connection is needed for {part}, and cannot run a query now: {error}")
    kind = FailedOnData if str(error).startswith(_DATA_ERRORS) and not aftermath else QueryError
    return kind(f"DuckDB failed on {part}: {error}{aftermath}")


def _is_interruption(error: BaseException) -> bool:
    return str(error).startswith(("Query interrupted", "INTERRUPT Error"))
