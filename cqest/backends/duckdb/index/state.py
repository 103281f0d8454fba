"""One state of an index: its copy, cursors on that, and what has been built from it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol, TypeVar

import duckdb

from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.evaluation import evaluates_on
from cqest.backends.duckdb.index.copying import Copy
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model.errors import LimitError
from cqest.runtime.control import Control

_LEAST_ROOM = 4 << 20
_WAIT_SECONDS = 0.05


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


class Keepable(Protocol):
    @property
    def parts(self) -> Iterable[Sized | None]:
        """Its arrays. Those that it shares with others are counted once."""


Item = TypeVar("Item", bound=Keepable)


@dataclass
class _Entry:
    item: Any
    used: int


class State:
    """Nothing in it ever changes its meaning, so any thread may read it.

    Of the memory that the copy leaves, one half is the `room` for what is kept. The other is for work.
    """

    def __init__(self, copy: Copy, control: Control) -> None:
        self.copy, self.threads, copied = copy, control.threads, copy.nbytes
        self.room = (control.memory - copied) // 2
        if self.room < _LEAST_ROOM:
            raise LimitError(
                f"the index takes {copied / 2**20:,.0f} of {control.memory / 2**20:,.0f} MiB, and leaves no "
                "room for queries; name fewer tables or columns, or raise DuckDB's memory_limit"
            )
        copy.conn.execute(f"SET memory_limit = '{copied + self.room}B'")
        ((self.default_collation,),) = copy.conn.execute(
            "SELECT system.main.current_setting('default_collation')"
        ).fetchall()
        self.evaluating = copy.cursor()
        self.facts: dict[Hashable, Any] = {}
        """Small answers about the catalog."""
        self.shapes: dict[Hashable, Any] = {}
        self._idle: list[duckdb.DuckDBPyConnection] = []
        self._kept: dict[Hashable, _Entry] = {}
        self._clock, self._building = count(), threading.RLock()

    @contextmanager
    def cursor(self) -> Iterator[duckdb.DuckDBPyConnection]:
        try:
            cursor = self._idle.pop()
        except IndexError:
            cursor = self.copy.cursor()
        yield cursor
        if not evaluates_on(cursor):  # Else a prepared query may go on using it.
            self._idle.append(cursor)

    @contextmanager
    def reading(self, control: Control) -> Iterator[Snapshot]:
        """With no transaction, as the rows cannot change. So a statement that fails ends nothing."""
        with self.cursor() as cursor:
            snapshot = Snapshot(Client(cursor), control)
            snapshot.default_collation = self.default_collation
            yield snapshot

    def kept(self, key: Hashable, control: Control, build: Callable[[], Item]) -> Item:
        """Built on first need, by one thread at a time. What has gone unused the longest makes room."""
        if (entry := self._kept.get(key)) is None:
            while not self._building.acquire(timeout=_WAIT_SECONDS):
                control.check()
            try:
                entry = self._kept.get(key) or _Entry(build(), next(self._clock))
                self._kept[key] = entry
                self.make_room()
            finally:
                self._building.release()
        entry.used = next(self._clock)
        return entry.item

    def make_room(self) -> None:
        while self.kept_bytes > self.room:
            key, _ = min(self._kept.copy().items(), key=lambda pair: pair[1].used, default=(None, None))
            self._kept.pop(key, None)

    def items(self) -> list[Any]:
        return [entry.item for entry in self._kept.copy().values()]

    @property
    def kept_bytes(self) -> int:
        parts = (part for item in self.items() for part in item.parts if part is not None)
        return sum({id(part): part.nbytes for part in parts}.values())
