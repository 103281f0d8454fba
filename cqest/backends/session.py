"""The few operations that the drivers need from an engine."""

from __future__ import annotations

from typing import Any, Protocol

from cqest.backends.coding import Loaded
from cqest.backends.in_engine.interface import SqlEngine
from cqest.model.hints import Hints
from cqest.model.indexed import IndexedQuery
from cqest.model.query import Query
from cqest.runtime.control import Control


class Session(Protocol):
    """Each engine takes its own kinds of `sql` and `params`. Opening one sets `control.memory`."""

    control: Control
    engine_name: str
    has_snapshot: bool
    """Whether all its statements see the same rows. Then one that fails ends the session."""

    @property
    def in_users_transaction(self) -> bool:
        """Whether a statement that fails would abort it."""

    def translate(self, sql: Any, params: Any, *, rows: bool) -> Query: ...

    def translate_whole(self, sql: Any, params: Any, reason: str, *, rows: bool) -> Query: ...

    def translate_joins(self, sql: Any, params: Any) -> Query: ...

    def hints(self, query: Query) -> Hints: ...

    def indexed(self, query: Query) -> IndexedQuery | None: ...

    def is_direct(self, query: Query) -> bool:
        """Whether `count_directly` applies, and is the best way to the count."""

    def count_directly(self, query: Query) -> int: ...

    def load(self, query: Query, *, ranked: bool = True, late: bool = False) -> Loaded:
        """Raises `LimitError` if the query has to stay in the `engine`."""

    def engine(self, query: Query) -> SqlEngine: ...
