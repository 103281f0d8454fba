"""One state of an index: its copy, cursors on that, and what has been built from it."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, Protocol, TypeVar, cast

import duckdb

from cqest.backends.duckdb.catalog import DuckDBCatalog
from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.index.database import Copy, shows_copied_rows
from cqest.backends.duckdb.public_api import Signature
from cqest.backends.duckdb.snapshot import Snapshot, open_snapshot
from cqest.model.coded import Kept
from cqest.model.errors import LimitError, QueryError
from cqest.runtime.control import Control
from cqest.runtime.recent import Recent
from cqest.sql.catalog import Catalog, Path, Relation

_LEAST_ROOM = 4 << 20
_WAIT_SECONDS = 0.05
_OF_THE_STATE = frozenset({"views", "function", "comparison_type"})
_MOST_SHAPES = 4096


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
        self.shapes: Recent[Hashable, Any] = Recent(_MOST_SHAPES)
        self.growing: dict[Kept, int] = {}
        """What the last calls may have added to, with the number of its parts before."""
        self._idle: list[duckdb.DuckDBPyConnection] = []
        weakref.finalize(self, _close_all, self._idle)  # Garbage may refer to them for a while yet.
        self._kept: dict[Hashable, _Entry] = {}
        self._clock, self._building = count(), threading.RLock()

    @contextmanager
    def reading(self, control: Control, *, in_transaction: bool = False) -> Iterator[Snapshot]:
        """The rows cannot change, so a transaction only serves to keep `now()` still. A failure ends one."""
        try:
            cursor = self._idle.pop()
        except IndexError:
            cursor = self.copy.cursor()
        client = Client(cursor)
        try:
            with (
                open_snapshot(client, control)
                if in_transaction
                else nullcontext(Snapshot(client, control)) as snapshot
            ):
                control.memory = self.room
                snapshot.default_collation, snapshot.lasting = self.default_collation, self.evaluating
                try:
                    yield snapshot
                finally:
                    snapshot.lasting = cursor  # As garbage, it must not keep the copy open.
        except BaseException:
            cursor.close()  # It may have been interrupted at any point.
            raise
        self._idle.append(cursor)

    def catalog(
        self, snapshot: Snapshot, parameters: dict[str, object], bound: dict[str, Signature]
    ) -> Catalog:
        """`bound` has the user's text."""
        for name in filter(None, map(self.copy.with_other_row_ids, bound)):
            raise QueryError(f"the rowid of {name} is not in the index; if another is meant, name its table")
        return cast(Catalog, _StateCatalog(DuckDBCatalog(snapshot, parameters, bound), self.facts))

    def kept(self, key: Hashable, control: Control, build: Callable[[], Item]) -> Item:
        """Built on first need, by one thread at a time. What has gone unused the longest makes room."""
        if (entry := self._kept.get(key)) is None:
            while not self._building.acquire(timeout=_WAIT_SECONDS):
                control.check()
            try:
                entry = self._kept.get(key) or _Entry(build(), next(self._clock))
                self._kept[key] = entry
                self._make_room()
            finally:
                self._building.release()
        entry.used = next(self._clock)
        return entry.item

    def settle(self) -> None:
        growing, self.growing = self.growing.copy(), {}
        if any(len(kept.parts) != before for kept, before in growing.items()):
            self._make_room()

    def _make_room(self) -> None:
        while self.kept_bytes > self.room:
            key, _ = min(self._kept.copy().items(), key=lambda pair: pair[1].used, default=(None, None))
            self._kept.pop(key, None)

    def items(self) -> list[Any]:
        return [entry.item for entry in self._kept.copy().values()]

    @property
    def kept_bytes(self) -> int:
        parts = (part for item in self.items() for part in item.parts if part is not None)
        return sum({id(part): part.nbytes for part in parts}.values())


def _close_all(cursors: list[duckdb.DuckDBPyConnection]) -> None:
    for cursor in cursors:
        cursor.close()


class _StateCatalog:
    """Asks once in the life of a state what does not depend on the query."""

    def __init__(self, catalog: DuckDBCatalog, facts: dict[Hashable, Any]) -> None:
        self._catalog, self._facts = catalog, facts

    def __getattr__(self, method: str) -> Any:
        return partial(self._once, method) if method in _OF_THE_STATE else getattr(self._catalog, method)

    def relation(self, path: Path, home: Path | None) -> Relation | None:
        """A view that only shows copied rows is a table to the user, and so it is to translation."""
        found = self._once("relation", path, home)
        if found and found.view and shows_copied_rows(found.view.query):
            return found._replace(view=None)
        return found

    def _once(self, method: str, *arguments: Any) -> Any:
        if (question := (method, *arguments)) not in self._facts:
            self._facts[question] = getattr(self._catalog, method)(*arguments)
        return self._facts[question]
