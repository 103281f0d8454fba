"""The statements of one call: they see one state of the data, and stop on a timeout or Ctrl-C."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import duckdb
import pyarrow as pa

from cqest.backends.duckdb.client import TRANSACTION_ID, Client, Parameters
from cqest.backends.duckdb.failures import aftermath_of, is_interruption, translated
from cqest.backends.duckdb.public_api import Signature
from cqest.backends.duckdb.watchdog import HeldCtrlC, Watch, can_signal
from cqest.model.errors import CqestError, QueryError
from cqest.runtime.control import Control

_SETTINGS = TRANSACTION_ID + "".join(
    f", system.main.current_setting('{name}')" for name in ("memory_limit", "threads", "default_collation")
)
_ALREADY_ENDED = (duckdb.TransactionException, duckdb.ConnectionException, duckdb.FatalException)
_UNITS = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")


@contextmanager
def open_snapshot(client: Client, control: Control) -> Iterator[Snapshot]:
    """The user's transaction, or else a read-only one. Gives `control` the connection's limits."""
    snapshot = Snapshot(client, control)
    try:
        snapshot._begin()
        yield snapshot
    finally:
        try:
            snapshot._end()
        finally:
            snapshot._end()  # Ctrl-C may have come just before the first could hold it off.


class Snapshot:
    """Runs statements, given as text. `part` names a statement in an error."""

    def __init__(self, client: Client, control: Control) -> None:
        self.client = client
        self.lasting = client.conn
        """For evaluating expressions, which may go on after the snapshot."""
        self.control = control
        self.in_users_transaction = False
        self.default_collation = ""
        self._began = False

    def _begin(self) -> None:
        try:
            with HeldCtrlC():
                # BEGIN inside a transaction would abort it. Outside one, each statement has a new id.
                ((first,),) = self.client.constant_rows(TRANSACTION_ID)
                ((second, memory, threads, self.default_collation),) = self.client.constant_rows(_SETTINGS)
                self.in_users_transaction = first == second
                if not self.in_users_transaction:
                    self.client.constant_rows("BEGIN TRANSACTION READ ONLY")
                    self._began = True
        except duckdb.Error as error:
            raise CqestError(f"the connection cannot run a query now: {error}") from None
        self.control.threads = int(threads)
        size = re.fullmatch(r"([\d.]+) (\w+)", memory)
        if size and size[2] in _UNITS:
            self.control.memory = int(float(size[1]) * 1024 ** _UNITS.index(size[2]))

    def _end(self) -> None:
        if self._began:
            with HeldCtrlC(), suppress(*_ALREADY_ENDED):
                self._began = False
                self.client.conn.rollback()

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
                return self.client.bind(sql, parameters, parsed=parsed)
        except duckdb.Error as error:
            raise QueryError(str(error)) from None

    def rows(self, sql: str, parameters: Parameters = None, part: str = "the query") -> list[tuple[Any, ...]]:
        with self._running(sql, parameters, part):
            return self.client.rows(sql, parameters)

    def plan(self, sql: str, parameters: Parameters) -> list[dict[str, Any]]:
        """The operators of the query's plan, each with its `name` and `extra_info`."""
        with self._running(sql, parameters, "planning the query"):
            *_, (_, plan) = self.client.rows(f"EXPLAIN (FORMAT json) {sql}", parameters)
        operators = json.loads(plan)
        for operator in operators:
            operators += operator["children"]
        return operators

    def table(self, sql: str, parameters: Parameters, part: str) -> pa.Table:
        with self._running(sql, parameters, part):
            return self.client.table(sql, parameters)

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
        with self._running(sql, parameters, part), self.client.stream(sql, parameters) as reader:
            for batch in reader:
                self.control.check()
                take(batch)
            return reader.schema

    @contextmanager
    def _running(self, sql: str, parameters: Parameters, part: str) -> Iterator[None]:
        self.control.check()
        if self.in_users_transaction:
            self.bind(sql, parameters)  # The same error from running it would abort the transaction.
        watch = Watch(self.client.conn, self.control, gentle=self.in_users_transaction)
        try:
            with nullcontext() if self.stops_between_batches else watch:
                yield
        except (duckdb.Error, OSError, RuntimeError, MemoryError, pa.ArrowException) as error:
            aftermath = aftermath_of(self.client) if self.in_users_transaction else ""
            if is_interruption(error) and not aftermath:
                self.control.check()
            raise translated(error, part, aftermath) from None
